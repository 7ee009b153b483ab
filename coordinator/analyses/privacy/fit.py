"""A logistic fit with differential privacy."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import FitError
from fedlogit.common.privacy.studies import cost, privacy_of
from fedlogit.common.queries.description import CLASSES
from fedlogit.common.queries.privacy import PrivateRisks
from fedlogit.common.studies.results import Evaluation, RocPoint, StudyResult
from fedlogit.coordinator.analyses.curves import differences_from_r
from fedlogit.coordinator.analyses.privacy.budget import Budget
from fedlogit.coordinator.analyses.privacy.counts import (
    CLEAR,
    Counts,
    evident,
    opening_counts,
)
from fedlogit.coordinator.analyses.privacy.newton import Estimate, NoisyNewton, SwampedError
from fedlogit.coordinator.analyses.privacy.planning import SWAMPED, WILL_DO, Forecast
from fedlogit.coordinator.analyses.results import (
    Remarks,
    coefficient_table,
    model_keys,
    modelled_event,
)
from fedlogit.coordinator.engine.routine import Context, Routine

_FOR_COUNTS, _FOR_AUC = 0.02, 0.03
#: A term is warned of if this part of the rows lies far out in it, and is weighted down.
_MANY_OUTLIERS = 0.003
_BINS = 12
#: An AUC with more noise than this is left out.
_NOISIEST_AUC = 0.04
_LEFT_OUT = (
    "Left out, for want of a private form: the deviance and AIC, calibration, the decision curve, "
    "and the checks that compare sites."
)


def private_fit(context: Context) -> Routine[StudyResult]:
    study, design, budget = context.study, context.design, Budget(context)
    counts = yield from opening_counts(budget, _FOR_COUNTS)
    forecast = _forecast(context, counts)
    if counts.classes[:2].min() < CLEAR * counts.noise or not forecast.can_be_fitted:
        raise FitError(
            f"the noise would swamp this fit, with about {counts.n} usable rows and "
            f"{round(counts.classes[1])} events. {_advice(context, forecast, 1.2)} The study "
            f"stopped after its counts, which took {_FOR_COUNTS:.0%} of its budget"
        )
    newton = NoisyNewton(budget, forecast.rows, forecast.event_rate, _FOR_AUC * study.evaluate)
    try:
        fit = yield from newton.run()
    except SwampedError as swamped:
        term = quoted(design.names[swamped.column])
        advice = "Take it out of the formula."
        if math.isfinite(swamped.shortfall):
            advice = _advice(context, forecast, 2 * swamped.shortfall)
        raise FitError(
            f"the noise swamps the term {term}: it is rare, takes up little of its declared "
            f"range, follows from other terms or separates the outcomes. {advice}"
        ) from None
    covariance = fit.sampling + fit.noise
    covariance = (covariance + covariance.T) / 2
    rows = coefficient_table(design.names, fit.beta, covariance, study.family)
    result = StudyResult(
        method="glore", n=counts.n, events=round(counts.classes[1]),
        event=modelled_event(study, design), converged=fit.converged, rounds=fit.rounds,
        sites=list(context.sites), warnings=counts.warnings, **counts.keys,
        **model_keys(study, design, rows, covariance.tolist()),
    )  # fmt: skip
    remarks = Remarks({}, _doubts(context, forecast, fit), [_LEFT_OUT])
    if study.evaluate:
        remarks += yield from _discrimination(budget, fit)
    return remarks.added_to(result).model_copy(update={"exchanges": context.exchanges})


def _forecast(context: Context, counts: Counts) -> Forecast:
    others, events = np.maximum(counts.classes[:2], 1).tolist()
    terms, sites = len(context.design.names), len(context.sites)
    return Forecast(others + events, events / (others + events), terms, sites, cost(context.study))


def _advice(context: Context, forecast: Forecast, shortfall: float) -> str:
    """`shortfall` is how many times too large the noise was seen to be."""
    delta = privacy_of(context.study).delta
    rows, epsilon = forecast.rows_needed(shortfall), forecast.epsilon_needed(delta, shortfall)
    return f"It would take an epsilon of about {epsilon:g}, or about {rows:,} rows."


def _doubts(context: Context, forecast: Forecast, fit: Estimate) -> list[str]:
    doubts = list(differences_from_r(context.design))
    ratios = fit.noise.diagonal() / np.maximum(fit.sampling.diagonal(), 1e-4 * fit.noise.diagonal())
    if (inflation := math.sqrt(1 + ratios.max())) > SWAMPED:
        advice = _advice(context, forecast, math.sqrt(ratios.max() / (WILL_DO**2 - 1)))
        doubts.append(
            f"The noise swamps {quoted(context.design.names[int(ratios.argmax())])}: its standard "
            f"error is {inflation:.1f} times what it would be without, and its interval is only "
            f"rough. {advice}"
        )
    doubts += _outliers(context, forecast, fit)
    if not fit.converged:
        doubts.append(
            "The fit had not settled when its budget was spent, so do not rely on it. A term may "
            "separate the outcomes."
        )
    return doubts


def _outliers(context: Context, forecast: Forecast, fit: Estimate) -> Iterator[str]:
    if fit.outliers is None:
        return
    for name, count in zip(context.design.names, fit.outliers.values.tolist(), strict=True):
        if (rows := evident(count, fit.outliers.noise)) and rows >= _MANY_OUTLIERS * forecast.rows:
            yield (
                f"About {rows} rows lie far out in {quoted(name)}, and were weighted down. Unless "
                "its effect is a straight line out there too, the estimates differ from the exact "
                "fit's by more than their intervals allow. Enter a skewed variable by its "
                "logarithm, and give a 0/1 column its `levels`."
            )


def _discrimination(budget: Budget, fit: Estimate) -> Routine[Remarks]:
    budget.context.announce("evaluation")
    mean, sd = fit.predictor
    edges = mean + 1.2 * sd * np.array([NormalDist().inv_cdf(i / _BINS) for i in range(1, _BINS)])
    found = yield from budget.buy(PrivateRisks(beta=fit.beta, edges=edges), budget.left)
    others, events = found.values.reshape(CLASSES, _BINS)[:2]
    unknown = Remarks({}, ["The AUC is left out, since the noise would swamp it."])
    if min(others.sum(), events.sum()) <= 0:
        return unknown
    p0, p1 = others / others.sum(), events / events.sum()
    # The part of the other class that a row in each bin is ranked rightly against.
    of_event, of_other = np.cumsum(p0) - p0 / 2, 1 - np.cumsum(p1) + p1 / 2
    auc = float(p1 @ of_event)
    sides = (of_event - auc, p1, events.sum()), (of_other - auc, p0, others.sum())
    noise = found.noise**2 * sum(float(gap @ gap) / n**2 for gap, _, n in sides)
    if noise > _NOISIEST_AUC**2:
        return unknown
    sampling = sum(float(gap**2 @ np.maximum(p, 0)) / n for gap, p, n in sides)
    margin = 1.96 * math.sqrt(noise + sampling)
    auc, low, high = np.clip([auc, auc - margin, auc + margin], 0, 1).tolist()
    rates = (np.maximum.accumulate(np.cumsum([0, *p[::-1]])).clip(0, 1) for p in (p0, p1))
    roc = [
        RocPoint(false_positive_rate=x, true_positive_rate=y) for x, y in zip(*rates, strict=True)
    ]
    evaluation = Evaluation(roc=roc, auc_conf_low=low, auc_conf_high=high)
    return Remarks({"auc": auc, "evaluation": evaluation})
