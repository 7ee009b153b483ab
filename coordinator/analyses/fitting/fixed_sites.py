"""Fixed site effects: each site solves for its own intercept, and sends sums for the slopes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed
from fedlogit.common.errors import InputError
from fedlogit.common.models.glm import as_glm
from fedlogit.common.queries.fitting import (
    FixedLikelihood,
    WarmSlopes,
)
from fedlogit.common.stats.linalg import solve
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.results import SiteEffects
from fedlogit.coordinator.analyses.diagnosis import check_rank
from fedlogit.coordinator.analyses.fitting.likelihood import begin, climb
from fedlogit.coordinator.analyses.fitting.method import Estimator
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine

_SHARED = "For site effects: the sums were taken at each site's own intercept, which stayed there."
_MEANING = (
    "The slopes compare patients within a site, and each site's own intercept stays with it. The "
    "Intercept is a pooled one, fitted to all rows with the slopes held fixed. Predictions and any "
    "evaluation use it, so they are for a patient whose site is not known."
)
# A last step of this size leaves an error of about its square.
_SETTLED = 1e-5


def with_intercept(slopes: Floats, pooled: Floats) -> Floats:
    return np.append((pooled[0] - pooled[2:] @ slopes) / pooled[1], slopes)


def to_pooled(covariance: Floats, row: Floats) -> Floats:
    """The matrix that takes the profiled fit's errors to those with the pooled intercept.

    That intercept's error is that of the sites' totals, and what the slopes pass on. `row` is its
    row of the information.
    """
    carry = np.eye(len(row))
    carry[0] = np.append(1 / covariance[0, 0], -row[1:]) / row[0]
    return carry


def site_remarks(sites: int, shared: str = _SHARED) -> Remarks:
    effects = SiteEffects(kind="fixed", sites=sites, meaning=_MEANING)
    return Remarks({"site_effects": effects}, shared=[shared])


def check_within(names: Sequence[str], information: Floats) -> None:
    within = information.diagonal()
    if not within[0] > 0:
        raise InputError(
            "the outcome does not vary within any site, so fixed site effects leave nothing to fit"
        )
    if lost := [n for n, v in zip(names, within, strict=True) if v < 1e-11 * within[0]]:
        raise InputError(
            f"aliased terms: {listed(lost)} does not vary within any site whose outcome varies, so "
            "fixed site effects absorb it. Take it out of the formula, or use random site effects"
        )


class _Rounds:
    """The pooled intercept takes its Newton steps in the slopes' rounds, and does not affect them.

    In the slopes' Sums the intercept has a place but no score, so it stays where it starts.
    """

    def __init__(self, problem: Problem, start: Floats, longest_step: float) -> None:
        self._problem, self._longest, self._first = problem, longest_step, True
        self.beta, self.sites = start, 0
        #: At `beta`: the pooled intercept's score, and its row of the information.
        self.score, self.row = 0.0, np.eye(len(start))[0]

    def step(self, slopes: Floats) -> float:
        step = (self.score - self.row[1:] @ (slopes - self.beta[1:])) / max(self.row[0], 1e-300)
        return float(np.clip(step, -self._longest, self._longest))

    def at(self, beta: Floats) -> Routine[tuple[Sums, Sums]]:
        """The Sums for the slopes, and for the pooled intercept."""
        asking = self._problem.context.ask(FixedLikelihood(beta=beta))
        slopes, pooled = yield from self._problem.followed_round(beta, asking, lambda both: both[0])
        self.beta, self.score, self.row = beta, float(pooled[1]), pooled[2:-1]
        self.sites = round(pooled[-1])
        return slopes, Sums.from_vector(pooled[:3], 1)

    def for_slopes(self, beta: Floats) -> Routine[Sums]:
        sums, _ = yield from self.at(np.append(self.beta[0] + self.step(beta[1:]), beta[1:]))
        if self._first:
            check_within(self._problem.names, sums.information)
        self._first = False
        return sums


class FixedSites(Estimator):
    def fit(self, problem: Problem) -> Routine[Fit]:
        start, fallback = yield from begin(problem, warm_start(problem))
        rounds = _Rounds(problem, start, as_glm(problem.family).longest_step)
        fit = yield from climb(problem, rounds.for_slopes, start, fallback)
        slopes = fit.beta[1:]
        intercept = rounds.beta[:1] + (step := rounds.step(slopes))
        if abs(step) > _SETTLED:

            def evaluate(height: Floats) -> Routine[Sums]:
                return (yield from rounds.at(np.append(height, slopes)))[1]

            pooled = climb(problem.on([0]), evaluate, intercept, tolerance=_SETTLED)
            intercept = (yield from pooled).beta

        carry = to_pooled(fit.covariance, rounds.row)
        return Fit(
            np.append(intercept, slopes),
            carry @ fit.covariance @ carry.T,
            fit.deviance,
            [(n, replace(at, beta=np.append(intercept, at.beta[1:]))) for n, at in fit.path],
            nuisance=rounds.sites - 1,
            bread=carry @ fit.covariance,
            remarks=site_remarks(rounds.sites),
        )


def warm_start(problem: Problem) -> Routine[Floats]:
    sums, pooled = yield from problem.context.ask(WarmSlopes())
    check_within(problem.names, sums.information)
    check_rank(problem.names, sums.information)
    return with_intercept(solve(sums.information, sums.score)[1:], pooled)
