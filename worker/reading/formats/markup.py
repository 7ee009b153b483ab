"""What report servers call an Excel export: a web page with a table, or an XML spreadsheet."""

import email
import email.policy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from html.parser import HTMLParser
from typing import Any

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats import limits
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.sheet import Marks, Sheet
from fedlogit.worker.reading.formats.text_stream import whole_text
from fedlogit.worker.reading.formats.workbook_marks import attributes, elements, is_percent, local
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import shown
from fedlogit.worker.reading.tables.table import Table, parsing

_DECLARED = re.compile(rb"""(?:charset|<\?xml[^>]*encoding)=["']?([\w-]+)""", re.IGNORECASE)


@dataclass
class _Cells:
    """A table while it is parsed."""

    values: dict[tuple[int, int], Any] = field(default_factory=dict)
    marks: Marks = field(default_factory=Marks)
    row: int = -1
    column: int = 0
    #: By column, the last row that a cell from above covers.
    covered: dict[int, int] = field(default_factory=dict)
    #: The pieces of the HTML cell that is open.
    text: list[str] | None = None

    def place(self, across: int, down: int) -> tuple[int, int]:
        """Where the row's next cell goes, which takes up so many columns and rows."""
        while self.covered.get(self.column, -1) >= self.row:
            self.column += 1
        place, self.column = (self.row, self.column), self.column + across
        limits.check_columns("the table", self.column)
        if down > 1:
            self.marks.merged[place] = self.row + down - 1
            self.covered |= dict.fromkeys(range(place[1], self.column), self.row + down - 1)
        return place

    def sheet(self, title: str, settings: DataSettings, wanted: Sequence[str]) -> Sheet:
        height, width = (1 + max((cell[i] for cell in self.values), default=-1) for i in (0, 1))
        limits.check_extent(title, height, width, len(self.values))
        grid = [[self.values.get((r, c), "") for c in range(width)] for r in range(height)]
        return Sheet(grid, self.marks, title, settings, wanted)


def open_markup(content: Content, settings: DataSettings, wanted: Sequence[str]) -> Table:
    title, declared = content.title, _DECLARED.search(content.read(4096))
    with parsing(title, "HTML or XML"):
        text = whole_text(
            content, settings.encoding or (declared[1].decode() if declared else None)
        )
        if re.search(r"<(\w+:)?Workbook\s[^>]*office:spreadsheet", text[:4096]):
            noun, tables = "sheet", _xml_sheets(text)
        else:
            noun, tables = (
                "table",
                _Page(_pages(content) if text[:4].lower() == "mime" else text).tables,
            )
    if not tables:
        raise DataError(
            f"{title} is a web page or XML, and holds no table that can be read. Export the data "
            "as CSV or as a real Excel workbook.",
            kind="a file of an unknown format",
        )
    sheets = {
        name: partial(cells.sheet, f"{title}, {noun} {shown(name)}", settings, wanted)
        for name, cells in tables.items()
    }
    return choose(sheets, title, noun, settings, wanted)


def _pages(content: Content) -> str:
    """Of a "single file web page", which is an email message."""
    message = email.message_from_bytes(content.read(), policy=email.policy.default)
    return "".join(p.get_content() for p in message.walk() if p.get_content_type() == "text/html")


class _Page(HTMLParser):
    def __init__(self, text: str) -> None:
        super().__init__()
        self.tables: dict[str, _Cells] = {}
        self._open: list[_Cells] = []
        self._places: list[tuple[int, int]] = []
        self.feed(text)
        self.close()
        if self._open:
            raise EOFError("a table does not end")

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self._open.append(self.tables.setdefault(str(len(self.tables) + 1), _Cells()))
        elif self._open and tag in ("tr", "td", "th"):
            self._end_cell()
            table = self._open[-1]
            if tag == "tr" or table.row < 0:
                table.row, table.column = table.row + 1, 0
            if tag != "tr":
                spans = (dict(attrs).get(name) or "" for name in ("colspan", "rowspan"))
                place = table.place(*(max(int(n), 1) if n.isdecimal() else 1 for n in spans))
                self._places.append(place)
                table.text = []
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if self._open and tag in ("table", "tr", "td", "th"):
            self._end_cell()
            if tag == "table":
                self._open.pop()

    def handle_data(self, data: str) -> None:
        if self._open and (text := self._open[-1].text) is not None and not self.cdata_elem:
            text.append(data)

    def _end_cell(self) -> None:
        if (table := self._open[-1]).text is not None:
            table.values[self._places.pop()] = " ".join("".join(table.text).split())
            table.text = None


def _xml_sheets(text: str) -> dict[str, _Cells]:
    """Excel 2003's SpreadsheetML."""
    sheets, table, percent = {}, _Cells(), set()
    xml = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    for element in elements(xml, "Style", "Row", "Worksheet"):
        own = attributes(element)
        if local(element.tag) == "Style":
            formats = [attributes(part).get("Format", "") for part in element]
            if any(name == "Percent" or is_percent(name) for name in formats):
                percent.add(own.get("ID"))
        elif local(element.tag) == "Worksheet":
            sheets[own.get("Name", "")], table = table, _Cells()
        else:
            table.row, table.column = int(own.get("Index", table.row + 2)) - 1, 0
            for cell in element:
                given = attributes(cell)
                table.column = int(given.get("Index", table.column + 1)) - 1
                place = table.place(
                    *(int(given.get(n, 0)) + 1 for n in ("MergeAcross", "MergeDown"))
                )
                data = next((part for part in cell if local(part.tag) == "Data"), None)
                if data is not None:
                    table.values[place] = _value(
                        attributes(data).get("Type"), "".join(data.itertext())
                    )
                if given.get("StyleID") in percent:
                    table.marks.percent.append(place)
                if "Formula" in given:
                    table.marks.formulas[place] = data is None
    return sheets


def _value(kind: str | None, text: str) -> object:
    if kind == "Error" or not text.strip():
        return ""
    if kind == "DateTime":
        return text.removesuffix(".000").removesuffix("T00:00:00")
    try:
        return float(text) if kind in ("Number", "Boolean") else text
    except ValueError:
        return text
