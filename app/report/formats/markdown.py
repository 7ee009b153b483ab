"""A document as Markdown, with GitHub's tables, and its figures as PNG files."""

import re
from collections.abc import Iterator, Sequence

from fedlogit.report import svg
from fedlogit.report.content import Table
from fedlogit.report.document import (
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
from fedlogit.report.scripts import in_order

#: What is markup anywhere, to CommonMark, GitHub or pandoc, and what would become a link.
_ANYWHERE = re.compile(r"[\\`*_\[\]<>|~$&#^@{}]|:(?=//|\w+:)|(?<=www)\.", re.IGNORECASE)
#: What starts a list, a rule or a heading's underline.
_AT_START = re.compile(r"^(\(?\w{1,9}(?=[.)](?: |$))|(?=[-+=:]))")


def escaped(text: str) -> str:
    return _ANYWHERE.sub(r"\\\g<0>", in_order(text).strip(" "))


def _line(text: str) -> str:
    return _AT_START.sub(r"\1\\", escaped(text))


def write(document: Document, folder: str) -> tuple[bytes, dict[str, bytes]]:
    """The text, and the files that it expects in `folder`."""
    parts = [f"# {escaped(document.title)}", _line(document.subtitle)]
    files: dict[str, bytes] = {}
    for block, within in walk(document.blocks):
        match block:
            case Section():
                parts += [f'<a id="{block.anchor}"></a>'] * bool(block.anchor)
                parts.append(f"{'#' * (len(within) + 2)} {escaped(block.title)}")
            case Paragraph():
                lead = f"**{escaped(block.lead)}** " * bool(block.lead)
                parts.append((lead + _line(block.text)).strip())
            case Bullets():
                parts.append("\n".join(f"- {_line(line)}" for line in block.lines))
            case Contents():
                links = (f"- [{escaped(t)}](#{to}): {escaped(on)}" for to, t, on in block.entries)
                parts.append("\n".join(links))
            case Facts():
                rows = layout.as_table(block).rows
                parts.append("\n".join(f"- **{escaped(k)}:** {escaped(v)}" for k, v in rows))
            case Table():
                parts += _table(block)
            case Picture():
                pages = svg.rendered(block, "png", document.banner)
                names = layout.figure_names(block, within, len(pages), "png")
                files |= dict(zip(names, pages, strict=True))
                for name, legend in zip(names, layout.legends(block, len(pages)), strict=True):
                    parts += [f"![{escaped(block.title)}]({folder}/{name})", _line(legend)]
    return "\n\n".join(filter(None, [*parts, f"{_line(document.footer)}\n"])).encode(), files


def _table(table: Table) -> Iterator[str]:
    def row(cells: Sequence[str]) -> str:
        return f"| {' | '.join(cells)} |"

    lines = [
        row([escaped(column.heading) for column in table.filled]),
        row(["---:" if column.numeric else ":---" for column in table.filled]),
        *(row([escaped(c).replace("\xa0", "&nbsp;") for c in cells]) for cells in table.rows),
    ]
    yield f"**{escaped(table.title)}**" * bool(table.title)
    yield "\n".join(lines)
    yield _line(table.note)
