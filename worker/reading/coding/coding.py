"""From a table's cells to the float64 column that a Need describes."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.categories import LevelCoder
from fedlogit.worker.reading.coding.cell_by_cell import CellCoder
from fedlogit.worker.reading.coding.days import DayCoder
from fedlogit.worker.reading.coding.ids import IdCoder
from fedlogit.worker.reading.coding.labels import check_against_study, meanings
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.coding.numbers import (
    NumberReader,
    ambiguous,
    grouped_by_points,
)
from fedlogit.worker.reading.tables.place import Place, as_floats, beyond_flag
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import (
    TRUTH_WORDS,
    fold,
    key,
    plain_number,
    section,
    truth,
)
from fedlogit.worker.reading.tables.table import (
    SAMPLE_ROWS,
    Chunk,
    Ints,
    as_series,
    distinct,
    is_text,
)

_PERCENT = r"([0-9.,])\s*[%\uff05]\s*$"


class NumberCoder:
    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self._place, self._need = place, need
        self._words = Vocabulary(need, settings, place.labels)
        self._reader = NumberReader(place.table, settings)
        self._special = [code for code in self._words.special if plain_number(code)]
        #: Whether the column is a yes/no flag, from the first chunk that has values.
        self._flag: bool | None = None
        #: Whether its numbers have percent signs, likewise.
        self._percent: bool | None = None
        self.meanings = meanings(place.where, self._words, labelled=False)
        check_against_study(need, self.meanings)
        self._first = True
        #: Whether a point may yet turn out to mark thousands.
        self._may_group = place.table.separator is not None and not settings.decimal_mark

    def __call__(self, chunk: Chunk) -> Floats:
        cells = self._place.cells(chunk)
        if is_text(cells):
            values = self._from_text(chunk, as_series(cells).cast(pl.String))
        else:
            self._reader.saw_numbers()
            values = self._recoded(chunk, as_floats(cells))
            self._flag = bool(self._flag)
            self._hold_to_one_scale(chunk, values, None)
            if self._may_group:
                self._check_late_points(chunk, values)
        if self._first:
            self._first = False
            self._doubt_codes(values)
        return self._checked(chunk, values)

    def _doubt_codes(self, values: Floats) -> None:
        place, head = self._place, values[:SAMPLE_ROWS]
        under = f"under {section(place.name)} in the data settings"
        negative = (head == -1).any() and set(np.unique(head[~np.isnan(head)])) == {-1, 0}
        if negative and not self._words.codes:
            place.table.warn(
                f"{place.where} begins with only 0 and -1, which were taken as numbers. If -1 "
                f"means yes, as Access writes it, put `codes = {{ -1 = 1 }}` {under}."
            )
        if [truth(self.meanings.labels.get(code, "")) for code in "01"] == [1, 0]:
            place.table.warn(
                f"{place.where} was taken as numbers, though its labels make 0 yes and 1 no. To "
                f"turn them round, put `codes = {{ 0 = 1, 1 = 0 }}` {under}."
            )

    def _check_late_points(self, chunk: Chunk, values: Floats) -> None:
        """In a file sorted by this column, 1.002 comes long after 987, and already parsed."""
        if self._first:
            head = values[: SAMPLE_ROWS // 2]
            whole = not (np.floor(head) < head).any()
            self._may_group = whole and 100 <= float(np.nanmax(head, initial=0)) < 1000
        if self._may_group and len(late := np.flatnonzero(np.floor(values) < values)):
            self._may_group = False
            if grouped_by_points(values[late]):
                row, first = int(chunk.rows[late[0]]), f"{values[late[0]]:.3f}"
                raise self._place.fault(row, first, *ambiguous(first))

    def _without_percent(self, text: pl.Series) -> tuple[pl.Series, NDArray[np.bool_] | None]:
        """`55%` is 55. A cell that the settings or the study name is left for them."""
        if not text.str.contains_any(["%", "\uff05"]).any():
            return text, None
        signed = text.str.contains(_PERCENT).fill_null(False)
        special = self._words.special
        if any("%" in code for code in special):
            named = [t for t in text.filter(signed).unique() if key(t) in special]
            signed &= ~text.is_in(named).fill_null(False)
        return text.str.replace(_PERCENT, "${1}").zip_with(signed, text), signed.to_numpy()

    def _hold_to_one_scale(
        self, chunk: Chunk, numbers: Floats, signed: NDArray[np.bool_] | None
    ) -> None:
        """Beside `55%`, a bare 0.6 may be either 0.6% or 60%. Only 0 is the same both ways."""
        if signed is None and self._percent is False:
            return
        if signed is None and self._percent is None and (np.abs(numbers[:SAMPLE_ROWS]) > 0).any():
            self._percent = False
            return
        counted = np.abs(numbers) > 0
        if counted.any():
            signed = np.zeros(len(numbers), bool) if signed is None else signed
            if self._percent is None:
                self._percent = bool(signed[counted.argmax()])
            if (odd := counted & (signed != self._percent)).any():
                at = int(odd.argmax())
                raise self._place.fault(
                    int(chunk.rows[at]),
                    f"{numbers[at]:g}{'%' * int(signed[at])}",
                    "a value that is not a number",
                    "is in a column where some numbers have a percent sign and some have none, "
                    "so their scales may differ. Write them all in one way.",
                )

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

        bare, signed = self._without_percent(text)
        numbers = self._reader.read(bare, fault, self._special)
        left: Ints = np.flatnonzero(np.isnan(numbers) & text.is_not_null().to_numpy())
        values = np.array(self._recoded(chunk, numbers))
        self._hold_to_one_scale(chunk, np.where(values == numbers, values, np.nan), signed)
        if signed is not None and self._need.kind == "risk":
            values[signed] /= 100
        texts, places = distinct(text[left])
        firsts = left[np.unique(places, return_index=True)[1]]
        meanings = [
            self._meaning(t, int(chunk.rows[f])) for t, f in zip(texts, firsts, strict=True)
        ]
        values[left] = np.array(meanings)[places]
        # Yes and no count as 1 and 0 only in a flag: among doses or counts they are faults.
        words = [i for i, t in enumerate(texts) if fold(t) in TRUTH_WORDS]
        words = [i for i in words if self._words.translate(texts[i], labelled=False) is texts[i]]
        if words and (self._flag is False or beyond_flag(values).any()):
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
            refuse(beyond_flag(values), "a number among yes/no values", "is neither yes nor no.")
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
                    f"a code, list it in `missing` under {section(need.name)} in the data "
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


Coder = LevelCoder | NumberCoder | IdCoder | DayCoder | CellCoder


def coder(place: Place, need: Need, settings: DataSettings) -> Coder:
    if settings.row_by_row:
        return CellCoder(place, need, settings)
    if need.kind == "date":
        return DayCoder(place, need, settings)
    if need.kind == "id":
        return IdCoder(place, need, settings)
    kind = LevelCoder if need.kind in ("categorical", "binary") else NumberCoder
    return kind(place, need, settings)


def _single(number: float) -> float:
    """The number as a file of 32-bit floats holds it: there, 99.9 is 99.90000153."""
    return float(np.float32(number)) if abs(number) < 1e38 and number % 1 else number
