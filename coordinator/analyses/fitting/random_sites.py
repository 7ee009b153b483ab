"""A random intercept for each site. The marginal likelihood is a product over the sites."""

import math
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.queries.fitting import (
    MarginalLikelihood,
    WarmSlopes,
)
from fedlogit.common.stats.linalg import aliased_columns, inverse, solve
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.results import SiteEffects
from fedlogit.coordinator.analyses.fitting.fixed_sites import with_intercept
from fedlogit.coordinator.analyses.fitting.likelihood import begin, climb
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
_FIRST_VARIANCE = 1.0
# Beyond this the sites' odds differ by factors of many millions.
_LARGEST_VARIANCE = 400.0
# What rounding leaves of a step to the boundary.
_ZERO = 1e-13
# In standard errors. Quadrature is no more exact for a very small site.
_TOLERANCE = 1e-6
_SHORT = 0.1
_ENOUGH_SITES = 5


class _Rounds:
    """Newton's method on the coefficients and then the variance, which cannot be negative."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.sites = 0
        #: Of the last round, as the sites gave it.
        self.information, self.deviance = np.empty((0, 0)), math.inf
        self._ceiling = math.inf

    def evaluate(self, point: Floats) -> Routine[Sums]:
        variance = _variance(point)
        if variance > _LARGEST_VARIANCE:
            raise FitError(
                "the variance between sites has no finite estimate, as the site all but decides "
                "the outcome; fit the model without site effects"
            )
        query = MarginalLikelihood(beta=point[:-1], variance=variance)
        sums, (precision, squares, sites) = yield from self._problem.context.ask(query)
        self.information, self.sites = sums.information, round(sites)
        self.deviance = sums.deviance
        sums = _for_the_step(sums, variance, precision, squares)
        # After a short step, a slight rise in the deviance is the quadrature's error.
        if sums.deviance < self._ceiling + _SHORT**2:
            sums = replace(sums, deviance=min(sums.deviance, self._ceiling))
        move = np.linalg.lstsq(sums.information, sums.score)[0]
        self._ceiling = sums.deviance if move @ sums.score < _SHORT**2 else math.inf
        return sums


def _variance(point: Floats) -> float:
    return float(point[-1]) if point[-1] > _ZERO else 0.0


def _for_the_step(sums: Sums, variance: float, precision: float, squares: float) -> Sums:
    """Sums with a good Newton step, as the likelihood is far from quadratic in the variance.

    Were the sites' intercepts normal estimates of one precision, the step would be exact.
    """
    score, inner, cross = sums.score[:-1], sums.information[:-1, :-1], sums.information[:-1, -1]
    try:
        root = inverse(inner)
    except np.linalg.LinAlgError:
        return sums
    # At zero the sites give the expected curvature and no cross terms, which need no correction.
    rate = squares / precision if variance else 0.0
    shift, astray = root @ score, score[0] / inner[0, 0] * rate
    slope = sums.score[-1] - cross @ shift + astray * score[0] / 2
    curvature = sums.information[-1, -1] - cross @ root @ cross - 2 * slope * rate
    if curvature < squares / 40:
        curvature = squares / 2
    step = max(slope / curvature, -variance)
    move = np.append(shift - root @ (cross - astray * inner[0]) * step, step)
    information = np.pad(inner, (0, 1))
    information[-1, -1] = curvature
    return Sums(sums.deviance, information @ move, information)


class RandomSites(Estimator):
    def fit(self, problem: Problem) -> Routine[Fit]:
        start, _ = yield from begin(problem, _warm_start(problem))
        rounds, first = _Rounds(problem), np.append(start, _FIRST_VARIANCE)
        fit = yield from climb(problem, rounds.evaluate, first, tolerance=_TOLERANCE)
        variance, p = _variance(fit.beta), len(start)
        # On the boundary the variance is not free to vary.
        free = p + (variance > 0 and np.linalg.eigvalsh(rounds.information)[0] > 0)
        effects = SiteEffects(
            kind="random", sites=rounds.sites, sd=math.sqrt(variance), meaning=_MEANING
        )
        warnings = [
            f"The variance between sites is poorly estimated from fewer than {_ENOUGH_SITES} "
            "sites. Consider --site-effects fixed."
        ] * (rounds.sites < _ENOUGH_SITES)
        return Fit(
            fit.beta[:p],
            inverse(rounds.information[:free, :free])[:p, :p],
            rounds.deviance,
            [(number, replace(at, beta=at.beta[:p])) for number, at in fit.path],
            nuisance=1,
            remarks=Remarks({"site_effects": effects, "nagelkerke_r2": None}, warnings, [_SHARED]),
        )


def _warm_start(problem: Problem) -> Routine[Floats]:
    """From the slopes within sites, unless a column varies only between them."""
    slopes = problem.context.ask(WarmSlopes())
    plain, (sums, pooled) = yield from both(problem.warm_start(), slopes)
    within = sums.information.diagonal()
    if within.min() <= 1e-6 * within[0] or aliased_columns(sums.information):
        return plain
    return with_intercept(solve(sums.information, sums.score)[1:], pooled)
