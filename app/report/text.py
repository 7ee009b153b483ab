"""A result in the terminal, laid out like R's summary of a glm."""

import textwrap
import unicodedata
from collections.abc import Sequence

from fedlogit.common.results import Findings
from fedlogit.common.spelling import printable
from fedlogit.report import content
from fedlogit.report.terms import Terms

_WIDTH = 100


def summary(found: Findings, *, warnings: bool) -> str:
    terms = Terms(found)
    blocks = [
        [content.heading(found), *_pairs(content.facts(found, terms))],
        _table(content.selection(found)),
        _table(content.coefficients(found)),
        _table(content.comparison(found)),
        _pairs(content.fit_statistics(found, terms)),
        _table(content.freshness(found)),
        _pairs(content.performance(found)),
        [f"Warning: {printable(warning)}" for warning in found.warnings if warnings],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _wrapped(text: str, label: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _pairs(pairs: Sequence[tuple[str, str]]) -> list[str]:
    width = max((len(label) for label, _ in pairs), default=0) + 2
    return [line for label, text in pairs for line in _wrapped(text, f"{label}:".ljust(width))]


def _table(table: content.Table | None) -> list[str]:
    if table is None:
        return []
    columns = [_column(column) for column in table.filled]
    rows = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    return [*_wrapped(table.title), *rows, *_wrapped(table.note)]


def _column(column: content.Column) -> list[str]:
    cells = list(map(printable, column.cells))
    if column.numeric and not any(" to " in cell for cell in cells):
        # Decimal points go under one another.
        after = [len(cell) - cell.find(".") if "." in cell else 0 for cell in cells]
        if all(count or not cell for cell, count in zip(cells, after, strict=True)):
            cells = [cell + " " * (max(after) - n) for cell, n in zip(cells, after, strict=True)]
    cells.insert(0, column.heading)
    widths = list(map(_width, cells))
    gaps = [" " * (max(widths) - width) for width in widths]
    return [g + c if column.numeric else c + g for c, g in zip(cells, gaps, strict=True)]


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)
