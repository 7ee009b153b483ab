"""The coder of a private study, in which each cell's value depends on that cell alone."""

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.labels import check_against_study, meanings
from fedlogit.worker.reading.coding.levels import Levels, Vocabulary, event_position
from fedlogit.worker.reading.coding.numbers import each_by_itself
from fedlogit.worker.reading.tables.place import Place, as_floats
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import TRUTH_WORDS, fold, key, plain_number, shown
from fedlogit.worker.reading.tables.table import Chunk, as_series, distinct, is_text


class CellCoder:
    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self._place, self._variable, self._settings = place, need.variable, settings
        self._words = Vocabulary(need, settings, place.labels)
        binary, declared = need.kind == "binary", need.variable.levels
        if declared and len(set(map(key, declared))) < len(declared):
            # Which of them a number is would depend on whether another cell holds text.
            raise InputError(f"with epsilon, no two levels of `{need.name}` may be one number")
        self._levels = (
            Levels(declared or ("0", "1"), outcome=binary) if binary or declared else None
        )
        self._event = event_position(need, self._levels) if self._levels and binary else None
        self._labelled = bool(self._levels and self._levels.prefers_labels(self._words.labels))
        self.meanings = meanings(place.where, self._words, labelled=self._labelled)
        check_against_study(need, self.meanings)

    def __call__(self, chunk: Chunk) -> Floats:
        table, cells = self._place.table, chunk.columns[self._place.index]
        if fault := table.faults.get(self._place.index):
            table.warn(f"A private study went on in spite of this: {fault}")
        numeric = not isinstance(cells, pl.Series) or cells.dtype.is_numeric()
        if not (numeric or is_text(cells) or as_series(cells).dtype in (pl.Boolean, pl.Null)):
            self._place.checked(cells)  # the type of a column, and no row's value
        if numeric and not (self._levels or any(map(plain_number, self._words.special))):
            return self._finite(as_floats(cells))
        texts, places = distinct(cells)
        meant = [self._words.translate(text, labelled=self._labelled) for text in texts]
        if self._levels:
            codes = np.array([self._level(self._levels, text) for text in meant], float)
        else:
            codes = self._numbers(texts, meant, typed=not is_text(cells))
        unread = (t for t, m, c in zip(texts, meant, codes, strict=True) if m and np.isnan(c))
        if (text := next(unread, None)) is not None:
            table.warn(f"{self._place.where}: a private study took {shown(text)} as missing.")
        return self._finite(np.append(codes, np.nan)[places])

    def _level(self, levels: Levels, text: str | None) -> float:
        position = None if text is None else levels.find(text)
        if position is None:
            return np.nan
        return position if self._event is None else position == self._event

    def _numbers(self, texts: list[str], meant: list[str | None], *, typed: bool) -> Floats:
        written = pl.Series(texts, dtype=pl.String)
        if typed:
            numbers = written.cast(pl.Float64, strict=False).to_numpy().copy()
        else:
            numbers = each_by_itself(written, self._settings, self._place.table.separator)
        for i, (text, value) in enumerate(zip(texts, meant, strict=True)):
            if value is None:
                numbers[i] = np.nan
            elif value is not text or np.isnan(numbers[i]):
                coded = plain_number(value) if value is not text else None
                numbers[i] = float(coded) if coded else TRUTH_WORDS.get(fold(value), np.nan)
        return numbers

    def _finite(self, values: Floats) -> Floats:
        """A value outside the range is moved to its end later, unless the study drops it."""
        usable = np.isfinite(values)
        if self._variable.range and self._variable.out_of_range == "missing" and not self._levels:
            usable &= (values >= self._variable.range[0]) & (values <= self._variable.range[1])
        return np.where(usable, values, np.nan)
