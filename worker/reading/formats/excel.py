"""Excel and OpenDocument workbooks, cell by cell, as one column may mix numbers and text."""

import io
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import python_calamine as calamine

from fedlogit.worker.reading.formats import workbook_marks
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import Content, check_zip, protected, unpacking
from fedlogit.worker.reading.formats.sheet import Marks, Sheet
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import shown
from fedlogit.worker.reading.tables.table import Table, parsing

_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


def open_workbook(content: Content, settings: DataSettings, wanted: Sequence[str]) -> Table:
    data, title = content.read(), content.title
    with parsing(title, "Excel"):
        try:
            book, marks_of = _opened(data, content)
        except calamine.PasswordError:
            raise protected(title) from None

    def sheet(name: str) -> Sheet:
        with parsing(title, "Excel"):
            marks = marks_of(name)  # First, as it holds the sheet to the limits.
            cells = book.get_sheet_by_name(name)
            grid = cells.to_python(skip_empty_area=False)
            for first, (last_row, _) in cells.merged_cell_ranges or ():
                if last_row > first[0]:
                    marks.merged[first] = last_row
        return Sheet(grid, marks, f"{title}, sheet {shown(name)}", settings, wanted)

    hidden = [
        entry.name
        for entry in book.sheets_metadata
        if entry.visible != calamine.SheetVisibleEnum.Visible
        or entry.typ != calamine.SheetTypeEnum.WorkSheet
    ]
    sheets = {name: partial(sheet, name) for name in book.sheet_names}
    return choose(sheets, title, "sheet", settings, wanted, hidden)


def _opened(data: bytes, content: Content) -> tuple[Any, Callable[[str], Marks]]:
    if not data.startswith(b"PK"):
        if _ENCRYPTED in data:
            raise protected(content.title)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        return book, workbook_marks.of_xls(data)
    with unpacking(content.title, "Excel"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = check_zip(archive, content)
    if "content.xml" in names:
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise protected(content.title)
        marks_of = workbook_marks.of_ods(archive, content)
    else:
        marks_of = workbook_marks.of_xlsx(archive, content)
    try:
        return calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), marks_of
    except calamine.CalamineError:
        # It is stricter than Excel about the archive's own fields, such as the files' times.
        repacked = io.BytesIO()
        with zipfile.ZipFile(repacked, "w") as clean:
            for name in names:
                clean.writestr(name, archive.read(name))
        repacked.seek(0)
        return calamine.CalamineWorkbook.from_filelike(repacked), marks_of
