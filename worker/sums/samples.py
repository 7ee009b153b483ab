"""A sample of each numeric column as it was read, before `include` or a formula has acted on it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.tables.source import Batch, Source
from fedlogit.worker.sums.consistency import FEW, LEAST_ROWS, SAMPLE_ROWS, Moments

# Anything larger is no measurement, and its square could overflow the masks.
_LARGEST = 1e30


class Sampler:
    """Stands in for the source while a study's rows are loaded, so that it is read only once."""

    def __init__(self, source: Source, names: list[str]) -> None:
        self._source, self.parts = source, source.parts
        self.keys, self.ids, self.labels = source.keys, source.ids, source.labels
        self._names, self._random = names, np.random.default_rng(0)
        #: By column: each batch's number of rows, and some of its values in random order.
        self._drawn: dict[str, list[tuple[int, Floats]]] = defaultdict(list)

    def read(self, part: str, needs: Sequence[Need]) -> Iterator[Batch]:
        for batch in self._source.read(part, needs):
            self.add(batch)
            yield batch

    def add(self, batch: Batch) -> None:
        for name in self._names:
            values = batch.columns[name]
            at = self._random.choice(len(values), min(len(values), SAMPLE_ROWS), replace=False)
            self._drawn[name].append((len(values), values[at]))

    def samples(self) -> dict[str, Floats]:
        """Sorted, and with the few most extreme values moved in to the next one.

        A column with too few values to compare is left out.
        """
        found = {}
        for name, drawn in self._drawn.items():
            share = SAMPLE_ROWS / max(sum(rows for rows, _ in drawn), 1)
            values = np.concatenate([some[: math.ceil(rows * share)] for rows, some in drawn])
            values = np.sort(values[np.abs(values) < _LARGEST])
            if len(values) >= LEAST_ROWS:
                found[name] = np.clip(values, values[FEW], values[-1 - FEW])
        return found


def rounded(values: Floats) -> tuple[int, Moments]:
    """A sample's size to three binary digits, and its mean and SD to about a tenth of the SD.

    No disclosure rule counts these rows, so the difference between two studies' totals must not
    give a patient's value. Another unit is a far larger difference than the rounding.
    """
    spare = max(len(values).bit_length() - 3, 0)
    rows = len(values) >> spare << spare
    if values[0] == values[-1] or not (sd := float(values.std())):
        return rows, Moments(float(values[0]), 0.0)
    step = 2.0 ** math.floor(math.log2(sd / 8))
    return rows, Moments(round(float(values.mean()) / step) * step, round(sd / step) * step)
