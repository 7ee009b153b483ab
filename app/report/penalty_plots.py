"""The figures of a penalty's path. Sizes are in inches, for a page that prints 7 wide."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from fedlogit.common.studies.penalised import PenaltySummary
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.document import Picture
from fedlogit.report.scripts import wrapped
from fedlogit.report.svg import BLUE, GREY

# As many as there are colours to tell apart.
_NAMED_PATHS = 10


def pictures(found: StudyResult, penalty: PenaltySummary) -> list[Picture]:
    chosen = "The dashed line is the chosen strength."
    return [
        Picture(
            "path", "The coefficients at each strength of the penalty",
            f"A stronger penalty draws each coefficient towards zero. {chosen}",
            partial(_path, found, penalty),
        ),
        Picture(
            "held-out", "The held-out deviance at each strength of the penalty",
            f"Each bar is one standard error of the difference from the lowest point. {chosen}",
            partial(_held_out_curve, penalty),
        ),
    ]  # fmt: skip


def _by_strength(penalty: PenaltySummary, label: str, height: float) -> tuple[Figure, Axes]:
    figure = Figure((7, height))
    axes = figure.subplots()
    axes.axvline(penalty.strength, linestyle="--", color=GREY, linewidth=0.8)
    axes.set(xscale="log", xlabel="Strength of the penalty (lambda)", ylabel=label)
    axes.xaxis.set_major_formatter(lambda strength, _: f"{strength:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    return figure, axes


def _path(found: StudyResult, penalty: PenaltySummary) -> Figure:
    """The legend names the coefficients that are largest at the chosen strength."""
    figure, axes = _by_strength(penalty, "Coefficient for one SD", 3)
    strengths, scales = [point.strength for point in penalty.path], np.array(penalty.scales)
    paths = np.array([point.estimates for point in penalty.path]) * scales
    sizes = np.abs(paths[strengths.index(penalty.strength)])
    order = [j for j in np.argsort(-sizes, kind="stable") if scales[j]]
    named, others = order[:_NAMED_PATHS], order[_NAMED_PATHS:]
    if others:
        axes.plot(strengths, paths[:, others], color=GREY, linewidth=0.5)
    lines = axes.plot(strengths, paths[:, named], linewidth=1.2)
    labels = [wrapped(found.coefficients[j].label, 28) for j in named]
    figure.legend(lines, labels, loc="outside right upper")
    return figure


def _held_out_curve(penalty: PenaltySummary) -> Figure:
    figure, axes = _by_strength(penalty, "Held-out deviance", 2.2)
    points = [(each.strength, each.held_out_deviance, each.std_error) for each in penalty.path]
    strengths, means, errors = np.array(points).T
    axes.vlines(strengths, means - errors, means + errors, color=GREY, linewidth=0.8)
    axes.plot(strengths, means, "o", color=BLUE, markersize=3)
    return figure
