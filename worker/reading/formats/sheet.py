"""A grid of cells from any kind of spreadsheet, with what only its container knows of them."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.cleaning.bands import check_bands
from fedlogit.worker.reading.cleaning.non_data_rows import SUMMARY, left_out
from fedlogit.worker.reading.formats import header
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import plain_number, shown
from fedlogit.worker.reading.tables.table import SAMPLE_ROWS, Cells, Chunk, Table, from_objects

#: Rows of one length, with "" for an empty cell.
Grid = list[list[Any]]


@dataclass
class Marks:
    """Cells by their row and column, from 0."""

    percent: list[tuple[int, int]] = field(default_factory=list)
    #: Formulas, each with whether it has no stored result.
    formulas: dict[tuple[int, int], bool] = field(default_factory=dict)
    #: The file asks to be calculated on opening, as those do that a program wrote.
    stale: bool = False
    #: Rows in which a formula sums up its own column.
    summaries: set[int] = field(default_factory=set)
    #: A cell that is merged downwards, and its last row.
    merged: dict[tuple[int, int], int] = field(default_factory=dict)


class Sheet(Table):
    def __init__(
        self, grid: Grid, marks: Marks, title: str, settings: DataSettings, wanted: Sequence[str]
    ) -> None:
        head = [list(map(_text, row)) for row in grid[: header.HEAD_ROWS]]
        at = header.header_position(head, wanted, settings, title)
        names, at = header.column_names(head, at, wanted, settings)
        names = header.beside_row_names(names, head[at + 1 :], title, settings)
        super().__init__(title, names, cheap=True, pads_rows=True, first_line=at + 2)
        self._grid, self._top, self._settings = grid, at + 1, settings
        keep = settings.summary_rows == "keep"
        self._summaries = {row for row in marks.summaries if row > at and not keep}
        if self._summaries:
            self.warn(left_out(title, {row + 1: SUMMARY for row in self._summaries}))
        self._rows = [row for row in range(at + 1, len(grid)) if row not in self._summaries]
        self._percentages([cell for cell in marks.percent if self._holds(cell)])
        self._formulas(marks)
        self._merges({c: last for c, last in marks.merged.items() if self._holds(c)})

    def _holds(self, cell: tuple[int, int]) -> bool:
        row, column = cell
        within = self._top <= row < len(self._grid) and column < len(self.names)
        return within and row not in self._summaries

    def _place(self, column: int) -> str:
        return f"{self.title}, column {shown(self.names[column])}"

    def _caution(self, column: int, text: str) -> None:
        earlier = self.cautions.get(column)
        self.cautions[column] = (
            f"{earlier} It {text}" if earlier else f"{self._place(column)} {text}"
        )

    def _percentages(self, cells: list[tuple[int, int]]) -> None:
        """As shown, which is also what the sheet gives when it is saved as text."""
        changed = set()
        for row, column in cells if self._settings.percent_cells != "stored" else ():
            if type(value := self._grid[row][column]) in (int, float):
                self._grid[row][column] = float(Decimal(f"{value:.15g}") * 100)
                changed.add(column)
        for column in changed if self._settings.percent_cells is None else ():
            self._caution(
                column,
                "is formatted as percentages, and was read as shown: 55% as 55. For 0.55, set "
                '`percent_cells = "stored"` in the data settings.',
            )

    def _formulas(self, marks: Marks) -> None:
        by_column: dict[int, list[int]] = {}
        for row, column in marks.formulas:
            if row >= self._top and column < len(self.names) and row not in self._summaries:
                by_column.setdefault(column, []).append(row)
        advice = "Open the workbook in a spreadsheet program, recalculate it and save it."
        for column, rows in by_column.items():
            bare = [row for row in rows if marks.formulas[row, column]]
            zeros = not bare and all(
                r < len(self._grid) and self._grid[r][column] == 0 for r in rows
            )
            if bare or (zeros and marks.stale):
                self.faults[column] = DataError(
                    f"{self._place(column)} has formulas that were never calculated, as in row "
                    f"{(bare or rows)[0] + 1}, so the file does not hold their results. {advice}",
                    kind="formulas that were never calculated",
                )
            elif zeros and len(rows) == len(self._rows):
                self._caution(column, f"has formulas that all give 0. If that is wrong: {advice}")

    def _merges(self, merged: dict[tuple[int, int], int]) -> None:
        merged = {(r, c): last for (r, c), last in merged.items() if self._grid[r][c] != ""}
        columns, choice = {column for _, column in merged}, self._settings.merged_cells
        # A run of patients shares a ward. Rows that share an age as well are likelier one patient.
        spans = Counter((row, last) for (row, _), last in merged.items())
        unclear = len(columns) * 2 > sum(map(bool, self.names)) or any(
            spans[row, last] > 1 and not isinstance(self._grid[row][column], str)
            for (row, column), last in merged.items()
        )
        for column in columns if choice is None else ():
            if unclear:
                self.faults[column] = DataError(
                    f"{self._place(column)} has cells that are merged over several rows. If each "
                    'of those rows is a patient, set `merged_cells = "fill"` in the data settings; '
                    'if together they are one patient, set `merged_cells = "first"`.',
                    kind="cells that are merged over several rows",
                )
            else:
                self._caution(column, "has merged cells. Each row in one was given its value.")
        for (row, column), last in merged.items() if choice != "first" else ():
            for below in self._grid[row + 1 : last + 1]:
                below[column] = self._grid[row][column]

    def _column(self, index: int, rows: list[int]) -> Cells:
        cells = (self._grid[row][index] for row in rows)
        return from_objects([None if cell == "" else cell for cell in cells])

    def sample(self, index: int) -> Cells:
        return self._column(index, self._rows[:SAMPLE_ROWS])

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        columns = {index: self._column(index, self._rows) for index in indexes}
        for index, cells in columns.items():
            check_bands(self, index, cells, self._settings)
        if self._rows:
            yield Chunk(columns, np.array(self._rows) + 1)


def _text(cell: object) -> str:
    return (isinstance(cell, float) and plain_number(str(cell))) or str(cell)
