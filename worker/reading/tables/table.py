"""What every format is reduced to: named columns, in chunks of rows that know where they were."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import (
    find_name,
    fold,
    listed,
    plain_number,
    section,
    shown,
)

BATCH_ROWS = 2**18
SAMPLE_ROWS = 1000
#: From here on, a float64 cannot tell one whole number from the next.
EXACT_FLOATS = 2**53
Ints = NDArray[np.int64]
#: An array stands for a float64 column that is already in memory and must not be copied.
Cells = pl.Series | Floats


@dataclass(frozen=True)
class Chunk:
    #: By the column's position in the table.
    columns: dict[int, Cells]
    #: Each record's row number, as the owner of the data would count it.
    rows: range | Ints

    def take(self, positions: Ints) -> "Chunk":
        rows = self.rows
        return Chunk(
            {index: cells[positions] for index, cells in self.columns.items()},
            positions + rows.start if isinstance(rows, range) else rows[positions],
        )


@dataclass(eq=False)
class Table(ABC):
    #: What messages call it.
    title: str
    names: list[str]
    #: Value labels by column: the code's `key` to its label, in the order of the codes.
    labels: dict[int, dict[str, str]] = field(default_factory=dict)
    #: By column, the time zone of times that are given without their offsets.
    zones: dict[int, str] = field(default_factory=dict)
    #: For delimited text, which has no types of its own.
    separator: str | None = None
    #: False if none of the first rows' cells has a comma in it.
    may_hold_commas: bool = True
    #: Reading it twice costs little, so there is no point in keeping what was read.
    cheap: bool = False
    #: Spreadsheets and their exports hold rows with nothing in them, which are not patients.
    pads_rows: bool = False
    #: Where chunks skip rows, as text's do blank lines: the number of the row beneath the header.
    first_line: int | None = None
    #: What was assumed or left out. They may hold values, and so stay at the site.
    warnings: list[str] = field(default_factory=list)
    #: By column, what matters only to one who uses it. Reading the column may add to them.
    faults: dict[int, DataError] = field(default_factory=dict)
    cautions: dict[int, str] = field(default_factory=dict)

    @abstractmethod
    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        """These columns. Those in `numeric` are wanted as numbers, but may still come as text."""

    @abstractmethod
    def sample(self, index: int) -> Cells:
        """A column's first cells."""

    def warn(self, text: str) -> None:
        """A whole sentence, which names the file. Saying it again adds nothing."""
        if text not in self.warnings:
            self.warnings.append(text)

    def use(self, index: int, name: str) -> None:
        """The cells just read from this column are about to stand for the variable `name`."""
        if fault := self.faults.get(index):
            raise DataError(str(fault), kind=fault.kind, column=name)
        if caution := self.cautions.get(index):
            self.warn(caution)

    def encoding_note(self) -> str:
        """A sentence, with a space before it, if the encoding had to be assumed."""
        return ""

    @cached_property
    def empty_rows(self) -> Ints:
        """The numbers of the rows that have nothing in any column. It reads the whole table."""
        found = [np.empty(0, np.int64)]
        for chunk in self.chunks(range(len(self.names))):
            empty = np.ones(len(chunk.rows), bool)
            for series in map(as_series, chunk.columns.values()):
                text = series.dtype == pl.String
                gaps = series.str.strip_chars().fill_null("") == "" if text else series.is_null()
                empty &= gaps.to_numpy()
            found.append(np.asarray(chunk.rows)[empty])
        return np.concatenate(found)

    def has(self, names: Sequence[str]) -> bool:
        return all(find_name(name, self.names) for name in names)

    def index(self, name: str, settings: DataSettings) -> int:
        """The position of the column that holds the study's variable `name`."""
        local = settings.column(name)
        found = find_name(local, self.names)
        if len(found) == 1:
            return found[0]
        if found:
            raise DataError(
                f"{self.title}: columns {found[0] + 1} and {found[1] + 1} are both called "
                f"{shown(local)}. Rename one of them.",
                kind="two columns with one name",
                column=name,
            )
        folded = {fold(other): other for other in self.names}
        near = difflib.get_close_matches(fold(local), folded, n=1)
        guess = f" Did you mean {shown(folded[near[0]])}?" if near else ""
        raise DataError(
            f"{self.title} has no column {shown(local)}.{guess} Its columns are "
            f"{listed(self.names, 30)}. If it has another name here, give that as `column` under "
            f"{section(name)} in the data settings, or derive it there with `between` (from two "
            "dates) or `expression`; if those are not the column names, set "
            f"`header_row` or `separator`.{self.encoding_note()}",
            kind="no such column",
            column=name,
        )


