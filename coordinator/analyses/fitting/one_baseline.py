"""One baseline hazard for all sites: its intervals, the rounds of a fit, and its result."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.cox import GridLikelihood
from fedlogit.common.queries.fitting import Likelihood
from fedlogit.common.queries.view import View
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.piecewise import Baseline, BaselinePoint, PooledBaseline
from fedlogit.common.studies.follow_up import strata_levels
from fedlogit.common.studies.hazards import BaselineHazard, StratumBaseline
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Context, Routine

_SHARED = (
    "For one baseline hazard: in each interval of a pooled grid of times, masked sums of the "
    "events and of the time at risk, weighted by the relative hazard and by each column."
)


def pooled_baseline(context: Context) -> PooledBaseline | None:
    """Fits on folds do without it, as a fold has too few events in an interval."""
    return None if context.within_sites or context.view.fold else context.state.baseline


def likelihood_at(context: Context, beta: Floats, *, rough: bool = False) -> Routine[Sums]:
    """The pooled sums of any family's model, on the context's view."""
    if not (pooled := pooled_baseline(context)):
        return (yield from context.ask(Likelihood(beta=beta, rough=rough)))
    hazards = _nearest(context, pooled, beta).hazards_at(beta)
    given = Baseline(intervals=pooled.intervals, hazards=hazards)
    totals = yield from context.on(View(baseline=given)).ask(GridLikelihood(beta=beta))
    point = BaselinePoint(beta, totals.hazards, totals.means, totals.events)
    pooled.points.setdefault(context.view.model_dump_json(), []).append(point)
    return totals.sums(hazards, pooled.intervals.unit)


def _nearest(context: Context, pooled: PooledBaseline, beta: Floats) -> BaselinePoint:
    if points := pooled.points.get(context.view.model_dump_json()):
        return min(points, key=lambda point: float(np.abs(point.beta - beta).sum()))
    null, columns = pooled.null, context.view.columns
    means = null.means if columns is None else null.means[[j - 1 for j in columns[1:]]]
    return BaselinePoint(np.zeros(len(beta)), null.hazards, means, null.events)


def at_estimate(context: Context, beta: Floats) -> Context:
    """For the sums after a fit, which need the baseline there if the sites share one."""
    if not (pooled := pooled_baseline(context)):
        return context
    point = _nearest(context, pooled, beta)
    hazards, means = point.hazards_at(beta), point.means.ravel()
    baseline = Baseline(intervals=pooled.intervals, hazards=hazards, means=means)
    return context.on(View(baseline=baseline))


def baseline_remarks(fits: Sequence[tuple[Context, Floats]]) -> Remarks:
    """From one fit, or the mean of one for each completed data set."""
    context = fits[0][0]
    if not (pooled := pooled_baseline(context)):
        return Remarks()
    assert context.basis
    basis = context.basis.select(context.view.columns or range(len(context.design.names)))
    centre, scale = basis.centre[1:], basis.scale[1:]
    points = [(_nearest(own, pooled, beta), beta) for own, beta in fits]
    hazards = np.mean([point.hazards_at(beta) for point, beta in points], axis=0)
    means = np.mean([point.means for point, _ in points], axis=0).T * scale + centre
    spans, strata = pooled.intervals.spans(), []
    for number, levels in enumerate(product(*strata_levels(context.study))):
        at = [k for k, span in enumerate(spans) if span[0] == number and hazards[k] > 0]
        strata.append(
            StratumBaseline(
                levels=levels,
                starts=tuple(spans[k][1] for k in at),
                stops=tuple(spans[k][2] if spans[k][2] < np.inf else None for k in at),
                hazards=(hazards[at] / pooled.intervals.unit).tolist(),
                until=pooled.ends[number],
                events=pooled.null.events[at].tolist(),
                means=means[at].tolist(),
            )
        )
    reference = float(np.mean([beta for _, beta in fits], axis=0) @ (centre / scale))
    baseline = BaselineHazard(reference=reference, strata=tuple(strata))
    return Remarks({"baseline": baseline}, shared=[_SHARED])
