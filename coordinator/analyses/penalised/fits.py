"""Penalised fits of one set of rows, at any number of strengths in the same exchanges.

A strength is glmnet's lambda: the fit minimises the deviance over twice the number of patients,
plus lambda times the penalty on the coefficients of the standardised columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.formulas.design import INTERCEPT
from fedlogit.common.queries.fitting import Likelihood
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.penalties import PENALTIES, Lasso, Penalty, moved
from fedlogit.coordinator.analyses.fitting.newton import fit_newton
from fedlogit.coordinator.analyses.fitting.one_baseline import likelihood_at
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Context, Routine

# In standard errors. The last step is still taken, which leaves an error of about its square.
_NULL_TOLERANCE = 1e-2
# It holds every penalised parameter at 0.
_OVERWHELMING = 1e100


@dataclass(frozen=True)
class Parameterisation:
    """The parameters that the penalty sees.

    They are the family's own, unless each level of the outcome has coefficients against a reference
    level. Then the reference gets coefficients too, as in glmnet, or else the fit would depend on
    which level came first.
    """

    problem: Problem

    @cached_property
    def sds(self) -> Floats:
        """For each of the family's parameters: the SD of its column, or 0 if it is unpenalised."""
        problem = self.problem
        sd = dict(zip(problem.names, problem.profile.sd[problem.columns], strict=True))
        sd[INTERCEPT] = 0
        return np.array([sd[p.term] if p.kind == "coefficient" else 0 for p in problem.parameters])

    @cached_property
    def to_family(self) -> Floats:
        parameters = self.problem.parameters
        by_level = (p for p, sd in zip(parameters, self.sds, strict=True) if p.outcome and sd)
        terms = dict.fromkeys(p.term for p in by_level)
        references = [[-1.0 * (p.term == term) for p in parameters] for term in terms]
        return np.vstack([np.eye(len(parameters)), *references]).T

    @cached_property
    def scales(self) -> Floats:
        """glmnet standardises by the SD, which the sites' scale is only beside an intercept."""
        problem = self.problem
        unit = dict(zip(problem.names, problem.basis.scale, strict=True))
        own = self.sds / [unit.get(p.term, 1.0) for p in problem.parameters]
        return np.asarray(own[np.abs(self.to_family).argmax(axis=0)])

    @cached_property
    def labels(self) -> list[str]:
        own = self.problem.labels
        return [own[j] for j in np.abs(self.to_family).argmax(axis=0)]

    def from_family(self, beta: Floats) -> Floats:
        return np.pad(beta, (0, len(self.scales) - len(beta)))

    def sums(self, sums: Sums) -> Sums:
        matrix = self.to_family
        if len(matrix) == len(matrix.T):
            return sums
        return Sums(sums.deviance, sums.score @ matrix, matrix.T @ sums.information @ matrix)


@dataclass(frozen=True)
class Solution:
    """In the family's parameters, on the standardised scale."""

    beta: Floats
    #: The last point that the sites were asked about, and their sums there.
    asked: Floats
    sums: Sums

    @property
    def there(self) -> Sums:
        return moved(self.sums, self.beta - self.asked)


@dataclass(frozen=True)
class PenalisedFits:
    model: Parameterisation
    #: Its view has the rows.
    context: Context
    #: The patients in those rows.
    weight: float
    #: Every fit starts here, so they share their first round.
    start: Solution

    @classmethod
    def of_all_rows(cls, problem: Problem, beta: Floats) -> Routine["PenalisedFits"]:
        """Starting from the fit without any penalised term, for which `beta` is a guess."""
        model, context = Parameterisation(problem), problem.context
        first = Solution(beta, beta, (yield from likelihood_at(context, beta)))
        fits = cls(model, context, problem.profile.weight, first)
        null = yield from fits._fit(Lasso(_OVERWHELMING, model.scales), _NULL_TOLERANCE)
        return replace(fits, start=null)

    def on(self, training: Context, share_of_rows: float) -> Routine["PenalisedFits"]:
        """The same model without one fold."""
        beta, free = self.start.asked, self.model.sds == 0
        sums, share = (yield from training.ask(Likelihood(beta=beta))), share_of_rows
        if training.study.weighted:
            # The folds' counts are of rows. In the null model, patients are equally informative.
            own, whole = (each.information.diagonal() for each in (sums, self.start.sums))
            at = free if free.any() else ~free
            share = float(own[at].sum() / whole[at].sum())
        fits = PenalisedFits(self.model, training, self.weight * share, Solution(beta, beta, sums))
        if not self.model.problem.family.linear:
            return fits
        null = yield from fits._fit(Lasso(_OVERWHELMING, self.model.scales), _NULL_TOLERANCE)
        return replace(fits, start=null)

    @property
    def _kind(self) -> type[Penalty]:
        assert self.context.study.penalty
        return PENALTIES[self.context.study.penalty]

    @property
    def strongest(self) -> float:
        """Where the path starts. From here up, the lasso keeps no term."""
        model = self.model
        at = model.scales > 0
        score = np.abs(model.sums(self.start.there).score[at] / model.scales[at]).max()
        return float(self._kind.reach * score * model.problem.basis.outcome_scale / self.weight)

    def _penalty(self, strength: float) -> Penalty:
        problem = self.model.problem
        total = strength * self.weight / problem.basis.outcome_scale
        if problem.family.linear:
            # glmnet divides a measurement, less any offset, by its SD, which weakens a ridge.
            spread = math.sqrt(max(self.start.there.deviance / self.weight, 1e-20))
            total /= spread ** (self._kind.degree - 1)
        return self._kind(total, self.model.scales)

    def each(self, strengths: Sequence[float], tolerance: float) -> list[Routine[Solution | None]]:
        """A fit for each strength, to be run together. One that does not converge gives None."""
        model, guess = self.model, self.model.from_family(self.start.asked)

        def attempt(penalty: Penalty) -> Routine[Solution | None]:
            try:
                return (yield from self._fit(penalty, tolerance))
            except FitError:
                return None

        # Each strength's first step is found quickly from that of the strength before it.
        penalties, origin = [], guess
        first = model.sums(model.problem.family.for_step(self.start.sums, self.start.asked))
        for penalty in map(self._penalty, strengths):
            point = replace(penalty, guess=guess).point(origin, first)
            guess = origin + point.step if point else guess
            penalties.append(replace(penalty, guess=guess))
        return list(map(attempt, penalties))

    def sums_at(self, beta: Floats) -> Routine[Sums]:
        start = self.start
        if self.model.problem.family.linear or np.array_equal(beta, start.asked):
            return moved(start.sums, beta - start.asked)
        return (yield from likelihood_at(self.context, beta))

    def _fit(self, penalty: Penalty, tolerance: float) -> Routine[Solution]:
        model, last = self.model, self.start

        def evaluate(parameters: Floats) -> Routine[Sums]:
            nonlocal last
            beta = model.to_family @ parameters
            last = Solution(beta, beta, (yield from self.sums_at(beta)))
            return model.sums(model.problem.family.for_step(last.sums, beta))

        start = model.from_family(self.start.asked)
        fit = yield from fit_newton(
            evaluate, start, model.labels, tolerance=tolerance, solver=penalty
        )
        return replace(last, beta=model.to_family @ fit.beta)
