"""A logistic or Poisson model with a random intercept for groups within the sites.

No group spans two sites, so the marginal likelihood is a product over the sites.
"""

import math
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import FitError
from fedlogit.common.queries.random_intercepts import NODES, GroupLikelihood, GroupTotals, Marginal
from fedlogit.coordinator.analyses.fitting import fixed_sites
from fedlogit.coordinator.analyses.fitting.groups import check_groups, group_remarks, one_row_each
from fedlogit.coordinator.analyses.fitting.likelihood import begin
from fedlogit.coordinator.analyses.fitting.marginal import marginal_fit
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine

# Beyond this SD, a group with one outcome class has a likelihood that is far from normal.
_INEXACT_SD = 5.0
_LONGEST_STEP = 2.0
# A last step of this size leaves an error of about its square.
_SETTLED = 1e-5


class _Rounds:
    """With fixed site effects, the pooled intercept takes its own steps in the slopes' rounds."""

    def __init__(self, problem: Problem, column: str) -> None:
        self._problem, self._column = problem, column
        self.fixed = problem.context.study.site_model == "fixed"
        #: The last round's coefficients and variance, and its totals.
        self.point = np.empty(0)
        self.totals: GroupTotals

    def step(self, point: Floats) -> float:
        """Of the pooled intercept, from the last round to the slopes and variance of `point`."""
        score, own, cross = np.split(self.totals.pooled, [1, 2])
        step = (score[0] - cross @ (point - self.point)[1:]) / max(own[0], 1e-300)
        return float(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))

    def ask(self, beta: Floats, variance: float) -> Routine[Marginal]:
        point, first = np.append(beta, variance), not len(self.point)
        if self.fixed and not first:
            point[0] = self.point[0] + self.step(point)
        query = GroupLikelihood(beta=point[:-1], variance=variance)
        self.point, self.totals = point, (yield from self._problem.context.ask(query))
        if first:
            self._check(self.totals)
        return self.totals.marginal

    def _check(self, totals: GroupTotals) -> None:
        problem, groups = self._problem, totals.marginal.groups
        check_groups(self._column, groups)
        if self.fixed:
            fixed_sites.check_within(problem.names, totals.marginal.sums.information[:-1, :-1])
        if not problem.family.binary or totals.varied:
            return
        if groups >= problem.profile.weight:
            raise one_row_each(self._column)
        raise FitError(
            f"the outcome does not vary within any group of {quoted(self._column)}, so the "
            "variance between groups has no finite estimate; use one row for each group"
        )


class RandomGroups(Estimator):
    def fit(self, problem: Problem) -> Routine[Fit]:
        study = problem.context.study
        assert study.group is not None
        rounds = _Rounds(problem, study.group)
        warm = fixed_sites.warm_start(problem) if rounds.fixed else problem.warm_start()
        start, _ = yield from begin(problem, warm)
        unbounded = FitError(
            f"the variance between the groups of {quoted(study.group)} has no finite estimate, as "
            "the group all but decides the outcome"
        )
        fit, variance, covariance = yield from marginal_fit(problem, rounds.ask, start, unbounded)
        if rounds.fixed:
            fit = yield from _with_pooled_intercept(rounds, fit, variance, covariance)
        sd, totals = math.sqrt(variance), rounds.totals
        warning = (
            f"With an SD of {sd:.1f} between groups, quadrature with {NODES} points may be "
            "inexact, and so may the estimates."
        )
        remarks = group_remarks(study, sd, totals.marginal.groups, totals.sites)
        inexact = Remarks(warnings=[warning] * (sd > _INEXACT_SD))
        return replace(fit, remarks=remarks + inexact)


def _with_pooled_intercept(
    rounds: _Rounds, fit: Fit, variance: float, covariance: Floats
) -> Routine[Fit]:
    point, p = np.append(fit.beta, variance), len(fit.beta)
    for _ in range(50):
        if abs(step := rounds.step(point)) < _SETTLED:
            break
        yield from rounds.ask(fit.beta, variance)
    else:
        raise FitError("the pooled intercept did not converge; fit the model without site effects")
    intercept = rounds.point[0] + step
    carry = fixed_sites.to_pooled(covariance, rounds.totals.pooled[1 : 1 + len(covariance)])[:p]
    return replace(
        fit,
        beta=np.append(intercept, fit.beta[1:]),
        covariance=carry @ covariance @ carry.T,
        path=[(n, replace(at, beta=np.append(intercept, at.beta[1:]))) for n, at in fit.path],
        nuisance=rounds.totals.sites,
    )
