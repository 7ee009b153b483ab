"""Maximises a likelihood from which normal intercepts, of sites or groups, are integrated out."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.queries.random_intercepts import Marginal
from fedlogit.common.stats.linalg import inverse
from fedlogit.common.stats.newton import Sums
from fedlogit.coordinator.analyses.fitting.likelihood import climb
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Routine

#: Asks the sites for their sums at some coefficients and a variance.
AskMarginal = Callable[[Floats, float], Routine[Marginal]]

_FIRST_VARIANCE = 1.0
# Beyond this the odds differ by factors of many millions.
_LARGEST_VARIANCE = 400.0
# What rounding leaves of a step to the boundary.
_ZERO = 1e-13
# In standard errors. Quadrature is no more exact for a very small site.
_TOLERANCE = 1e-6
_SHORT = 0.1


def marginal_fit(
    problem: Problem, ask: AskMarginal, start: Floats, unbounded: FitError
) -> Routine[tuple[Fit, float, Floats]]:
    """The fit, the variance, and a covariance that includes the variance if that is free to vary.

    It raises `unbounded` if the variance has no finite estimate.
    """
    rounds, first = _Rounds(ask, unbounded), np.append(start, _FIRST_VARIANCE)
    fit = yield from climb(problem, rounds.evaluate, first, tolerance=_TOLERANCE)
    variance, p = _variance(fit.beta), len(start)
    free = p + (variance > 0 and np.linalg.eigvalsh(rounds.information)[0] > 0)
    covariance = inverse(rounds.information[:free, :free])
    path = [(number, replace(at, beta=at.beta[:p])) for number, at in fit.path]
    found = Fit(fit.beta[:p], covariance[:p, :p], rounds.deviance, path, nuisance=1)
    return found, variance, covariance


class _Rounds:
    """Newton's method on the coefficients and then the variance, which cannot be negative."""

    def __init__(self, ask: AskMarginal, unbounded: FitError) -> None:
        self._ask, self._unbounded = ask, unbounded
        #: Of the last round, as the sites gave it.
        self.information, self.deviance = np.empty((0, 0)), math.inf
        self._ceiling = math.inf

    def evaluate(self, point: Floats) -> Routine[Sums]:
        variance = _variance(point)
        if variance > _LARGEST_VARIANCE:
            raise self._unbounded
        total = yield from self._ask(point[:-1], variance)
        self.information, self.deviance = total.sums.information, total.sums.deviance
        sums = _for_the_step(total.sums, variance, total.precision, total.squares)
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

    Were the intercepts normal estimates of one precision, the step would be exact.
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
