"""For a time to an event: the weighted hazard ratio, and each arm's weighted curve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.grid import Grid, GridSums
from fedlogit.common.stats.kaplan_meier import ProductLimit, log_bounds
from fedlogit.common.studies.effects import Columns, WeightedPoint
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.effects.propensity import Arms
from fedlogit.coordinator.analyses.fitting.cox_checks import check_levels
from fedlogit.coordinator.analyses.fitting.glore import fitting_advice
from fedlogit.coordinator.analyses.fitting.likelihood import climb
from fedlogit.coordinator.analyses.fitting.method import Errors
from fedlogit.coordinator.analyses.fitting.one_baseline import at_estimate
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Routine, both


def log_hazard_ratio(weighted: Problem, errors: Errors) -> Routine[tuple[float, float]]:
    """With its variance. The model has the treatment alone, so the ratio is a marginal one."""
    context = weighted.context
    problem = weighted.on([0, Columns.of(context.design, context.study.treatment).treatment])
    with fitting_advice(context.study):
        # The study's null model has no weights, so its deviance is no guide to a start.
        rounds = climb(problem, problem.likelihood, np.zeros(1))
        _, fit = yield from both(check_levels(problem), rounds)
    there = replace(problem, context=at_estimate(problem.context, fit.beta))
    covariance = errors.of(problem, fit, (yield from errors.sums(there, fit))).covariance
    scale = problem.to_user.item()
    return fit.beta.item() * scale, covariance.item() * scale**2


def weighted_curves(weighted: Problem, grid: Grid, arms: Arms) -> Routine[list[ProductLimit]]:
    """The controls' comes first."""
    tables = yield from weighted.context.ask(GridSums(grid=grid))
    return [ProductLimit(tables[at]) for at in (1 - arms.treated_group, arms.treated_group)]


def curve_keys(study: Study, fits: Sequence[ProductLimit]) -> dict[str, list[WeightedPoint]]:
    """Of one arm, from its curve in each completed data set, with Rubin's variance."""
    table, m = fits[0].table, len(fits)
    known = table.cuts[(table.at_risk > 0) | (table.events.sum(axis=0)[:-1] > 0)].tolist()
    at_risk = dict(zip(table.cuts.tolist(), table.at_risk.tolist(), strict=True))

    def point(time: float) -> WeightedPoint:
        pairs = [[f.steps.value(each, time) for each in (f.survival, f.std_error)] for f in fits]
        values, errors = np.array(pairs).T
        between = (1 + 1 / m) * values.var(ddof=1) if m > 1 else 0.0
        value: Floats = values.mean(keepdims=True)
        low, high = log_bounds(value, np.sqrt((errors**2).mean(keepdims=True) + between))
        # These intervals take the patients as independent.
        bounded = value[0] > 0 and not study.cluster
        return WeightedPoint(
            time=time, survival=value[0], at_risk=at_risk.get(time),
            conf_low=low[0] if bounded else None, conf_high=high[0] if bounded else None,
        )  # fmt: skip

    asked = (time for time in study.times if time <= max(known, default=0))
    return {"curve": list(map(point, known)), "at": list(map(point, asked))}
