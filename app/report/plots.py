"""The report's figures. Sizes are in inches, for a page that prints 7 wide."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedlogit.common.studies.results import Decision, Evaluation, StudyResult
from fedlogit.report import over_time
from fedlogit.report.content import SCORES
from fedlogit.report.document import Picture, sentences
from fedlogit.report.svg import BLUE, GREY, ORANGE
from fedlogit.report.terms import Terms
from fedlogit.report.thresholds import WHOLE_DECILES


def roc(found: StudyResult) -> Picture | None:
    if not (found.evaluation and found.evaluation.roc):
        return None
    caption = (
        "The nearer the curve comes to the top left, the better the model tells patients with the "
        "event from those without."
    )
    return Picture("roc", "ROC curve", caption, partial(_roc, found.evaluation, found.auc))


def calibration(found: StudyResult) -> Picture | None:
    if not (found.evaluation and found.evaluation.calibration):
        return None
    caption = (
        "Each point is a group of patients with similar risks, with a 95% interval. Above the "
        "line, the risk is underestimated."
    )
    draw = partial(_calibration, found.evaluation)
    return Picture("calibration", "Calibration plot", caption, draw)


def decisions(found: StudyResult) -> Picture | None:
    """As far as anyone is treated."""
    whole = found.evaluation.decision_curve if found.evaluation else []
    curve = [point for point in whole if point.sensitivity > 0 or point.specificity < 1]
    if len(curve) < 2:
        return None
    caption = sentences(
        "Treating those whose risk reaches a threshold. The model helps where its net benefit is "
        "above those of treating all and none.",
        not all(point.exact for point in whole) and WHOLE_DECILES,
    )
    title = "Decision curve, sensitivity and specificity"
    return Picture("decision", title, caption, partial(_decisions, curve))


def drift(found: StudyResult) -> Picture | None:
    return over_time.calibration(found.posterior.calibration) if found.posterior else None


def selection(found: StudyResult) -> Picture | None:
    if not (found.selection and len(found.selection.path) > 1):
        return None
    caption = "A hollow point is a step that gained nothing, and was not taken."
    draw = partial(_selection, found)
    return Picture("selection", "The held-out score at each step", caption, draw)


def convergence(found: StudyResult, terms: Terms) -> Picture | None:
    if picture := over_time.history(found, terms):
        return picture
    if len(found.iterations) < 2:
        return None
    title = "The deviance and the size of the step in each round"
    caption = "The fit stops when a further step would change nothing of consequence."
    return Picture("rounds", title, caption, partial(_rounds, found))


def _square(x_label: str, y_label: str, top: float, diagonal: str) -> tuple[Figure, Axes]:
    figure = Figure((3.4, 3.3))
    axes = figure.subplots()
    axes.plot([0, top], [0, top], "--", color=GREY, linewidth=0.8, label=diagonal)
    axes.set(xlim=(0, top), ylim=(0, top), xlabel=x_label, ylabel=y_label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
    return figure, axes


def _roc(detail: Evaluation, auc: float | None) -> Figure:
    figure, axes = _square("False positives (1 - specificity)", "Sensitivity", 1, "Chance")
    points = sorted((point.false_positive_rate, point.true_positive_rate) for point in detail.roc)
    label = "Model" if auc is None else f"Model, AUC {auc:.3f}"
    axes.plot(*zip(*points, strict=True), color=BLUE, label=label, clip_on=False)
    axes.legend(loc="lower right", reverse=True)
    return figure


def _calibration(detail: Evaluation) -> Figure:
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
    return figure


def _decisions(curve: list[Decision]) -> Figure:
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
    return figure


def _selection(found: StudyResult) -> Figure:
    assert found.selection is not None
    path = found.selection.path
    figure = Figure((7, 2.2))
    axes = figure.subplots()
    kept = [(i, step.score) for i, step in enumerate(path) if step.accepted or not step.term]
    axes.plot([step.score for step in path], "o:", color=GREY, markerfacecolor="white")
    axes.plot(*zip(*kept, strict=True), "o-", color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Step", ylabel=f"Held-out {SCORES[found.selection.score]}")
    return figure


def _rounds(found: StudyResult) -> Figure:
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
    return figure
