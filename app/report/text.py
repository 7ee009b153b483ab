"""A result in the terminal, laid out like R's summary of a glm."""

import textwrap
from collections.abc import Sequence

from fedlogit.common.base.spelling import printable
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import (
    comparisons,
    content,
    cox,
    imputation,
    penalty,
    performance,
    printed,
    subgroups,
    survival,
    table_one,
    treatment_effect,
)
from fedlogit.report.scripts import width

_WIDTH = 100
#: A longer name gets a line of its own, so that it does not push every row out of the window.
_LONGEST_NAME = 40


def summary(found: StudyResult, *, warnings: bool) -> str:
    if found.effect:
        heading = _wrapped(f"{treatment_effect.title(found)}. {treatment_effect.kind(found)}.")
        tables = map(_table, [table_one.flow(found), *treatment_effect.tables(found)])
        blocks = [heading + _pairs(treatment_effect.facts(found)), *tables]
        blocks.append(_wrapped(treatment_effect.assumption(found)))
        return _joined(blocks, found.warnings if warnings else ())
    if found.curves:
        opening = [survival.heading(found), *_pairs(survival.facts(found))]
        own = table_one.flow(found), survival.by_group(found), survival.at_times(found)
        return _joined([opening, *map(_table, own)], found.warnings if warnings else ())
    blocks = [
        [content.heading(found), *_pairs(content.facts(found))],
        _table(table_one.flow(found)),
        _table(content.selection(found)),
        _table(penalty.path(found)),
        *map(_table, printed.estimates(found)),
        _table(comparisons.contrasts(found, found.contrasts)),
        _table(subgroups.table(found)),
        _table(cox.hazard_tests(found)),
        _table(cox.by_period(found)),
        _table(imputation.table(found)),
        _table(content.comparison(found)),
        _pairs(content.fit_statistics(found)),
        _table(content.freshness(found)),
        _table(content.calibration_over_time(found, last=6)),
        _pairs(cox.validation(found) or performance.performance(found)),
        _table(content.decision_curve(found)),
        _pairs(performance.cross_validation(found)),
    ]
    return _joined(blocks, found.warnings if warnings else ())


def description(found: StudyResult, *, warnings: bool) -> str:
    blocks = [_table(table_one.flow(found)), _table(table_one.table_one(found))]
    return _joined(blocks, found.warnings if warnings else ())


def tables(given: Sequence[content.Table], warnings: Sequence[str]) -> str:
    return _joined(list(map(_table, given)), warnings)


def _joined(blocks: Sequence[list[str]], warnings: Sequence[str]) -> str:
    said = [f"Warning: {printable(warning)}" for warning in warnings]
    return "\n\n".join("\n".join(block) for block in (*blocks, said) if block)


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
    indent = max((len(label) for label, _ in pairs), default=0) + 2
    return [line for label, text in pairs for line in _wrapped(text, f"{label}:".ljust(indent))]


def _table(table: content.Table | None) -> list[str]:
    if table is None or not table.filled:
        return []
    first, *rest = table.filled
    names = list(map(printable, first.cells))
    above = [name if width(name) > _LONGEST_NAME else "" for name in names]
    beside = ["" if long else name for long, name in zip(above, names, strict=True)]
    columns = map(_column, [first._replace(cells=beside), *rest])
    rows: list[str] = []
    for long, *cells in zip(["", *above], *columns, strict=True):
        rows += filter(None, [long, "  ".join(cells).rstrip()])
    return [*_wrapped(table.title), *rows, *_wrapped(table.note)]


def _column(column: content.Column) -> list[str]:
    cells = list(map(printable, column.cells))
    if column.numeric and not any(" to " in cell for cell in cells):
        # Decimal points go under one another.
        after = [len(cell) - cell.find(".") if "." in cell else 0 for cell in cells]
        if all(count or not cell for cell, count in zip(cells, after, strict=True)):
            cells = [cell + " " * (max(after) - n) for cell, n in zip(cells, after, strict=True)]
    cells.insert(0, column.heading)
    widths = list(map(width, cells))
    gaps = [" " * (max(widths) - each) for each in widths]
    return [g + c if column.numeric else c + g for c, g in zip(cells, gaps, strict=True)]