def as_series(cells: Cells) -> pl.Series:
    series = cells if isinstance(cells, pl.Series) else pl.Series(cells)
    return series.fill_nan(None) if series.dtype.is_float() else series


def is_text(cells: Cells) -> bool:
    return isinstance(cells, pl.Series) and cells.dtype in (pl.String, pl.Categorical, pl.Enum)


def distinct(cells: Cells) -> tuple[list[str], Ints]:
    """The values as text, in order of appearance, and each row's place among them (-1: empty)."""
    series = as_series(cells)
    if not series.dtype.is_numeric() or series.dtype.is_decimal():
        series = series.cast(pl.String)
    values = series.unique(maintain_order=True).drop_nulls()
    if values.is_empty():
        return [], np.full(len(series), -1)
    if series.dtype == pl.String:
        places = series.cast(pl.Enum(values)).to_physical().cast(pl.Int64)
        return values.to_list(), places.fill_null(-1).to_numpy()
    places = series.replace_strict(values, range(len(values)), default=-1, return_dtype=pl.Int64)
    return [plain_number(text) or text for text in values.cast(pl.String)], places.to_numpy()


def from_objects(values: Sequence[Any]) -> pl.Series:
    """A column from Python values of any mixture of types."""
    types = set(map(type, values)) - {type(None)}
    if types <= {int} and all(v is None or abs(v) < 2**63 for v in values):
        return pl.Series(values, dtype=pl.Int64)
    if types <= {int, float, Decimal}:
        floats = pl.Series([None if v is None else _float(v) for v in values], dtype=pl.Float64)
        # Long ids keep their digits as text, which is still read as numbers where they are wanted.
        large = (floats.is_finite() & (floats.abs() >= EXACT_FLOATS)).arg_true()
        if all(type(values[at]) is float for at in large):
            return floats
    if types == {str}:
        return pl.Series(values, dtype=pl.String)
    return pl.Series([None if v is None else _spell(v) for v in values], dtype=pl.String)


def _float(value: float | Decimal) -> float:
    """A whole number that is too large becomes infinite, as it does in text."""
    return float(Decimal(value) if type(value) is int else value)


def _spell(value: object) -> str:
    # A true number among text is written with no decimal mark (15e-1), so that it reads the
    # same whichever mark the text around it uses.
    if isinstance(value, float | np.floating | Decimal):
        whole, _, fraction = (plain_number(str(value)) or str(value)).partition(".")
        return f"{whole}{fraction}e-{len(fraction)}" if fraction else whole
    return str(value)


def sliced(columns: Mapping[int, Cells], first_row: int) -> Iterator[Chunk]:
    height = len(next(iter(columns.values())))
    for start in range(0, height, BATCH_ROWS):
        stop = min(start + BATCH_ROWS, height)
        rows = range(first_row + start, first_row + stop)
        yield Chunk({index: cells[start:stop] for index, cells in columns.items()}, rows)


def damaged(title: str, form: str, error: BaseException) -> DataError:
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return DataError(
        f"{title} cannot be read as {form}: {reason}. It may be cut short or damaged; "
        "export it again.",
        kind="a damaged or incomplete file",
    )


@contextmanager
def parsing(title: str, form: str) -> Iterator[None]:
    """Around a library that meets a damaged file with errors of any class."""
    try:
        yield
    except BaseException as error:
        # A panic in Rust arrives outside Exception, as a class that cannot be imported.
        ours = isinstance(error, DataError) or (isinstance(error, OSError) and error.errno)
        if ours or not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
            raise
        raise damaged(title, form, error) from None
