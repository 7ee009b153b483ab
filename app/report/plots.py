"""The report's figures. Sizes are in inches, for a page that prints 7 wide."""

import math
import textwrap

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedlogit.common.studies.results import CalibrationPeriod, Decision, Evaluation, StudyResult
from fedlogit.report.content import SCORES
from fedlogit.report.svg import BLUE, GREY, ORANGE, drawing, inline, short
from fedlogit.report.terms import Terms

HISTORY_TERMS = 14


def figures(found: StudyResult, terms: Terms) -> dict[str, list[Markup]]:
    """By the report's section."""
    with drawing():
        drawn = {"convergence": _convergence(found, terms)}
        if detail := found.evaluation:
            drawn["roc"] = [_roc(detail, found.auc)] if detail.roc else []
            drawn["calibration"] = [_calibration(detail)] if detail.calibration else []
            drawn["decision"] = _decisions(detail.decision_curve)
        if found.posterior and len(found.posterior.calibration) > 1:
            drawn["drift"] = [_drift(found.posterior.calibration)]
        if found.selection and len(found.selection.path) > 1:
            drawn["selection"] = [_selection(found)]
    return drawn


def _square(x_label: str, y_label: str, top: float, diagonal: str) -> tuple[Figure, Axes]:
    figure = Figure((3.4, 3.3))
    axes = figure.subplots()
    axes.plot([0, top], [0, top], "--", color=GREY, linewidth=0.8, label=diagonal)
    axes.set(xlim=(0, top), ylim=(0, top), xlabel=x_label, ylabel=y_label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
    return figure, axes


def _roc(detail: Evaluation, auc: float | None) -> Markup:
    figure, axes = _square("False positives (1 - specificity)", "Sensitivity", 1, "Chance")
    points = sorted((point.false_positive_rate, point.true_positive_rate) for point in detail.roc)
    label = "Model" if auc is None else f"Model, AUC {auc:.3f}"
    axes.plot(*zip(*points, strict=True), color=BLUE, label=label, clip_on=False)
    axes.legend(loc="lower right", reverse=True)
    return inline(figure, "roc", "ROC curve")


def _calibration(detail: Evaluation) -> Markup:
    n, predicted, observed = np.array(
        [(g.n, g.predicted, g.observed) for g in detail.calibration]
    ).T
    # Wilson's interval, which holds up in a group without events.
    z2 = 1.96**2
    centre = (observed + z2 / (2 * n)) / (1 + z2 / n)
    half = np.sqrt(z2 * observed * (1 - observed) / n + (z2 / (2 * n)) ** 2) / (1 + z2 / n)
    top = min(1.0, 1.1 * max(predicted.max(), (centre + half).max()))
    figure, axes = _square("Predicted risk", "Observed rate", top, "Perfect calibration")
    axes.vlines(predicted, centre - half, centre + half, color=BLUE, linewidth=0.9)
    axes.plot(predicted, observed, "o", color=BLUE, markersize=4, clip_on=False)
    axes.legend(loc="best")
    return inline(figure, "calibration", "Calibration plot")


def _decisions(curve: list[Decision]) -> list[Markup]:
    """As far as anyone is treated."""
    curve = [point for point in curve if point.sensitivity > 0 or point.specificity < 1]
    if len(curve) < 2:
        return []
    figure = Figure((7, 2.6))
    left, right = figure.subplots(1, 2)
    risks = [point.threshold for point in curve]
    left.plot(risks, [point.net_benefit for point in curve], ".-", color=BLUE, label="Model")
    left.plot(risks, [point.treat_all for point in curve], "--", color=ORANGE, label="Treat all")
    left.axhline(0, color=GREY, linewidth=0.8, label="Treat none")
    top = max(0.01, *(max(point.net_benefit, point.treat_all) for point in curve))
    left.set(ylabel="Net benefit", ylim=(-0.25 * top, 1.08 * top))
    right.plot(risks, [point.sensitivity for point in curve], ".-", color=BLUE, label="Sensitivity")
    right.plot(risks, [p.specificity for p in curve], ".--", color=ORANGE, label="Specificity")
    right.set(ylim=(0, 1.02))
    for axes in left, right:
        axes.set(xlabel="Risk at which to treat", xlim=(0, None))
        axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
        axes.legend(loc="best")
    return [inline(figure, "decision", "Decision curve, sensitivity and specificity")]


def _drift(periods: list[CalibrationPeriod]) -> Markup:
    figure = Figure((7, 2.2))
    axes = figure.subplots()
    sizes = np.array([each.n for each in periods])
    ratios = [(each.observed_over_expected, each.conf_low, each.conf_high) for each in periods]
    middles, (ratio, low, high) = sizes.cumsum() - sizes / 2, np.array(ratios, float).T
    axes.axhline(1, linestyle="--", color=GREY, linewidth=0.8)
    axes.vlines(middles, low, high, color=BLUE, linewidth=0.9)
    axes.plot(middles, ratio, "o", color=BLUE, markersize=4)
    axes.set(xlabel="New patients, in order of arrival", ylabel="Observed / expected events")
    return inline(figure, "drift", "Calibration over time")


def _selection(found: StudyResult) -> Markup:
    assert found.selection is not None
    path = found.selection.path
    figure = Figure((7, 2.2))
    axes = figure.subplots()
    kept = [(i, step.score) for i, step in enumerate(path) if step.accepted or not step.term]
    axes.plot([step.score for step in path], "o:", color=GREY, markerfacecolor="white")
    axes.plot(*zip(*kept, strict=True), "o-", color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Step", ylabel=f"Held-out {SCORES[found.selection.score]}")
    return inline(figure, "selection", "The held-out score at each step")


def _convergence(found: StudyResult, terms: Terms) -> list[Markup]:
    if found.posterior and len(found.posterior.history) > 1:
        return [_history(found, terms)]
    if len(found.iterations) < 2:
        return []
    figure = Figure((7, 2.2))
    left, right = figure.subplots(1, 2)
    rounds = [point.round for point in found.iterations]
    left.plot(rounds, [point.deviance for point in found.iterations], "o-", color=BLUE)
    digits = [math.log10(max(point.decrement, 1e-16)) for point in found.iterations]
    right.plot(rounds, digits, "o-", color=BLUE)
    right.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    right.yaxis.set_major_formatter(lambda power, _: f"{10**power:.2g}")
    for axes, label in ((left, "Deviance"), (right, "Next step (standard errors)")):
        axes.set(xlabel="Round", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return [inline(figure, "rounds", "The deviance and the size of the step in each round")]


def _history(found: StudyResult, terms: Terms) -> Markup:
    """A panel for each coefficient, as their scales differ, and one for the rows included."""
    assert found.posterior is not None
    history, shown = found.posterior.history, found.coefficients[:HISTORY_TERMS]
    versions = [version.version for version in history]
    lines = math.ceil((len(shown) + 1) / 3)
    figure = Figure((7, 1.35 * lines + 0.3))
    panels = [figure.add_subplot(lines, 3, i + 1) for i in range(len(shown) + 1)]
    panels[0].step(versions, [version.n for version in history], where="post", color=ORANGE)
    panels[0].set_ylim(0, 1.1 * max(1, *(version.n for version in history)))
    titles = ["Rows included", *(short(terms.labels[row.term], 48) for row in shown)]
    # Versions of another model, as before a selection, have no place in these panels.
    same = [v for v in history if len(v.estimates) == len(v.std_errors) == len(found.coefficients)]
    for j, axes in enumerate(panels[1:]):
        x, mean, sd = np.reshape(
            [(v.version, v.estimates[j], v.std_errors[j]) for v in same], (-1, 3)
        ).T
        axes.fill_between(x, mean - 1.96 * sd, mean + 1.96 * sd, color="#cfe0ee", linewidth=0)
        axes.plot(x, mean, color=BLUE)
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(textwrap.fill(title, 26), fontsize=8.5)
        axes.tick_params(labelsize=7.5)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.supxlabel("Version of the model", fontsize=9)
    return inline(figure, "history", "The coefficients over time")
