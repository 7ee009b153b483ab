"""Counting the values of a column whose levels are not known beforehand."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from fedlogit.common.base.limits import MAX_LEVELS
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import key
from fedlogit.worker.reading.tables.table import Chunk, as_series, distinct

# Room for several spellings of each level. Past it, the column is not one of categories.
_MOST_SPELLINGS = 10 * MAX_LEVELS


@dataclass
class Value:
    """One spelling in one table, after the site's own codes."""

    text: str
    label: str | None
    count: int
    place: Place
    #: Where it first occurs.
    row: int


class ValueCounts:
    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self.place = place
        self._words = Vocabulary(need, settings, place.labels)
        self._values: dict[str, Value | None] = {}
        #: The order that the data's own type gives to the levels.
        self.order: list[str] = []
        self.is_categorical = False
        self.overflowed = False

    @property
    def values(self) -> list[Value]:
        return [value for value in self._values.values() if value]

    def add(self, chunk: Chunk) -> None:
        if self.overflowed:
            return
        cells = self.place.cells(chunk)
        if isinstance(cells, pl.Series) and cells.dtype in (pl.Enum, pl.Categorical):
            self.is_categorical = True
            if isinstance(cells.dtype, pl.Enum):
                spelled = (self._words.translate(c, labelled=True) for c in cells.dtype.categories)
                self.order = [text for text in spelled if text is not None]
        if as_series(cells).n_unique() > _MOST_SPELLINGS:
            # The first rows say enough about what it is, and spelling them all would be slow.
            self.overflowed, cells = True, cells[:_MOST_SPELLINGS]
        texts, places = distinct(cells)
        counts = np.bincount(places + 1)[1:]
        # Values are numbered as they appear, so the running maximum steps up at each first row.
        firsts = np.searchsorted(np.maximum.accumulate(places), np.arange(len(texts)))
        for text, count, first in zip(texts, counts, firsts, strict=True):
            if text not in self._values:
                if len(self._values) >= _MOST_SPELLINGS:
                    self.overflowed = True
                    return
                self._values[text] = self._value(text, int(chunk.rows[first]))
            if value := self._values[text]:
                value.count += int(count)

    def _value(self, text: str, row: int) -> Value | None:
        translated = self._words.translate(text, labelled=False)
        if translated is None:
            return None
        label = self._words.labels.get(key(text)) if translated is text else None
        return Value(translated, label, 0, self.place, row)


def pooled(counters: Iterable[ValueCounts]) -> list[Value]:
    return [value for counter in counters for value in counter.values]
