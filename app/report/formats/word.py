"""A document as a Word file, with Word's own headings, captions and tables."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import docx
from docx.document import Document as File
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Emu, Mm, Pt, RGBColor
from docx.text.paragraph import Paragraph as WordParagraph

from fedlogit.common.base.spelling import printable
from fedlogit.report import svg
from fedlogit.report.content import Table
from fedlogit.report.document import (
    SHORT,
    Bullets,
    Contents,
    Document,
    Facts,
    Paragraph,
    Picture,
    Section,
    walk,
)
from fedlogit.report.formats import layout
from fedlogit.report.scripts import by_direction, in_order, starts_right_to_left

_WIDTH, _TALLEST = Mm(166), Mm(220)
#: Each style's size, and the space before and after it, in points.
_STYLES = {
    "Normal": (10, 0, 6),
    "Title": (22, 0, 6),
    "Heading 1": (14, 16, 4),
    "Heading 2": (11, 10, 3),
    "Caption": (9, 6, 4),
    "Table Text": (9, 1, 1),
    "Note": (8.5, 3, 8),
}


def write(document: Document, folder: str) -> tuple[bytes, dict[str, bytes]]:
    """The figures are inside the file, so nothing goes into `folder`."""
    file = _blank(document)
    _add(file, document.title, "Title")
    _add(file, document.subtitle, "Note")
    for number, (block, within) in enumerate(walk(document.blocks)):
        match block:
            case Section():
                heading = _add(file, block.title, f"Heading {len(within) + 1}")
                heading.paragraph_format.page_break_before = block.style == "chapter" or None
                if block.anchor:
                    name = _bookmark(block.anchor)
                    _child(heading._p, "bookmarkStart", id=number, name=name)
                    _child(heading._p, "bookmarkEnd", id=number)
            case Paragraph():
                _paragraph(file, block)
            case Bullets():
                for line in block.lines:
                    _add(file, line, "List Bullet")
            case Contents():
                for anchor, title, about in block.entries:
                    entry = _add(file, "", "Table Text")
                    run = entry.add_run(printable(title))
                    run.bold = True
                    _child(entry._p, "hyperlink", anchor=_bookmark(anchor)).append(run._r)
                    _write(entry, f": {about}")
            case Facts():
                _table(file, layout.as_table(block), [0.24, 0.76])
            case Table():
                _table(file, block, layout.shares(block.filled))
            case Picture():
                _picture(file, block, document.banner)
    _add(file, document.footer, "Note")
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue(), {}


def _blank(document: Document) -> File:
    file = docx.Document()
    about = file.core_properties
    about.title, about.author, about.comments = printable(document.title)[:255], "", ""
    about.created = about.modified = datetime.now(UTC)
    page = file.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(22)
    for name, (size, before, after) in _STYLES.items():
        if name not in file.styles:
            file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = file.styles["Normal"]
        style = file.styles[name]
        style.font.size, style.font.color.rgb = Pt(size), RGBColor(0, 0, 0)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    # Every word processor has this font, or one of the same widths, which the columns assume.
    file.styles["Normal"].font.name = "Arial"
    file.styles["Caption"].font.bold = file.styles["Caption"].font.cs_bold = False
    page.header.paragraphs[0].add_run(document.banner).bold = True
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    _child(footer._p, "fldSimple", instr="PAGE").append(footer.add_run("1")._r)
    return file


def _child(parent: Any, tag: str, **attributes: object) -> Any:
    """For the few things that python-docx has no method for."""
    child = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(v) for key, v in attributes.items()})
    parent.append(child)
    return child


def _bookmark(anchor: str) -> str:
    return anchor.replace("-", "_")


def _write(paragraph: WordParagraph, text: str, *, bold: bool = False) -> None:
    """Word takes the direction of text from its run, and not from its letters."""
    for piece, turned in by_direction(in_order(text)):
        run = paragraph.add_run(piece)
        if bold:
            run.bold = run.font.cs_bold = True
        if turned:
            run.font.rtl = True


def _add(file: File, text: str, style: str) -> WordParagraph:
    paragraph = file.add_paragraph()
    _set_style(paragraph, style)
    _write(paragraph, text)
    return paragraph


def _set_style(paragraph: WordParagraph, name: str) -> None:
    """By its id, since python-docx searches all the styles for a name, which is slow."""
    paragraph._p.style = name.replace(" ", "")


def _paragraph(file: File, block: Paragraph) -> None:
    paragraph = _add(file, "", "Note" if block.style == "note" else "Normal")
    if block.style == "verbatim" and starts_right_to_left(block.text):
        _child(paragraph._p.get_or_add_pPr(), "bidi")
        paragraph.add_run(printable(block.text)).font.rtl = True
        return
    _write(paragraph, f"{block.lead} " * bool(block.lead), bold=True)
    _write(paragraph, block.text)


def _picture(file: File, picture: Picture, banner: str) -> None:
    pages = svg.rendered(picture, "png", banner)
    for png, legend in zip(pages, layout.legends(picture, len(pages)), strict=True):
        holder = file.add_paragraph()
        holder.alignment, holder.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
        shape = holder.add_run().add_picture(io.BytesIO(png))
        scale = min(1, _WIDTH / shape.width, _TALLEST / shape.height)
        shape.width, shape.height = Emu(int(shape.width * scale)), Emu(int(shape.height * scale))
        shape._inline.docPr.set("descr", printable(picture.title))
        shape._inline.attrib.update({"distL": "0", "distR": "0"})
        _add(file, legend, "Caption").paragraph_format.keep_together = True


def _table(file: File, table: Table, shares: Sequence[float]) -> None:
    """With rules above, below and under the headings only, as journals set tables."""
    if table.title:
        caption = _add(file, "", "Caption")
        caption.paragraph_format.keep_with_next = True
        _write(caption, table.title, bold=True)
    columns = table.filled
    headings = tuple(column.heading for column in columns)
    rows = [headings] * any(headings) + table.rows
    made = file.add_table(0, len(columns))
    made.autofit = False
    for column, share in zip(made.columns, shares, strict=True):
        column.width = Emu(int(_WIDTH * share))
    for i, texts in enumerate(rows):
        row, is_head, is_last = made.add_row(), any(headings) and not i, i == len(rows) - 1
        for setting in ["cantSplit"] + ["tblHeader"] * is_head:
            _child(row._tr.get_or_add_trPr(), setting)
        # Word keeps a table on one page if each of its rows is kept with the next.
        keep = bool(table.note) if is_last else is_head or len(table.rows) <= SHORT
        for cell, column, given in zip(row.cells, columns, texts, strict=True):
            if sides := ["top"] * (not i) + ["bottom"] * (is_head or is_last):
                borders = _child(cell._tc.get_or_add_tcPr(), "tcBorders")
                for side in sides:
                    _child(borders, side, val="single", sz=4, color="000000")
            paragraph, (text, indented) = cell.paragraphs[0], layout.unindented(given)
            _set_style(paragraph, "Table Text")
            if keep:
                paragraph.paragraph_format.keep_with_next = True
            if indented:
                paragraph.paragraph_format.left_indent = Mm(3)
            if column.numeric:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            _write(paragraph, text, bold=is_head)
    # Even without a note, this keeps two tables from joining into one.
    _add(file, table.note, "Note" if table.note else "Table Text")
