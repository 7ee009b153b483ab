"""A site's complete rows, as a study's design matrix."""

import mmap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.design import Design
from fedlogit.common.stats.piecewise import Baseline
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.row_choice import gaps_only, select
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.tables.source import Batch, Source
from fedlogit.worker.sums.blocks import Matrix
from fedlogit.worker.sums.counted_outcome import EVENT, PATIENTS, by_outcome
from fedlogit.worker.sums.doubts import note_doubts
from fedlogit.worker.sums.gaps import matrix_with_gaps
from fedlogit.worker.sums.timed_outcome import without_empty_intervals

Places = NDArray[np.intp]
Index = slice | NDArray[np.intp] | NDArray[np.bool_]

# A design of this many values uses its batch's own columns. Copying a large frame would double
# its memory, and takes as long as several Newton rounds.
_BORROWED_VALUES = 2**23
_MAPPED_VALUES = 2**22
#: No variable can have this name.
_PLACE = "`"


@dataclass(frozen=True)
class Rows:
    #: Terms by patients, so that each design column is contiguous.
    x: Matrix
    y: Floats
    weights: Floats | None = None
    offset: Floats | None = None
    #: The variables behind the design. Kept only for other designs, or to count sets of rows.
    variables: dict[str, Floats] = field(default_factory=dict)
    dropped: int = 0
    #: Has the rows that each condition excluded too; see `row_choice`.
    missing: dict[str, int] = field(default_factory=dict)
    #: In a guarded study with conditions: the place of each row that was left out, and its step.
    lost: NDArray[np.int64] | None = None
    #: The columns of an outcome that has several, by patients.
    outcome: Floats | None = None
    #: Only a view puts these here. Case weights are no frequencies: see `Sample`.
    baseline: Baseline | None = None
    #: In a study with a half-life: the days since 1970-01-01.
    dates: Floats | None = None
    case_weights: Floats | None = None

    @property
    def losses(self) -> dict[str, Any]:
        return {"dropped": self.dropped, "missing": self.missing, "lost": self.lost}

    @property
    def n(self) -> int:
        return len(self.y)

    def take(self, index: Index) -> "Rows":
        return Rows(
            _gather(self.x, index),
            self.y[index],
            None if self.weights is None else self.weights[index],
            None if self.offset is None else self.offset[index],
            {name: values[index] for name, values in self.variables.items()},
            outcome=None if self.outcome is None else _gather(self.outcome, index),
            dates=None if self.dates is None else self.dates[index],
        )

    def select(self, columns: Sequence[int]) -> "Rows":
        if isinstance(self.x, list):
            return replace(self, x=[self.x[j] for j in columns] or np.empty((0, self.n)))
        return replace(self, x=self.x[list(columns)])

    def stored(self) -> dict[str, Any]:
        """Plain values, from which `Rows(**values)` is the same rows."""
        later = "outcome", "dates", "baseline", "case_weights"
        return {k: v for k, v in vars(self).items() if k not in later or v is not None}


def _gather(x: Matrix, index: Index) -> Floats:
    if isinstance(x, list):
        return np.stack([column[index] for column in x])
    if isinstance(index, slice):
        return x[:, index]
    # x[:, index] would come out with its design columns scattered in memory.
    return x.take(np.flatnonzero(index) if index.dtype == bool else index, axis=1)


def _in_small_pages(p: int, n: int) -> Floats:
    """NumPy asks for huge pages, of which each column's first values would take up 2 or 4 MB."""
    if p * n < _MAPPED_VALUES:
        return np.empty((p, n))
    try:
        return np.frombuffer(mmap.mmap(-1, 8 * p * n, access=mmap.ACCESS_COPY)).reshape(p, n)
    except OSError:
        raise MemoryError(f"no room for {n:,} rows of {p} terms") from None


def join(pieces: list[Rows]) -> Rows:
    """Empties the list as it goes, so that the design is never in memory twice."""
    if len(pieces) == 1:
        return pieces.pop()
    first = pieces[0]
    missing: Counter[str] = Counter()
    for piece in pieces:
        missing.update(piece.missing)

    def joined(name: str) -> Any:
        absent = getattr(pieces[0], name) is None
        return None if absent else np.hstack([getattr(piece, name) for piece in pieces])

    rows = Rows(
        _in_small_pages(len(first.x), sum(piece.n for piece in pieces)),
        joined("y"),
        joined("weights"),
        joined("offset"),
        {name: np.concatenate([p.variables[name] for p in pieces]) for name in first.variables},
        sum(piece.dropped for piece in pieces),
        dict(missing),
        np.hstack(lost) if (lost := [p.lost for p in pieces if p.lost is not None]) else None,
        joined("outcome"),
        dates=joined("dates"),
    )
    del first
    end = rows.n
    while pieces:
        piece = pieces.pop()
        for whole, column in zip(rows.x, piece.x, strict=True):
            whole[end - piece.n : end] = column
        end -= piece.n
    return rows


