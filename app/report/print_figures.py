"""The forest plot and the flow chart as drawings. In HTML both are made of text instead."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedlogit.report.flow import Box
from fedlogit.report.forest import Forest, Mark, Row
from fedlogit.report.scripts import lines_in, wrapped
from fedlogit.report.svg import BLUE, GREY, ORANGE

#: In inches: the figure's width, the height of a line of text, and the space around a row.
_WIDTH, _LINE, _GAP = 6.5, 0.15, 0.08
#: A taller forest plot goes on in another figure, so that each fits a page with its caption.
_TALLEST = 7.2
#: Where the forest plot itself starts and ends, in inches from the left.
_LEFT, _RIGHT = 4.15, 5.95


class _Line(NamedTuple):
    label: str
    #: None for a heading.
    row: Row | None

    @property
    def height(self) -> float:
        return _LINE * lines_in(self.label) + _GAP * (1 + bool(self.row and self.row.other))


def canvas(height: float) -> tuple[Figure, Axes]:
    """Its units are inches, from the top left."""
    figure = Figure((_WIDTH, height))
    figure.set_layout_engine("none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, _WIDTH), ylim=(height, 0))
    axes.set_axis_off()
    return figure, axes


def forest_plot(forest: Forest, measure: str, interval_name: str) -> list[Figure]:
    return [_forest_page(forest, lines, measure, interval_name) for lines in _pages(forest.rows)]


def _pages(rows: Sequence[Row]) -> Iterator[list[_Line]]:
    """A heading is repeated where its rows go on to another page."""
    lines: list[_Line] = []
    heading = ""
    for row in rows:
        if sum(line.height for line in lines) > _TALLEST:
            yield lines
            lines, heading = [], ""
        if row.heading not in ("", heading):
            lines.append(_Line(wrapped(row.heading, 56), None))
        heading = row.heading
        label = ", ".join(filter(None, (row.label, row.per)))
        lines.append(_Line(wrapped(label, 30 if heading else 32), row))
    yield lines


def _forest_page(forest: Forest, lines: list[_Line], measure: str, interval_name: str) -> Figure:
    has_intervals = any(row.interval for row in forest.rows)
    title = wrapped(f"{measure} ({interval_name})" if has_intervals else measure, 24)
    top = _LINE * lines_in(title) + 2 * _GAP
    bottom = top + sum(line.height for line in lines) + _GAP
    figure, axes = canvas(bottom + 0.42)

    def write(x: float, y: float, text: str, align: str, weight: str = "normal") -> None:
        axes.text(x, y, text, ha=align, va="center", size=8, weight=weight)

    write(0.03, top / 2, "Predictor", "left", "bold")
    write(_LEFT - 0.05, top / 2, title, "right", "bold")
    write(_WIDTH - 0.03, top / 2, "p" * any(row.p for row in forest.rows), "right", "bold")
    axes.hlines([top - _GAP / 2, bottom], [0, _LEFT], [_WIDTH, _RIGHT], "black", linewidth=0.6)
    axes.vlines(_across(forest.no_effect), top, bottom, GREY, linewidth=0.8)
    for place, text in forest.ticks:
        axes.vlines(_across(place), bottom, bottom + 0.04, "black", linewidth=0.6)
        axes.text(_across(place), bottom + 0.13, text, ha="center", va="center", size=7)
    write(_across(50), bottom + 0.3, measure + ", log scale" * forest.ratios, "center")
    for line in lines:
        y, row = top + line.height / 2, line.row
        top += line.height
        write(0.18 if row and row.heading else 0.03, y, line.label, "left")
        if row:
            value = f"{row.value} ({row.interval})" if row.interval else row.value
            # A very long value takes smaller type, so that it stays clear of the label.
            size = min(8, 8 * 28 / max(len(value), 1))
            axes.text(_LEFT - 0.05, y, value, ha="right", va="center", size=size)
            write(_WIDTH - 0.03, y, row.p, "right")
            _interval(axes, row.mark, y - 0.05 * bool(row.other), BLUE, "s")
            if row.other:
                _interval(axes, row.other, y + 0.05, ORANGE, "o")
    return figure


def _across(percent: float) -> float:
    return _LEFT + percent / 100 * (_RIGHT - _LEFT)


def _interval(axes: Axes, mark: Mark, y: float, colour: str, shape: str) -> None:
    axes.plot([_across(mark.low), _across(mark.high)], [y, y], color=colour, linewidth=1.2)
    ends = (mark.low, "<" * mark.runs_off_left), (mark.high, ">" * mark.runs_off_right)
    for place, marker in (mark.point, shape), *ends:
        if place is not None and marker:
            axes.plot(_across(place), y, marker, color=colour, markersize=4)


def flow_chart(boxes: Sequence[Box], outcomes: Sequence[tuple[str, str]]) -> Figure:
    figure, axes = canvas(1)
    middle, y = 1.7, 0.03

    def box(left: float, top: float, across: float, parts: Sequence[str]) -> float:
        """Gives its bottom. About 13 characters fit an inch."""
        text = "\n".join(wrapped(part, int(13 * across) - 1) for part in parts)
        bottom = top + _LINE * lines_in(text) + 1.5 * _GAP
        xs, ys = [left, left + across, left + across, left], [top, top, bottom, bottom]
        axes.fill(xs, ys, fill=False, edgecolor=GREY, linewidth=0.8)
        axes.text(left + across / 2, (top + bottom) / 2, text, ha="center", va="center", size=8)
        return bottom

    def line(xs: Sequence[float], ys: Sequence[float]) -> None:
        axes.plot(xs, ys, color=GREY, linewidth=0.8)

    def arrow(x: float, start: float, end: float) -> float:
        line([x, x], [start, end])
        axes.plot(x, end - 0.035, "v", color=GREY, markersize=4)
        return end

    for i, step in enumerate(boxes):
        if i and step.left_out:
            bottom = box(3.6, y + 0.04, 2.85, step.left_out)
            line([middle, 3.6], [(y + bottom) / 2] * 2)
            y = arrow(middle, y, bottom + 0.04)
        elif i:
            y = arrow(middle, y, y + 0.2)
        y = box(0.05, y, 2 * middle - 0.1, [step.step, step.n])
    if outcomes:
        each = (2 * middle if len(outcomes) < 3 else _WIDTH) / len(outcomes)
        centres = [each * (i + 0.5) for i in range(len(outcomes))]
        line([middle, middle], [y, y + 0.1])
        line([min(centres[0], middle), max(centres[-1], middle)], [y + 0.1] * 2)
        y = max(
            box(x - each / 2 + 0.05, arrow(x, y + 0.1, y + 0.27), max(each - 0.1, 0.3), outcome)
            for x, outcome in zip(centres, outcomes, strict=True)
        )
    figure.set_figheight(y + 0.03)
    axes.set_ylim(y + 0.03, 0)
    return figure
