"""The forest plot of a subgroup analysis, and its section of a report."""

import math
from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from fedlogit.common.studies.results import StudyResult
from fedlogit.report import forest, inference, subgroups
from fedlogit.report.analysis import Analysis
from fedlogit.report.content import INDENT
from fedlogit.report.document import Paragraph, Picture, Section
from fedlogit.report.print_figures import canvas
from fedlogit.report.scripts import lines_in, wrapped
from fedlogit.report.subgroups import Line
from fedlogit.report.svg import BLUE, GREY

#: In inches: a line of text, the space around a row, and the most that the rows of a page take.
_LINE, _GAP, _TALLEST = 0.14, 0.06, 7.0
#: In inches from the left: the middle of each arm's counts, the ends of the axis, and the text.
_ARMS, _LEFT, _RIGHT, _VALUE, _END = (2.55, 1.75), 3.05, 4.55, 4.62, 6.47


def section(analysis: Analysis) -> Section | None:
    if not (found := analysis.found).subgroups:
        return None
    lesson = (
        "The test of interaction, and not a comparison of the levels' own intervals, says whether "
        "the effect differs between levels. Among several variables, one small p can be chance."
    )
    other, treated = subgroups.arm_names(found)
    caption = (
        f"{subgroups.measure(found)}s of {treated} against {other}, with 95% intervals. The "
        f"dashed line is the overall estimate. {subgroups.note(found)}"
    )
    picture = Picture("subgroups", "Subgroups", caption, lambda: pages(found))
    return Section(
        "Subgroups", [Paragraph(analysis.lesson(lesson)), picture, subgroups.table(found)]
    )


def pages(found: StudyResult) -> list[Figure]:
    rows = subgroups.lines(found)
    return [_page(found, rows, own) for own in _by_page(rows)]


def _label(row: Line) -> str:
    """A heading has the columns of counts to run into."""
    if row.label.startswith(INDENT):
        return wrapped(row.label.removeprefix(INDENT), 19)
    return wrapped(row.label, 44)


def _height(row: Line) -> float:
    return _LINE * lines_in(_label(row)) + _GAP * (1 if row.label.startswith(INDENT) else 2)


def _by_page(rows: Sequence[Line]) -> Iterator[list[Line]]:
    """A variable's levels stay together."""
    starts = [i for i, row in enumerate(rows) if not row.label.startswith(INDENT)]
    page: list[Line] = []
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=True):
        if page and end - start > 1 and sum(map(_height, [*page, *rows[start:end]])) > _TALLEST:
            yield page
            page = []
        page += rows[start:end]
    yield page


def _page(found: StudyResult, rows: Sequence[Line], own: Sequence[Line]) -> Figure:
    """All the `rows` set the axis, so that it is the same on every page."""
    ratios, measure = bool(inference.ratio_name(found)), subgroups.measure(found)
    effects = [row.effect for row in rows if row.effect]
    low, high = forest.limits(effects, forest.WIDEST if ratios else math.inf)

    def across(value: float) -> float:
        share = (min(max(value, low), high) - low) / (high - low)
        return _LEFT + (0.04 + 0.92 * share) * (_RIGHT - _LEFT)

    arms = [wrapped(name, 11) for name in subgroups.arm_names(found)]
    top = _LINE * (1 + max(map(lines_in, arms))) + 2 * _GAP
    bottom = top + sum(map(_height, own)) + _GAP
    figure, axes = canvas(bottom + 0.42)

    def write(x: float, y: float, text: str, align: str, weight: str = "normal") -> None:
        size = min(7.5, 7.5 * 25 / max(len(text), 1)) if x == _VALUE else 7.5
        axes.text(x, y, text, ha=align, va="center", size=size, weight=weight)

    write(0.03, top / 2, "Subgroup", "left", "bold")
    for x, name in zip(_ARMS, arms, strict=True):
        write(x, (top - _LINE) / 2, name, "center", "bold")
    write(sum(_ARMS) / 2, top - _LINE, subgroups.cells(found), "center")
    write(_VALUE, top / 2, f"{measure}\n(95% CI)", "left", "bold")
    write(_END, top / 2, "p for\ninteraction", "right", "bold")
    axes.hlines([top - _GAP / 2, bottom], [0, _LEFT], [_END, _RIGHT], "black", linewidth=0.6)
    axes.vlines(across(0), top, bottom, GREY, linewidth=0.8)
    overall = None if rows[-1].label.startswith(INDENT) else rows[-1].effect
    if overall:
        axes.vlines(across(overall.estimate), top, bottom, BLUE, "dashed", linewidth=0.6)
    for at, text in (forest.ratio_ticks if ratios else forest.even_ticks)(low, high):
        axes.vlines(across(at), bottom, bottom + 0.04, "black", linewidth=0.6)
        axes.text(across(at), bottom + 0.13, text, ha="center", va="center", size=6.5)
    write((_LEFT + _RIGHT) / 2, bottom + 0.3, measure + ", log scale" * ratios, "center")
    for row in own:
        y, is_level = top + _height(row) / 2, row.label.startswith(INDENT)
        top += _height(row)
        write(0.03 + 0.12 * is_level, y, _label(row), "left", "normal" if is_level else "bold")
        for x, text in zip(_ARMS, row.arms, strict=True):
            write(x, y, text, "center")
        write(_VALUE, y, row.value, "left")
        write(_END, y, row.interaction, "right")
        if effect := row.effect:
            left, right = forest.bounds(effect)
            axes.plot([across(left), across(right)], [y, y], color=BLUE, linewidth=1.2)
            point = ("s" if is_level else "D") * (low <= effect.estimate <= high)
            marks = (
                (effect.estimate, point),
                (left, "<" * (left < low)),
                (right, ">" * (right > high)),
            )
            for at, marker in marks:
                if marker:
                    axes.plot(across(at), y, marker, color=BLUE, markersize=4)
    return figure