def _own_columns(design: Design) -> dict[str, int]:
    """The variables that are design columns as they stand."""
    single = ((j, parts[0]) for j, parts in enumerate(design.parts) if len(parts) == 1)
    return {p.factor.name: j for j, p in single if p.factor.kind == "column" and p.level is None}


def variables_of(rows: Rows, design: Design) -> dict[str, Floats]:
    """All the study's variables, for rows that were loaded as `guarded`."""
    return {name: rows.x[j] for name, j in _own_columns(design).items()} | rows.variables


def complete_rows(
    batch: Batch,
    study: Study,
    design: Design,
    *,
    guarded: bool = False,
    borrow_from: int | None = None,
) -> Rows:
    note_doubts(batch, study)
    counted = study.parsed.outcome.kind == "cbind" and not study.summarises
    if counted:
        batch = by_outcome(batch, study)
    columns, locate = without_empty_intervals(batch.columns, design), batch.locate
    n = len(next(iter(columns.values())))
    chosen = select(columns, n, study)
    lost = chosen.lost(columns[_PLACE]) if study.include and _PLACE in columns else None
    losses: dict[str, Any] = {"dropped": chosen.dropped, "missing": chosen.losses, "lost": lost}
    if study.include and not study.describe:
        spent = {need.name for need in study_needs(study) if need.optional and not need.imputed}
        spent -= {name for factor in study.subgroup_factors for name in factor.variables}
        spent.discard(study.date or "")
        columns = {name: values for name, values in columns.items() if name not in spent}
    if not chosen.kept.all():
        kept = np.flatnonzero(chosen.kept)
        columns, n = {name: values[kept] for name, values in columns.items()}, len(kept)

        def locate(row: int) -> str:
            return batch.locate(int(kept[row]))

    if study.summarises:
        return Rows(np.ones((1, n)), np.zeros(n), variables=dict(columns), **losses)
    outcome = design.outcome_columns(columns, locate)
    if study.impute:  # the design has NaN wherever a value is yet to be imputed
        x, y = matrix_with_gaps(design, columns, n, locate), design.response(columns, locate)
        offset = design.offset(columns, locate)
        return Rows(x, y, None, offset, dict(columns), outcome=outcome, **losses)
    borrows = n * len(design.names) >= (borrow_from or _BORROWED_VALUES) and not study.extend
    keeps_all = study.extend or study.survival or study.subgroups or study.effect
    spare = (_own_columns(design) if guarded else columns).keys() - set(study.ids)
    return Rows(
        design.vectors(columns, n, locate) if borrows else design.matrix(columns, n, locate=locate),
        columns[EVENT] if counted else design.response(columns, locate),
        columns[PATIENTS] if counted else columns[study.weights] if study.weights else None,
        design.offset(columns, locate),
        {k: v for k, v in columns.items() if keeps_all or k not in spare},
        outcome=outcome,
        dates=_dates(columns[study.date], study.date, locate) if study.date else None,
        **losses,
    )


def _dates(days: Floats, name: str, locate: Callable[[int], str]) -> Floats:
    """To drop such a row in silence could take a patient out of a live model."""
    if (gaps := np.isnan(days)).any():
        raise DataError(
            f"{locate(int(gaps.argmax()))}: the date `{name}` is missing, so the row cannot be "
            "weighted by its age. Fill it in; or to leave such rows out, the study can list the "
            "column in `complete_cases`.",
            kind="a missing date",
            column=name,
        )
    return days


def no_rows(study: Study, *, guarded: bool = False) -> Rows:
    empty = Batch({need.name: np.empty(0) for need in study_needs(study)}, str)
    return complete_rows(empty, study, study_design(study), guarded=guarded)


def load_rows(source: Source, study: Study, parts: Iterable[str] | None = None) -> Rows:
    design, needs = study_design(study), study_needs(study)
    pieces = [
        complete_rows(batch, study, design)
        for part in (source.parts() if parts is None else parts)
        for batch in source.read(part, needs)
    ]
    return join(pieces) if pieces else no_rows(study)


def load_guarded_rows(source: Source, study: Study, parts: Iterable[str]) -> tuple[Rows, Places]:
    """With their variables, and the place of each among all the rows of the parts."""
    design, needs, pieces, start = study_design(study), study_needs(study), [], 0
    for batch in (batch for part in parts for batch in source.read(part, needs)):
        end = start + len(next(iter(batch.columns.values())))
        columns = batch.columns | {_PLACE: np.arange(start, end, dtype=float)}
        pieces.append(complete_rows(replace(batch, columns=columns), study, design, guarded=True))
        start = end
    rows = join(pieces) if pieces else no_rows(study, guarded=True)
    return rows, rows.variables.pop(_PLACE, np.empty(0)).astype(np.intp)


def loss_notes(used: int, dropped: int, missing: dict[str, int]) -> tuple[str, ...]:
    """What the analyst is told when a site loses most of its rows: a column, and no count."""
    if used and dropped <= used:
        return ()
    what = "loses most of its rows" if used else "has no usable rows"
    if not dropped:
        return (what,)
    missing = gaps_only(missing)
    return (f"{what}, mainly because `{max(missing, key=missing.__getitem__)}` is missing",)
