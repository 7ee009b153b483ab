"""Numbers written as text, with either decimal mark and with or without thousands marks.

`1,234` and `1.234` each have two readings. One is chosen only on evidence: the settings, then
the rest of the column, then the other columns.
"""

import re
from collections.abc import Callable, Collection

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import GAPS, MINUS, looks_numeric
from fedlogit.worker.reading.tables.table import Cells, Table, as_series, is_text

#: Makes the error for a position in the chunk, from its kind and its advice.
Fault = Callable[[int, str, str], DataError]
_OTHER = {".": ",", ",": "."}
_UNCLEAR = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
#: So many different numbers do not all have three decimals by chance.
_SEVERAL = 10


def _pattern(decimal: str, thousands: str | None = None) -> str:
    groups = {None: _OTHER[decimal] + GAPS, " ": GAPS[:4], "'": GAPS[4:]}.get(thousands, thousands)
    whole = "[0-9]+" + (f"|[1-9][0-9]{{0,2}}([{groups}][0-9]{{3}})+" if groups else "")
    return rf"^[+-]?(({whole})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


def _cleaned(text: pl.Series) -> pl.Series:
    return text.cast(pl.String).str.strip_chars().str.replace(MINUS, "-", literal=True)


def _evidence(text: pl.Series) -> dict[str, int]:
    """Each decimal mark that some cell must have, with the first such cell."""
    point, comma = (text.str.contains(_pattern(mark)) for mark in ".,")
    only = {".": point & ~comma, ",": comma & ~point}
    return {mark: cells.arg_true()[0] for mark, cells in only.items() if cells.any()}


def table_marks(table: Table) -> set[str]:
    """The decimal marks that the first rows show, in the columns that are mostly numbers."""
    marks: set[str] = set()
    for index in range(len(table.names)):
        if is_text(sample := table.sample(index)):
            text = _cleaned(as_series(sample))
            if found := _evidence(text).keys() - marks:
                cells = [cell for cell in text if cell and len(cell) > 1][:50]
                if sum(map(looks_numeric, cells)) * 2 > len(cells):
                    marks |= found
    return marks


def reads_plainly(table: Table, numeric: Collection[int], settings: DataSettings) -> set[int]:
    """The columns of a text file in which `1.234` is surely a little over one."""
    if settings.row_by_row:  # one odd cell would send its whole block another way
        return set()
    if settings.decimal_mark:
        return set(numeric) if settings.decimal_mark == "." else set()
    if table.separator == ";" or table.may_hold_commas:
        marks = table_marks(table)
        if marks != {"."} and (marks or table.separator == ";"):
            return set()
    unclear = {index for index in numeric if _only_unclear_points(table.sample(index))}
    if unclear and (table.separator == "," or "." in table_marks(table)):
        # Three decimals throughout, as of a pH, are no reason for the slow way.
        unclear = {
            i for i in unclear if as_series(table.sample(i)).str.contains(r"^\s*[1-9]\d*\s*$").any()
        }
    return set(numeric) - unclear


def _only_unclear_points(sample: Cells) -> bool:
    cells = (cell.strip() for cell in as_series(sample).to_list() if cell and "." in cell)
    unclear = (re.match(_UNCLEAR, cell) for cell in cells if cell != ".")
    return bool(next(unclear, False)) and all(unclear)


def grouped_by_points(fractions: Floats) -> bool:
    """Whether all could be whole numbers with a point for thousands, and most need its 3 digits."""
    whole = np.round(fractions * 1000)
    fitting = (np.abs(whole - fractions * 1000) < 1e-6) & (np.abs(whole) >= 1000)
    return bool(
        fitting.all()
        and (np.abs(whole) < 1e6).all()
        and (whole % 10 != 0).mean() > 0.5
        and len(whole) >= _SEVERAL
    )


def ambiguous(number: str) -> tuple[str, str]:
    """The kind of fault, and the advice."""
    written = "," if "," in number else "."
    return (
        "an ambiguous number",
        f"is ambiguous: it may be {number.replace(',', '.')} or {number.replace(written, '')}. Set "
        f'`decimal = "{written}"` for the first or `thousands = "{written}"` for the second, in '
        "the data settings.",
    )


