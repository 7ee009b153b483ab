"""Survival curves as a journal prints them, with the numbers at risk beneath."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedlogit.common.studies.follow_up import Curves, GroupCurve, Point
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import survival
from fedlogit.report.document import Picture, sentences
from fedlogit.report.numbers import count, p_value
from fedlogit.report.scripts import wrapped
from fedlogit.report.svg import BLUE, GREY, ORANGE

_COLOURS = BLUE, ORANGE, "#2a7d4f", "#8a3f8f", "#b3262d", GREY
#: They tell the groups apart in black and white too.
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
#: With more groups than this, the bands would hide the curves.
_MOST_BANDS = 3
_COLUMNS = 7


def pictures(found: StudyResult) -> list[Picture]:
    """One of survival, or one for each competing event."""
    curves = survival.curves_in(found)
    if not any(group.curve for group in curves.groups):
        return []
    caption = sentences(
        len(curves.groups) <= _MOST_BANDS and "Shaded bands are 95% confidence intervals.",
        "Lines join the estimates at the cuts of a grid of times, so no step is one patient's."
        if curves.min_events > 1
        else "The steps are at the cuts of a grid of times.",
    )
    by = f", by {survival.grouping(found)}" * (len(curves.groups) > 1)
    titles = {kind: f"Cumulative incidence of {kind}" for kind in survival.kinds(found)}
    return [
        Picture(
            "incidence" if kind else "survival", title + by, caption, partial(_draw, found, kind)
        )
        for kind, title in (titles or {"": "Kaplan-Meier estimates of survival"}).items()
    ]


def _draw(found: StudyResult, kind: str) -> Figure:
    curves = survival.curves_in(found)
    names = [wrapped(name, 22) for name in survival.group_names(found)]
    lines = max(name.count("\n") + 1 for name in names)
    below = 0.2 * lines * len(names)
    figure = Figure(figsize=(7, 3.9 + below))
    plot, table = figure.subplots(2, sharex=True, height_ratios=[3.2, below])
    end = max(point.time for group in curves.groups for point in group.curve)
    times = _table_times(curves, end)
    style = "default" if curves.min_events > 1 else "steps-post"
    styled = zip(curves.groups, names, cycle(_COLOURS), cycle(_DASHES))
    for row, (group, name, colour, dashes) in enumerate(styled):
        x = [0, *(point.time for point in group.curve)]
        start = [float(not kind)] * 3
        y, low, high = np.array([start, *(_values(p, kind) for p in group.curve)], float).T
        plot.plot(x, y, color=colour, linestyle=dashes, drawstyle=style, label=name)
        if len(names) <= _MOST_BANDS:
            step = None if style == "default" else "post"
            plot.fill_between(x, low, high, step=step, color=colour, alpha=0.15, linewidth=0)
        for time, number in zip(times, _at_risk(group, times), strict=True):
            table.text(time, row, number, ha="center", va="center_baseline", color=colour)
    plot.set_xlim(-0.04 * end, 1.03 * end)
    plot.set_ylim(0, None if kind else 1.02)
    plot.set_xticks(times, [f"{time:,.9g}" for time in times])
    plot.tick_params(labelbottom=True)
    plot.set_xlabel(wrapped(survival.time_label(found), 70))
    plot.set_ylabel(wrapped(f"Cumulative incidence of {kind}", 40) if kind else "Survival")
    if len(names) > 1:
        title = wrapped(survival.grouping(found), 30)
        if curves.log_rank and not kind:
            p = p_value(curves.log_rank.p_value, brief=True)
            title += f" (log-rank p {'= ' * (p[0] != '<')}{p})"
        plot.legend(title=title, alignment="left", loc="best", ncols=1 + len(names) // 9)
    _style_table(table, names)
    return figure


def _values(point: Point, kind: str) -> list[float | None]:
    if not kind:
        return [point.survival, point.conf_low, point.conf_high]
    own = point.incidence[kind]
    return [own.estimate, own.conf_low, own.conf_high]


def _table_times(curves: Curves, end: float) -> list[float]:
    """Numbers at risk are known only at cuts. Those asked for come first, then the roundest."""
    longest = max(curves.groups, key=lambda group: len(group.curve))
    cuts = np.array([point.time for point in longest.curve])
    asked = [point.time for point in longest.at if point.time in cuts]
    even = MaxNLocator(_COLUMNS, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end)
    chosen = [0.0]
    for time in (*asked, *(cuts[np.abs(cuts - tick).argmin()] for tick in even if tick > 0)):
        if min(abs(time - other) for other in chosen) >= end / (2 * _COLUMNS):
            chosen.append(float(time))
    return sorted(chosen)


def _at_risk(group: GroupCurve, times: Sequence[float]) -> list[str]:
    known = {0: group.n} | {point.time: point.at_risk or 0 for point in group.curve}
    return [count(known[time]) if time in known else "\N{EN DASH}" for time in times]


def _style_table(table: Axes, names: Sequence[str]) -> None:
    table.set_title("Number at risk", loc="left", fontsize=9, fontweight="bold")
    table.set_ylim(len(names) - 0.5, -0.5)
    table.set_yticks(range(len(names)), names)
    table.tick_params(length=0, labelbottom=False)
    table.spines[:].set_visible(False)
