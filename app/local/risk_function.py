"""An external model that is a Python function, run on each site's rows as they are read."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError, InputError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.dataset import Dataset, as_dataset
from fedlogit.worker.reading.formats.frames import is_frame
from fedlogit.worker.reading.tables.source import Batch, Keys, Source

#: Takes a frame, and gives a risk for each row; for a Gaussian outcome, its mean.
RiskFunction = Callable[[Any], Any]
#: The study's name for the column that the function fills.
RISK_COLUMN = "(external model)"


def with_predictions(
    sources: Mapping[str, Source], given: Sequence[object], function: RiskFunction
) -> dict[str, Source]:
    """`given` has each site's data as the caller passed them, or one table that was split."""
    lock = threading.Lock()

    def in_turn(frame: object) -> Any:
        with lock:  # sites are threads, which the caller's function need not expect
            return function(frame)

    tables = list(given) * (len(sources) // len(given))
    return {
        name: _Predicted(as_dataset(source), table if is_frame(table) else None, in_turn)
        for (name, source), table in zip(sources.items(), tables, strict=True)
    }


@dataclass(frozen=True)
class _Predicted:
    dataset: Dataset
    frame: Any
    function: RiskFunction

    def parts(self) -> dict[str, str]:
        return self.dataset.parts()

    def keys(self, part: str) -> Keys:
        return self.dataset.keys(part)

    def labels(self) -> dict[str, Mapping[str, str]]:
        return self.dataset.labels()

    def ids(self, part: str) -> Keys | None:
        return self.dataset.ids(part)

    def read(self, part: str, needs: Sequence[Need]) -> Iterator[Batch]:
        """The function sees only complete rows, as many a model refuses a gap."""
        (risk,) = (need for need in needs if need.name == RISK_COLUMN)
        needs = [need for need in needs if need is not risk]
        used = [need for need in needs if not need.optional]
        positions = None if self.frame is None else self._positions(part, needs)
        for batch in self.dataset.read(part, needs):
            gaps = np.logical_or.reduce([np.isnan(batch.columns[need.name]) for need in used])
            rows, predictions = np.flatnonzero(~gaps), np.zeros(len(gaps))
            if len(rows):
                if positions is None:
                    frame = pl.DataFrame([_decoded(n, batch.columns[n.name][rows]) for n in used])
                else:
                    frame = getattr(self.frame, "iloc", self.frame)[positions[rows]]
                predictions[rows] = _numbers(self.function(frame), len(rows))
            _check(predictions, risk, batch)
            yield Batch(batch.columns | {RISK_COLUMN: predictions}, batch.locate)

    def _positions(self, part: str, needs: Sequence[Need]) -> Any:
        """Where this site's rows are in the frame, which is read as one batch."""
        with self.dataset.table(part, needs) as table:
            chunks = self.dataset.chunks(part, table, needs, keep=False)
            return np.array([row - 1 for chunk in chunks for row in chunk.rows], np.intp)


def _decoded(need: Need, values: Floats) -> pl.Series:
    if need.kind != "categorical":
        return pl.Series(need.name, values)
    return pl.Series(need.name, need.variable.levels).gather(values.astype(np.intp))


def _numbers(returned: object, count: int) -> Floats:
    wanted = f"the external function must return one number for each of the {count} rows"
    try:
        values = np.asarray(returned, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, not this {type(returned).__name__}") from None
    if values.shape not in ((count,), (count, 1)):
        raise InputError(f"{wanted}, not an array of shape {values.shape}")
    return values.ravel()


def _check(values: Floats, need: Need, batch: Batch) -> None:
    is_risk = need.kind == "risk"
    valid = (values >= 0) & (values <= 1) if is_risk else np.isfinite(values)
    if not valid.all():
        row = int(valid.argmin())
        kind = "a risk outside 0 to 1" if is_risk else "an infinite or undefined prediction"
        message = f"{batch.locate(row)}: the external function gives {values[row]:g}, {kind}"
        raise DataError(message, kind=kind)
