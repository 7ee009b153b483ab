"""What the formats with fixed pages share: the widths of columns, and the names of files."""

import re
from collections.abc import Sequence

from fedlogit.report.content import INDENT, Column, Table
from fedlogit.report.document import Facts, Picture, Section
from fedlogit.report.scripts import width

#: About how many characters of a table's type fit across a page, and a cell's padding in them.
_PAGE, _PADDING = 97, 3


def shares(columns: Sequence[Column]) -> list[float]:
    """Each column's share of the page. Words give way first, so that numbers stay on one line."""
    words, numbers, whole = [], [], []
    for column in columns:
        longest = max(map(width, column.cells), default=0)
        pieces = (piece for text in (column.heading, *column.cells) for piece in text.split(" "))
        words.append(min(max(map(width, pieces)), 20) + _PADDING + 1)
        numbers.append(max(words[-1], min(longest, 30 if column.numeric else 18) + _PADDING))
        whole.append(max(numbers[-1], longest + _PADDING, min(width(column.heading), 30) + 4))
    least, most = (numbers, whole) if sum(numbers) <= _PAGE else (words, numbers)
    slack = sum(most) - sum(least)
    given = min(max((_PAGE - sum(least)) / slack, 0), 1) if slack else 0
    widths = [low + given * (high - low) for low, high in zip(least, most, strict=True)]
    return [each / sum(widths) for each in widths]


def unindented(cell: str) -> tuple[str, bool]:
    """The cell's text, and whether it stands under a heading."""
    return cell.removeprefix(INDENT), cell.startswith(INDENT)


def as_table(facts: Facts) -> Table:
    """With no headings. A value's meaning follows it."""
    values = [
        f"{text}. {facts.meanings[label]}" if label in facts.meanings else text
        for label, text in facts.lines
    ]
    labels = [label for label, _ in facts.lines]
    return Table([Column("", labels, numeric=False), Column("", values, numeric=False)])


def file_stem(kind: str, number: int, within: Sequence[Section], name: str = "") -> str:
    """Such as `figure-03-primary-forest`. It is safe in a path, in LaTeX and in a link."""
    words = [kind, f"{number:02}", *(section.name for section in within), name]
    return re.sub(r"[^A-Za-z0-9]+", "-", "-".join(words)).strip("-")


def figure_names(picture: Picture, within: Sequence[Section], pages: int, kind: str) -> list[str]:
    stem = file_stem("figure", picture.number, within, picture.name)
    return [f"{stem}{f'-{i + 1}' * (pages > 1)}.{kind}" for i in range(pages)]


def legends(picture: Picture, pages: int) -> list[str]:
    return [picture.legend, *[f"Figure {picture.number}, continued."] * (pages - 1)]
