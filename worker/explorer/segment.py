"""Some of a site's rows with their EP factors. A segment is stored, and worked on, as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.calendar import SLACK_DAYS
from fedlogit.common.wire.messages import Bulletin
from fedlogit.common.wire.ring import Element
from fedlogit.worker.disclosure.sets import sample
from fedlogit.worker.reading.tables.source import Keys
from fedlogit.worker.sums.rows import Rows, no_rows, variables_of


@dataclass(eq=False)
class Segment:
    rows: Rows
    keys: Keys
    tau: Floats
    nu: Floats
    #: For each row, the number of the change that brought its patient into the model.
    origins: NDArray[np.int64]
    #: Hashes of the patients' ids, where the site's settings name such a column.
    ids: Keys | None = None
    #: Caches: the rows' profile, and the product of their factors.
    profile: Element | None = None
    natural: Floats | None = None
    #: With site effects: the rows' part of the pooled intercept's equation.
    pooled: Floats | None = None
    #: With a half-life: the day that the rows were weighed for, and their weights on it.
    day: int | None = None
    decayed: Floats | None = None
    #: Its name in the store once its rows are there, and whether the factors there are current.
    stored_as: str | None = None
    factors_stored: bool = False

    @property
    def copies(self) -> Floats | None:
        """How many times each row counts. None stands for once."""
        return self.rows.weights if self.decayed is None else self.decayed

    @property
    def refined(self) -> bool:
        """New rows come last, and have flat factors until the site has learned from them."""
        return bool(self.tau[-1] or self.nu[-1])

    def take(self, keep: NDArray[np.bool_]) -> "Segment":
        ids = None if self.ids is None else self.ids[keep]
        each = self.keys[keep], self.tau[keep], self.nu[keep]
        return Segment(self.rows.take(keep), *each, self.origins[keep], ids)

    @classmethod
    def of(cls, rows: Rows, ids: Keys | None) -> "Segment":
        """With flat factors."""
        keys = row_keys(rows) if ids is None else row_keys(rows) ^ ids
        return cls(rows, keys, np.zeros(rows.n), np.zeros(rows.n), np.zeros(rows.n, np.int64), ids)


def weigh(segments: Sequence[Segment], bulletin: Bulletin) -> None:
    """Give the rows of a study with a half-life their weights of today."""
    calendar, half_life = bulletin.calendar, bulletin.study.half_life
    if calendar is None or half_life is None:
        return
    for segment in segments:
        if segment.day != calendar.today:
            segment.day, segment.natural, segment.pooled = calendar.today, None, None
            segment.decayed = weights_on(calendar.today, segment.rows, half_life)


def weights_on(day: float, rows: Rows, half_life: float) -> Floats:
    assert rows.dates is not None
    # A row is dated after the day only by a time zone, or once a wrong date has been taken back.
    weights: Floats = np.exp2(np.minimum(rows.dates - day, SLACK_DAYS) / half_life)
    return weights if rows.weights is None else weights * rows.weights


def columns_of(
    segments: Sequence[Segment], study: Study, *, sampled: bool = False
) -> dict[str, Floats]:
    """The variables of a guarded study's rows, or of some from each segment."""
    design = study_design(study)
    pieces = [variables_of(each.rows, design) for each in segments]
    pieces = pieces or [variables_of(no_rows(study, guarded=True), design)]
    return {
        name: np.concatenate([sample(each[name]) if sampled else each[name] for each in pieces])
        for name in pieces[0]
    }


def row_keys(rows: Rows, precision: DTypeLike = np.float64) -> Keys:
    """Equal for equal rows. Never stored, as the hash may change with polars' version."""
    import polars as pl

    further = rows.weights, rows.offset, rows.dates
    columns = [*rows.x, rows.y, *(values for values in further if values is not None)]
    with np.errstate(over="ignore"):
        columns = [values.astype(precision, copy=False) for values in columns]
    frame = pl.DataFrame([pl.Series(str(j), values) for j, values in enumerate(columns)])
    return frame.hash_rows().to_numpy()


def matched(keys: Keys, others: Keys) -> NDArray[np.bool_]:
    """Which of `keys` have a partner in `others`, each partner serving once."""
    found = np.zeros(len(keys), bool)
    if len(keys) and len(others):
        others = np.sort(others)
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
        repeat = np.arange(len(keys)) - np.searchsorted(ordered, ordered)
        partners = np.searchsorted(others, ordered, "right") - np.searchsorted(others, ordered)
        found[order] = repeat < partners
    return found