class NumberReader:
    """Reads one column, chunk by chunk, and holds it to one decimal mark throughout."""

    def __init__(self, table: Table, settings: DataSettings) -> None:
        self._table, self._settings = table, settings
        self._mark = settings.decimal_mark
        self._has_read_points = False

    def saw_numbers(self) -> None:
        """A text file's chunk came already parsed, so any points in it were taken as decimal."""
        self._has_read_points |= self._table.separator is not None

    def read(self, text: pl.Series, fault: Fault, codes: Collection[str] = ()) -> Floats:
        """NaN for whatever is not a finite number, or is empty. `codes` are no measurements."""
        if self._mark == "." and not text.str.contains("[^0-9.eE+A-Z-]").any():
            return _floats(text)
        text = _cleaned(text)
        mark = self._mark or self._choose(text, fault, codes)
        if not self._settings.decimal_mark and _OTHER[mark] in (found := _evidence(text)):
            raise _mixed(found[_OTHER[mark]], fault)
        return _with_mark(text, mark, self._settings.thousands)

    def _choose(self, text: pl.Series, fault: Fault, codes: Collection[str]) -> str:
        own = _evidence(text)
        unclear = text.str.contains(_UNCLEAR).arg_true()
        if len(own) == 2:
            raise _mixed(max(own.values()), fault)
        if not own and not len(unclear):
            return "."  # Whole numbers read alike either way, and settle nothing.
        separator = self._table.separator
        if "," in own and separator == "," and "." in table_marks(self._table):
            raise _mixed(own[","], fault)
        mark = next(iter(own), None) or self._from_elsewhere(text.gather(unclear))
        if mark is None or (not own and self._may_group(text, mark, codes)):
            raise fault(unclear[0], *ambiguous(text[unclear[0]]))
        if mark == "," and self._has_read_points:
            raise _mixed(own[","] if own else unclear[0], fault)
        self._mark = mark
        return mark

    def _may_group(self, text: pl.Series, mark: str, codes: Collection[str]) -> bool:
        """Whether the mark, which is always before three digits, may be one for thousands.

        A program that writes 1.230 would write 987.000, and one that writes 987 would write 1.23.
        """
        marked = text.filter(
            text.str.contains(_UNCLEAR) & text.str.contains(mark, literal=True)
        ).unique()
        whole = text.filter(text.str.contains("^[1-9][0-9]*$") & ~text.is_in([*codes]))
        if not len(marked):
            return False
        if len(whole) and (marked.str.ends_with("0").any() or len(marked) >= 5 * _SEVERAL):
            return True
        if mark in table_marks(self._table):
            return False
        # Where the separator is a comma the decimal mark is seldom one, but tabs tell nothing.
        unproven = self._table.separator not in (",", None) and len(marked) >= _SEVERAL
        return unproven or bool((whole.str.len_bytes() == 3).any())

    def _from_elsewhere(self, unclear: pl.Series) -> str | None:
        marks, separator = table_marks(self._table), self._table.separator
        if not unclear.str.contains(",", literal=True).any():
            if "," not in marks and separator != ";":
                return "."
            if separator in (",", None) and marks != {"."}:
                return None  # Commas elsewhere may be lists, too little to overrule a point.
        elif unclear.str.contains(".", literal=True).any():
            return None
        return next(iter(marks)) if len(marks) == 1 else None


def each_by_itself(text: pl.Series, settings: DataSettings, separator: str | None) -> Floats:
    """With no evidence from other cells. What has two likely readings is NaN."""
    text = _cleaned(text).str.replace(r"\s*[%\uff05]$", "")
    if settings.decimal_mark:
        return _with_mark(text, settings.decimal_mark, settings.thousands)
    point, comma = (_with_mark(text, mark, settings.thousands) for mark in ".,")
    has_comma = text.str.contains(",", literal=True).to_numpy()
    unclear = ((point < comma) | (point > comma)) & (has_comma | (separator == ";"))
    return np.where(unclear, np.nan, np.where(np.isnan(point), comma, point))


def _with_mark(text: pl.Series, mark: str, thousands: str | None) -> Floats:
    valid = text.str.contains(_pattern(mark, thousands))
    digits = text.str.replace_all(f"[{re.escape(_OTHER[mark])}{GAPS}]", "")
    return np.where(valid.fill_null(False), _floats(digits.str.replace(",", ".")), np.nan)


def _floats(text: pl.Series) -> Floats:
    return text.cast(pl.Float64, strict=False).to_numpy()


def _mixed(position: int, fault: Fault) -> DataError:
    return fault(
        position,
        "numbers with two different decimal marks",
        "does not have the decimal mark of the numbers around it. Correct it, or set `decimal` "
        "in the data settings.",
    )
