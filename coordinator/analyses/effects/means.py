"""The two arms' means, with a covariance that allows for both fitted models."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.effects import ArmMeans, Influence
from fedlogit.coordinator.analyses.effects.propensity import Propensity
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Routine


def arm_means(
    whole: Problem, propensity: Propensity, outcome: Fit | None
) -> Routine[tuple[Floats, Floats]]:
    """The controls' mean comes first. With clusters, the covariance still lacks G / (G - 1)."""
    context, n = whole.context.on(propensity.view), whole.profile.rows
    beta = outcome.beta if outcome else np.empty(0)
    sums = yield from context.ask(ArmMeans(beta=beta))
    means, shares = sums.total / sums.weight, sums.weight / n

    def through(gradient: Floats, fit: Fit | None) -> Floats:
        by_arm = (gradient / shares[..., None]).sum(axis=0)
        return np.ravel(by_arm @ fit.covariance if fit else by_arm)

    in_propensity = sums.total_gradient - means[..., None] * sums.weight_gradient
    squares = yield from context.ask(
        Influence(
            beta=beta, means=means.ravel(), shares=shares.ravel(),
            through_propensity=through(in_propensity, propensity.fit),
            through_outcome=through(sums.outcome_gradient, outcome),
        )
    )  # fmt: skip
    scale = whole.basis.outcome_scale
    return means.sum(axis=0) * scale, squares * (scale / n) ** 2
