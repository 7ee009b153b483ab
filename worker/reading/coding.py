"""From a table's cells to the float64 column that a Need describes."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.known import KnownSpellings
from fedlogit.worker.reading.levels import Levels, Vocabulary, event_position
from fedlogit.worker.reading.numbers import NumberReader
from fedlogit.worker.reading.settings import DataSettings
from fedlogit.worker.reading.spelling import TRUTH_WORDS, fold, listed, plain_number, shown
from fedlogit.worker.reading.table import Cells, Chunk, Ints, Table, as_series, distinct, is_text


@dataclass(frozen=True)
class Place:
    """A column of one table, for saying where a fault is."""

    table: Table
    index: int
    name: str

    @property
    def column(self) -> str:
        return f"column {shown(self.table.names[self.index].strip())}"

    def fault(self, row: int, value: object, kind: str, advice: str) -> DataError:
        return DataError(
            f"{self.table.title}, row {row}, {self.column}: {shown(value)} {advice}",
            kind=kind,
            column=self.name,
        )

    def cells(self, chunk: Chunk) -> Cells:
        return self.checked(chunk.columns[self.index])

    def checked(self, cells: Cells) -> Cells:
        self.table.use(self.index, self.name)
        if isinstance(cells, pl.Series):
            dtype = cells.dtype
            if not (dtype.is_numeric() or is_text(cells) or dtype in (pl.Boolean, pl.Null)):
                raise DataError(
                    f"{self.table.title}, {self.column} holds {dtype.base_type()} values, which "
                    "are neither numbers nor categories. Export it as one of those, such as "
                    "days since admission.",
                    kind="values that are neither numbers nor categories",
                    column=self.name,
                )
        return cells

    def not_a_number(self, row: int, value: str) -> DataError:
        return self.fault(
            row,
            value,
            "a value that is not a number",
            f"is not a number. Correct it, or list it in `missing` or `codes` under "
            f"[variables.{self.name}] in the data settings. If the column holds categories, the "
            "study must give its `levels`; if its numbers use other marks, set `decimal` and "
            "`thousands`.",
        )


class LevelCoder:
    """Categories, and a binary outcome."""

    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self._place, self._need = place, need
        self._words = Vocabulary(need, settings, place.table.labels.get(place.index, {}))
        binary = need.kind == "binary"
        self._levels = Levels(
            need.variable.levels or (("0", "1") if binary else ()), outcome=binary
        )
        self._labelled = self._levels.prefers_labels(self._words.labels)
        self._event = event_position(need, self._levels) if binary else None
        self._known = KnownSpellings()
        coded = {level: self._code(level) for level in self._levels.levels}
        self._known.add({level: code for level, code in coded.items() if code is not None})
        self._zero_one = self._event == 1 and self._code("0") == 0 and self._code("1") == 1

    def _code(self, text: str) -> float | None:
        value = self._words.translate(text, labelled=self._labelled)
        if value is None:
            return np.nan
        position = self._levels.find(value)
        return position if position is None or self._event is None else position == self._event

    def __call__(self, chunk: Chunk) -> Floats:
        cells = self._place.cells(chunk)
        if self._zero_one and not is_text(cells):
            values = _floats(cells)
            if not _beyond_flag(values).any():
                return values
        if (known := self._known.codes(cells)) is not None:
            return known
        texts, places = distinct(cells)
        codes = np.full(len(texts) + 1, np.nan)
        for i, text in enumerate(texts):
            if (code := self._code(text)) is None:
                raise self._unknown(int(chunk.rows[int(np.argmax(places == i))]), text)
            codes[i] = code
        self._known.add(dict(zip(texts, codes[:-1], strict=True)))
        return codes[places]

    def _unknown(self, row: int, text: str) -> DataError:
        name = self._need.name
        value = self._words.translate(text, labelled=self._labelled)
        if self._event is not None and not self._need.variable.levels:
            kind = "an outcome that is not 0/1, yes/no or true/false"
            problem = (
                "is not 0/1, yes/no or true/false, and a binary outcome has only two values. "
                f"Give its `levels` and `event` under [variables.{name}] in the study"
            )
        else:
            kind = "a level that the study does not declare"
            problem = (
                f"is not among the levels of `{name}` ({listed(self._levels.levels)}). Add it to "
                "`levels` in the study"
            )
        return self._place.fault(
            row,
            text if value == text else f"{text} = {value}",
            kind,
            f"{problem}, or list it in `codes` or `missing` under [variables.{name}] in the data "
            f"settings.{self._place.table.encoding_note()}",
        )


class NumberCoder:
    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self._place, self._need = place, need
        self._words = Vocabulary(need, settings, place.table.labels.get(place.index, {}))
        self._reader = NumberReader(place.table, settings)
        self._special = [code for code in self._words.special if plain_number(code)]
        #: Whether the column is a yes/no flag, from the first chunk that has values.
        self._flag: bool | None = None

    def __call__(self, chunk: Chunk) -> Floats:
        cells = self._place.cells(chunk)
        if is_text(cells):
            values = self._from_text(chunk, as_series(cells).cast(pl.String))
        else:
            self._reader.saw_numbers()
            values = self._recoded(chunk, _floats(cells))
            self._flag = bool(self._flag)
        return self._checked(chunk, values)

    def _meaning(self, text: str, row: int) -> float:
        value = self._words.translate(text, labelled=False)
        if value is None:
            return np.nan
        if fold(value) in TRUTH_WORDS:
            return TRUTH_WORDS[fold(value)]
        if value == text and fold(text).lstrip("+-") in ("inf", "infinity"):
            return np.inf
        # A number reaches here unchanged only if it broke the settings' marks.
        if (number := plain_number(value)) is None or (value is text and text not in self._special):
            raise self._place.not_a_number(row, text)
        return float(number)

    def _recoded(self, chunk: Chunk, values: Floats) -> Floats:
        result = values
        for code in self._special:
            number = float(code)
            hits = (values == number) | (values == _single(number))
            if hits.any():
                meaning = self._meaning(code, int(chunk.rows[int(hits.argmax())]))
                result = result if meaning == number else np.where(hits, meaning, result)
        return result

    def _from_text(self, chunk: Chunk, text: pl.Series) -> Floats:
        def fault(position: int, kind: str, advice: str) -> DataError:
            return self._place.fault(int(chunk.rows[position]), text[position], kind, advice)

        numbers = self._reader.read(text, fault)
        left: Ints = np.flatnonzero(np.isnan(numbers) & text.is_not_null().to_numpy())
        values = np.array(self._recoded(chunk, numbers))
        texts, places = distinct(text[left])
        firsts = left[np.unique(places, return_index=True)[1]]
        meanings = [
            self._meaning(t, int(chunk.rows[f])) for t, f in zip(texts, firsts, strict=True)
        ]
        values[left] = np.array(meanings)[places]
        # Yes and no count as 1 and 0 only in a flag: among doses or counts they are faults.
        words = [i for i, t in enumerate(texts) if fold(t) in TRUTH_WORDS]
        words = [i for i in words if self._words.translate(texts[i], labelled=False) is texts[i]]
        if words and (self._flag is False or _beyond_flag(values).any()):
            raise self._place.not_a_number(int(chunk.rows[firsts[words[0]]]), texts[words[0]])
        if self._flag is None and not np.isnan(values).all():
            self._flag = bool(words)
        return values

    def _checked(self, chunk: Chunk, values: Floats) -> Floats:
        need = self._need

        def refuse(bad: NDArray[np.bool_], kind: str, advice: str) -> None:
            if bad.any():
                at = int(bad.argmax())
                value = plain_number(str(values[at])) or values[at]
                raise self._place.fault(int(chunk.rows[at]), value, kind, advice)

        refuse(np.isinf(values), "an infinite value", "is infinite. Correct it or leave it empty.")
        if self._flag:
            refuse(_beyond_flag(values), "a number among yes/no values", "is neither yes nor no.")
        if need.variable.range:
            low, high = need.variable.range
            outside = (values < min(low, _single(low))) | (values > max(high, _single(high)))
            if need.variable.out_of_range == "missing":
                values = np.where(outside, np.nan, values)
            else:
                refuse(
                    outside,
                    "a value outside the study's range",
                    f"is outside the study's range, {low:g} to {high:g}. Check its unit. If it is "
                    f"a code, list it in `missing` under [variables.{need.name}] in the data "
                    'settings; `out_of_range = "missing"` in the study drops all such rows.',
                )
        if need.kind == "weight":
            refuse(
                (values < 0) | (np.floor(values) < values),
                "a weight that is not a whole number from 0",
                "is not a whole number from 0. A weight says how many patients a row stands for.",
            )
        if need.kind == "risk":
            refuse(
                (values < 0) | (values > 1),
                "a risk outside 0 to 1",
                "is not a probability from 0 to 1. Divide percentages by 100.",
            )
        return values


def coder(place: Place, need: Need, settings: DataSettings) -> LevelCoder | NumberCoder:
    kind = LevelCoder if need.kind in ("categorical", "binary") else NumberCoder
    return kind(place, need, settings)


def _floats(cells: Cells) -> Floats:
    if not isinstance(cells, pl.Series):
        return cells
    # NumPy converts with less overhead, but small integers with gaps would reach it as singles.
    direct = cells.dtype == pl.Float64 or (cells.dtype.is_integer() and not cells.has_nulls())
    plain = (
        cells if direct and cells.dtype not in (pl.Int128, pl.UInt128) else cells.cast(pl.Float64)
    )
    return plain.to_numpy().astype(np.float64, copy=False)


def _beyond_flag(values: Floats) -> NDArray[np.bool_]:
    beyond: NDArray[np.bool_] = (values != 0) & (values != 1) & ~np.isnan(values)
    return beyond


def _single(number: float) -> float:
    """The number as a file of 32-bit floats holds it: there, 99.9 is 99.90000153."""
    return float(np.float32(number)) if abs(number) < 1e38 and number % 1 else number
