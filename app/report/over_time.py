"""The figures of a live model: its coefficients, and its calibration, against the date."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedlogit.common.formulas.design import INTERCEPT
from fedlogit.common.studies.results import CalibrationPeriod, StudyResult
from fedlogit.report import naming, printed
from fedlogit.report.content import moment
from fedlogit.report.document import Picture
from fedlogit.report.scripts import lines_in, wrapped
from fedlogit.report.svg import BLUE, GREY, ORANGE
from fedlogit.report.terms import Terms

_TERMS = 14
#: In inches: for a printed page, and for a screen that may be a telephone's.
_WIDE, _NARROW = 7, 4.4
#: Beyond this log odds ratio, a band of ratios would dwarf its line.
_LARGEST_LOG_RATIO = 5


def history(found: StudyResult, terms: Terms, *, narrow: bool = False) -> Picture | None:
    if not (found.posterior and len(versions := found.posterior.history) > 1):
        return None
    many = len(found.coefficients) > _TERMS
    caption = (
        f"{f'The first {_TERMS} terms' if many else 'Each term'} with its 95% credible band, from "
        f"{moment(versions[0].time)} to {moment(versions[-1].time)} UTC. An odds ratio is for one "
        "unit, or against the reference level, and 1 means no effect. On the log odds scale, 0 "
        "means no effect."
    )
    draw = partial(_history, found, terms, narrow)
    return Picture("history", "The coefficients over time", caption, draw)


def calibration(periods: Sequence[CalibrationPeriod], *, narrow: bool = False) -> Picture | None:
    if len(periods) < 2:
        return None
    caption = (
        f"New patients from {periods[0].start[:10]} to {periods[-1].end[:10]}, against the model "
        "from before they came. Each period has its 95% interval. Above 1, the risks were too "
        "low. One period off the line is often chance."
    )
    draw = partial(_calibration, periods, narrow)
    return Picture("drift", "Calibration over time", caption, draw)


def _as_dates(times: Sequence[str]) -> list[datetime] | None:
    """None if the times cannot make an axis, as in a fit on one machine, which takes seconds."""
    try:
        found = [datetime.fromisoformat(time[:19]) for time in times]
    except ValueError:
        return None
    return found if found == sorted(found) and found[-1] - found[0] > timedelta(minutes=5) else None


def _mark_dates(axes: Axes, most: int) -> None:
    locator = dates.AutoDateLocator(minticks=2, maxticks=most)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.xaxis.get_offset_text().set_fontsize(7.5)


def _calibration(periods: Sequence[CalibrationPeriod], narrow: bool) -> Figure:
    figure = Figure((_NARROW if narrow else _WIDE, 2.2))
    axes = figure.subplots()
    sizes = np.array([each.n for each in periods])
    ratios = [(each.observed_over_expected, each.conf_low, each.conf_high) for each in periods]
    ratio, low, high = np.array(ratios, float).T
    days = _as_dates([each.end for each in periods])
    x: Any = days or sizes.cumsum() - sizes / 2
    axes.axhline(1, linestyle="--", color=GREY, linewidth=0.8)
    axes.plot(x, ratio, "o", color=BLUE, markersize=4)
    axes.vlines(x, low, high, color=BLUE, linewidth=0.9)
    along = "End of the period (UTC)" if days else "New patients, in order of arrival"
    axes.set(xlabel=along, ylabel="Observed / expected events")
    if days:
        _mark_dates(axes, 7)
    return figure


def _history(found: StudyResult, terms: Terms, narrow: bool) -> Figure:
    """A panel for each coefficient, as their scales differ, and one for the rows included."""
    assert found.posterior is not None
    versions, shown = found.posterior.history, found.coefficients[:_TERMS]
    days = _as_dates([each.time for each in versions])
    x = np.array(days) if days else np.array([each.version for each in versions])
    across = 2 if narrow else 3
    lines = math.ceil((len(shown) + 1) / across)
    titles = ["Rows included", *(wrapped(terms.labels[row.term], 26) for row in shown)]
    tallest = (max(map(lines_in, titles[i : i + across])) for i in range(0, len(titles), across))
    figure = Figure((_NARROW if narrow else _WIDE, 1.25 * lines + 0.16 * sum(tallest) + 0.3))
    panels = [figure.add_subplot(lines, across, i + 1) for i in range(len(shown) + 1)]
    panels[0].step(x, [each.n for each in versions], where="post", color=ORANGE)
    panels[0].set_ylim(0, 1.1 * max(1, *(each.n for each in versions)))
    # Versions of another model, as before a selection, have no place in these panels.
    size = len(found.coefficients)
    same = [i for i, v in enumerate(versions) if len(v.estimates) == len(v.std_errors) == size]
    no_ratio = {INTERCEPT, *printed.parts_of_effects(terms)}
    for j, (row, axes) in enumerate(zip(shown, panels[1:], strict=True)):
        mean = np.array([versions[i].estimates[j] for i in same])
        margin = 1.96 * np.array([versions[i].std_errors[j] for i in same])
        band = np.array([mean - margin, mean, mean + margin])
        plain = row.term not in no_ratio and naming.has_intercept(found)
        is_ratio = plain and np.abs(band).max(initial=0) < _LARGEST_LOG_RATIO
        low, middle, high = np.exp(band) if is_ratio else band
        axes.fill_between(x[same], low, high, step="post", color="#cfe0ee", linewidth=0)
        axes.step(x[same], middle, where="post", color=BLUE)
        axes.set_ylabel("Odds ratio" if is_ratio else "Log odds scale", fontsize=7.5)
        bottom, top = axes.get_ylim()
        if row.term != INTERCEPT and bottom < is_ratio < top:
            axes.axhline(float(is_ratio), linestyle="--", color=GREY, linewidth=0.8)
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, fontsize=8.5)
        axes.tick_params(labelsize=7.5)
        if days:
            _mark_dates(axes, 4)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.supxlabel("Date (UTC)" if days else "Version of the model", fontsize=9)
    return figure
