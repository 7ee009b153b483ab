"""The figures of curved and interacting predictors, with 95% bands."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from fedlogit.common.base.schema import Floats
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import content, inference
from fedlogit.report.contrasts import Patient
from fedlogit.report.document import Picture
from fedlogit.report.forest import WIDEST, bounds, ratio_ticks
from fedlogit.report.predictors import Amount
from fedlogit.report.scripts import lines_in, wrapped
from fedlogit.report.svg import BLUE, GREY, ORANGE
from fedlogit.report.terms import Terms, describe
from fedlogit.report.wording import Wording, amount

#: The dashes tell them apart on a black and white printer.
_LINES = [(BLUE, "-"), (ORANGE, "--"), ("#2e7d4f", "-."), ("#7a3e9d", ":")]
_POINTS = 61


def curves(found: StudyResult, terms: Terms) -> list[Picture]:
    """A predictor with more strata than one figure can tell apart gets several."""
    drawn = []
    for each in terms.predictors:
        if isinstance(each, Amount) and (terms.modifiers(each) or not each.slope) and each.span:
            strata = terms.strata(each)
            for start in range(0, len(strata), len(_LINES)):
                some = strata[start : start + len(_LINES)]
                drawn += [_picture(found, terms, each, some, level) for level in terms.outcomes]
    return drawn


def band(
    terms: Terms, predictor: Amount, others: Patient, values: Floats, outcome: str | None = None
) -> Floats:
    """Estimates, lower and upper bounds, against a patient with every reference value."""
    base = terms.row({each: each.reference for each in (predictor, *others)})
    changes = (terms.row({**others, predictor: x}) - base for x in values)
    rows = (terms.fit.of(terms.for_outcome(change, outcome)) for change in changes)
    return np.array([(row.estimate, *bounds(row)) for row in rows if row]).T


def _picture(
    found: StudyResult,
    terms: Terms,
    predictor: Amount,
    strata: list[tuple[str, Patient]],
    outcome: str | None,
) -> Picture:
    against = describe({each: each.reference for each in (predictor, *strata[0][1])})
    measure = (inference.ratio_name(found) or "difference").capitalize()
    measure += f" of {terms.against(outcome)}" if outcome else ""
    caption = f"{measure} against a patient whose {against}"
    caption += f", with its {content.interval_name(found)}." if found.covariance else "."
    if knots := predictor.knots:
        caption += f" The spline's knots are at {', '.join(map(amount, knots))}."
    draw = partial(_curve, found, terms, predictor, strata, outcome)
    return Picture("curve", f"Curve of {predictor.label}", caption, draw)


def _curve(
    found: StudyResult,
    terms: Terms,
    predictor: Amount,
    strata: list[tuple[str, Patient]],
    outcome: str | None,
) -> Figure:
    assert predictor.span
    grid = np.union1d(np.linspace(*predictor.span, _POINTS), [predictor.reference])
    labels = [wrapped(where, 42) for where, others in strata if others]
    label = wrapped(Wording(found.variables).with_unit(predictor.variable), 38)
    figure = Figure((3.4, 2.55 + 0.17 * sum(map(lines_in, [label, *labels]))))
    axes = figure.subplots()
    axes.axhline(0, color=GREY, linewidth=0.8)
    lines = []
    for (_, others), (colour, dashes) in zip(strata, _LINES, strict=False):
        estimate, low, high = band(terms, predictor, others, grid, outcome)
        axes.fill_between(grid, low, high, color=colour, alpha=0.15, linewidth=0)
        lines += axes.plot(grid, estimate, color=colour, linestyle=dashes)
    if labels:
        figure.legend(lines, labels, loc="outside lower center", fontsize=8)
    ratio = inference.ratio_name(found)
    if ratio:
        _as_ratios(axes)
    measure = (ratio or "difference").capitalize()
    axes.set(xlim=predictor.span, xlabel=label, ylabel=measure)
    axes.locator_params(axis="x", nbins=6)
    return figure


def _as_ratios(axes: Axes) -> None:
    low, high = np.clip(axes.get_ylim(), -WIDEST, WIDEST)
    axes.set_yticks(*zip(*ratio_ticks(low, high), strict=True))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(low, high)
