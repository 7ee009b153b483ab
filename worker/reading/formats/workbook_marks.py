"""What calamine does not tell of a workbook's cells: their formats and their formulas.

Each function takes a workbook, and gives a function of a sheet's name.
"""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fedlogit.worker.reading.formats import limits
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.sheet import Marks

MarksOf = Callable[[str], Marks]
_BUILT_IN_PERCENT = ("9", "10")
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""")
_SHARED_CELL = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_SUMMARY = re.compile(
    r"=?(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|COUNTA?|MIN|MAX|STDEV[.PS]*)\((?:\d+,)?([A-Z]+)\d+:\1\d+\)"
)


def is_percent(number_format: str) -> bool:
    """A quoted or escaped sign is only printed, and multiplies nothing."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format)


def local(name: str) -> str:
    """Without its namespace, of which each format has several."""
    return name.rpartition("}")[2]


def attributes(element: Element) -> dict[str, str]:
    return {local(name): value for name, value in element.attrib.items()}


def elements(xml: bytes, *names: str) -> Iterator[Element]:
    """Each is emptied afterwards, so that a large sheet is never held as a tree."""
    if b"<!ENTITY" in xml:
        raise ValueError("it defines XML entities, which no spreadsheet does")
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if local(element.tag) in names:
            yield element
            element.clear()


def of_xlsx(archive: zipfile.ZipFile, content: Content) -> MarksOf:
    paths = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def part(path: str) -> bytes:
        return archive.read(paths[path.lower()]) if path.lower() in paths else b"<none/>"

    links = elements(part("xl/_rels/workbook.xml.rels"), "Relationship")
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    book = part("xl/workbook.xml")
    sheets = {
        a["name"]: targets.get(a.get("id"), "") for a in map(attributes, elements(book, "sheet"))
    }
    stale = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", book))
    percent = _percent_styles(part("xl/styles.xml"))
    lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si[\s>/]", part("xl/sharedStrings.xml"))]

    def marks_of(name: str) -> Marks:
        target = sheets.get(name, "")
        xml = part(target[1:] if target.startswith("/") else f"xl/{target.removeprefix('xl/')}")
        _check_size(xml, lengths[1:], content)
        marks = Marks(stale=stale)
        if percent or _FORMULA.search(xml):
            _mark_cells(xml, percent, marks)
        return marks

    return marks_of


def _percent_styles(styles: bytes) -> set[str]:
    formats, used = dict.fromkeys(_BUILT_IN_PERCENT, "%"), []
    for element in elements(styles, "numFmts", "cellXfs"):
        if local(element.tag) == "numFmts":
            formats |= {e.get("numFmtId", ""): e.get("formatCode", "") for e in element}
        else:
            used = [style.get("numFmtId", "") for style in element]
    return {str(i) for i, number in enumerate(used) if is_percent(formats.get(number, ""))}


def _check_size(xml: bytes, lengths: list[int], content: Content) -> None:
    columns, height, filled = set(), 0, 0
    for filled, cell in enumerate(_FILLED_CELL.finditer(xml), 1):  # noqa: B007
        columns.add(cell[1])
        height = max(height, int(cell[2]))
    width = max((_column(letters.decode()) + 1 for letters in columns), default=0)
    limits.check_extent(content.title, height, width, filled)
    # Each use of a shared string is a copy of it.
    if max(lengths, default=0) * len(xml) // 20 > limits.FREE_BYTES:
        copies = sum(lengths[int(cell[1])] for cell in _SHARED_CELL.finditer(xml))
        limits.check_expansion(content.title, copies, content.file_size)


def _column(letters: str) -> int:
    return sum((ord(c) - 64) * 26**i for i, c in enumerate(reversed(letters.upper()))) - 1


def _mark_cells(xml: bytes, percent: set[str], marks: Marks) -> None:
    row = -1
    for line in elements(xml, "row"):
        row, column = int(line.get("r", row + 2)) - 1, -1
        for cell in line:
            letters = cell.get("r", "").rstrip("0123456789")
            column = _column(letters) if letters else column + 1
            if cell.get("s", "0") in percent:
                marks.percent.append((row, column))
            if len(cell) and local(cell[0].tag) == "f":
                result = any(part.text or len(part) for part in cell[1:])
                marks.formulas[row, column] = not result and cell.get("t") != "str"
                summary = _SUMMARY.fullmatch((cell[0].text or "").replace("$", ""))
                if summary and _column(summary[1]) == column:
                    marks.summaries.add(row)


def of_ods(archive: zipfile.ZipFile, content: Content) -> MarksOf:
    sheets, marks = {}, Marks()
    row = height = width = written = 0
    for element in elements(archive.read("content.xml"), "table", "table-row"):
        own = attributes(element)
        if local(element.tag) == "table":
            sheets[own.get("name")], marks = marks, Marks()
            row = height = width = 0
            continue
        rows, column = range(row, row + int(own.get("number-rows-repeated", 1))), 0
        for cell in map(attributes, element):
            columns = range(column, column + int(cell.get("number-columns-repeated", 1)))
            if "value-type" in cell or "formula" in cell:
                height, width, written = rows.stop, max(width, columns.stop), written + 1
                limits.check_extent(content.title, height, width, written)
                places = ((r, c) for r in rows for c in columns)
                if "value-type" not in cell:
                    marks.formulas |= dict.fromkeys(places, "string-value" not in cell)
                elif cell["value-type"] == "percentage":
                    marks.percent += places
            if (span := int(cell.get("number-rows-spanned", 1))) > 1:
                marks.merged[row, column] = row + span - 1
            column = columns.stop
        row = rows.stop
    return lambda name: sheets.get(name, Marks())


def of_xls(data: bytes) -> MarksOf:
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, on_demand=True, logfile=io.StringIO()
        )
    except Exception:  # calamine has opened it, and reads some files that xlrd does not.
        return lambda name: Marks()
    formats = {key: entry.format_str or "" for key, entry in book.format_map.items()}
    percent = {i for i, xf in enumerate(book.xf_list) if is_percent(formats.get(xf.format_key, ""))}

    def marks_of(name: str) -> Marks:
        if not percent or name not in book.sheet_names():
            return Marks()
        sheet = book.sheet_by_name(name)
        cells = ((row, column) for row in range(sheet.nrows) for column in range(sheet.ncols))
        return Marks(percent=[cell for cell in cells if sheet.cell_xf_index(*cell) in percent])

    return marks_of
