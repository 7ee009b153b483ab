"""A random intercept for each site. The marginal likelihood is a product over the sites."""

import math
from dataclasses import replace

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.queries.fitting import (
    MarginalLikelihood,
    WarmSlopes,
)
from fedlogit.common.queries.random_intercepts import Marginal
from fedlogit.common.stats.linalg import aliased_columns, solve
from fedlogit.common.studies.results import SiteEffects
from fedlogit.coordinator.analyses.fitting.fixed_sites import with_intercept
from fedlogit.coordinator.analyses.fitting.likelihood import begin
from fedlogit.coordinator.analyses.fitting.marginal import marginal_fit
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine, both

_SHARED = "For site effects: each site integrated its own intercept out of the sums."
_MEANING = (
    "The slopes compare patients within a site, and the sites' intercepts are normal around the "
    "Intercept. Predictions and any evaluation are for the median site, with no site's own effect, "
    "and the intervals of predictions leave out the spread between sites."
)
_ENOUGH_SITES = 5


def site_remarks(sd: float, sites: int) -> Remarks:
    effects = SiteEffects(kind="random", sites=sites, sd=sd, meaning=_MEANING)
    warnings = [
        f"The variance between sites is poorly estimated from fewer than {_ENOUGH_SITES} "
        "sites. Consider --site-effects fixed."
    ] * (sites < _ENOUGH_SITES)
    return Remarks({"site_effects": effects, "nagelkerke_r2": None}, warnings, [_SHARED])


class RandomSites(Estimator):
    def fit(self, problem: Problem) -> Routine[Fit]:
        sites = 0

        def ask(beta: Floats, variance: float) -> Routine[Marginal]:
            nonlocal sites
            total = yield from problem.context.ask(MarginalLikelihood(beta=beta, variance=variance))
            sites = total.groups
            return total

        start, _ = yield from begin(problem, _warm_start(problem))
        unbounded = FitError(
            "the variance between sites has no finite estimate, as the site all but decides "
            "the outcome; fit the model without site effects"
        )
        fit, variance, _ = yield from marginal_fit(problem, ask, start, unbounded)
        return replace(fit, remarks=site_remarks(math.sqrt(variance), sites))


def _warm_start(problem: Problem) -> Routine[Floats]:
    """From the slopes within sites, unless a column varies only between them."""
    slopes = problem.context.ask(WarmSlopes())
    plain, (sums, pooled) = yield from both(problem.warm_start(), slopes)
    within = sums.information.diagonal()
    if within.min() <= 1e-6 * within[0] or aliased_columns(sums.information):
        return plain
    return with_intercept(solve(sums.information, sums.score)[1:], pooled)
