"""Excel and OpenDocument workbooks, cell by cell, as one column may mix numbers and text."""

import io
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats import header
from fedlogit.worker.reading.settings import DataSettings
from fedlogit.worker.reading.spelling import find_name, listed, plain_number, shown
from fedlogit.worker.reading.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Table,
    damaged,
    from_objects,
    library,
    sliced,
)

Grid = list[list[Any]]


class Sheet(Table):
    def __init__(
        self, grid: Grid, title: str, settings: DataSettings, wanted: Sequence[str]
    ) -> None:
        head = [list(map(_text, row)) for row in grid[: header.HEAD_ROWS]]
        at = header.header_position(head, wanted, settings, title)
        super().__init__(title, head[at], cheap=True, pads_rows=True)
        self._body, self._first_row = grid[at + 1 :], at + 2

    def _column(self, index: int, rows: int | None = None) -> Cells:
        return from_objects([None if row[index] == "" else row[index] for row in self._body[:rows]])

    def sample(self, index: int) -> Cells:
        return self._column(index, SAMPLE_ROWS)

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        return sliced({index: self._column(index) for index in indexes}, self._first_row)


def open_sheet(path: Path, title: str, settings: DataSettings, wanted: Sequence[str]) -> Sheet:
    """The sheet that the settings name, or else the only one that has the wanted columns."""
    content = io.BytesIO(path.read_bytes())
    _refuse_archive(content, title)
    calamine = library("python_calamine", "Excel", "excel", "python-calamine")
    with _reading(title):
        book = calamine.CalamineWorkbook.from_filelike(content)

    def sheet(name: str) -> Sheet:
        with _reading(title):
            grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return Sheet(grid, f"{title}, sheet {shown(name)}", settings, wanted)

    if settings.sheet is not None:
        return sheet(_named(book.sheet_names, settings.sheet, title))
    sheets: dict[str, Sheet] = {}
    faults: list[DataError] = []
    for entry in book.sheets_metadata:
        visible = entry.visible == calamine.SheetVisibleEnum.Visible
        if visible and entry.typ == calamine.SheetTypeEnum.WorkSheet:
            try:
                sheets[entry.name] = sheet(entry.name)
            except DataError as fault:
                if fault.kind not in (header.EMPTY, header.NO_HEADER):
                    raise
                faults.append(fault)
    if not sheets:
        raise faults[0] if faults else DataError(f"{title} has no sheets.", kind=header.EMPTY)
    fitting = [name for name, found in sheets.items() if found.has(wanted)]
    if len(fitting) > 1:
        raise DataError(
            f"{title} has several sheets that could be the data: {listed(fitting)}. Name one as "
            "`sheet` in the data settings, or save each as a file of one folder to use them all.",
            kind="a workbook with several sheets of data",
        )
    # Failing a full match, the nearest sheet gives the most useful "no such column".
    return max(sheets.values(), key=lambda found: sum(found.has([name]) for name in wanted))


def _named(names: list[str], wanted: int | str, title: str) -> str:
    found = find_name(wanted, names) if isinstance(wanted, str) else [wanted - 1]
    if not found or found[0] >= len(names):
        raise DataError(
            f"{title} has no sheet {shown(wanted)}, which `sheet` in the data settings names. Its "
            f"sheets are {listed(names)}.",
            kind="no such sheet",
        )
    return names[found[0]]


def _refuse_archive(content: io.BytesIO, title: str) -> None:
    """A workbook is itself a ZIP archive, so the two begin alike."""
    try:
        members = set(zipfile.ZipFile(content).namelist())
    except zipfile.BadZipFile:
        members = set()
    content.seek(0)
    if members and not members & {"[Content_Types].xml", "mimetype"}:
        raise DataError(
            f"{title} is a ZIP archive. Unpack it, and give the file or folder that it holds.",
            kind="a file of an unknown format",
        )


@contextmanager
def _reading(title: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in Rust arrives outside Exception, as a class that cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if type(error).__name__ == "PasswordError":
            raise DataError(
                f"{title} is protected by a password. Save a copy without one.",
                kind="a file that cannot be read",
            ) from None
        raise damaged(title, "Excel", error) from None


def _text(cell: object) -> str:
    return (isinstance(cell, float) and plain_number(str(cell))) or str(cell)
