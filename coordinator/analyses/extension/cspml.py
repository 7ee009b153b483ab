"""Constrained semiparametric maximum likelihood (Chatterjee et al. 2016), from masked sums."""

import math

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.extension import cspml as saddle
from fedlogit.common.extension.cspml import Constraint, Saddle
from fedlogit.common.extension.options import external_size
from fedlogit.common.queries.extension import (
    ConstraintSums,
)
from fedlogit.common.queries.fitting import (
    Likelihood,
)
from fedlogit.common.stats import newton
from fedlogit.common.stats.linalg import inverse
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.coordinator.analyses.extension.estimate import Estimate
from fedlogit.coordinator.analyses.extension.external_terms import ExternalTerms
from fedlogit.coordinator.engine.routine import Context, Routine, both

_MAX_ROUNDS = 100
_START_ROUNDS = 25
# How much harder than the solution the start is pulled towards the constraint.
_START_PULL = 100.0


class Cspml:
    def __init__(self, context: Context, rows: int, terms: ExternalTerms) -> None:
        self._context, self._rows = context, rows
        self._gaussian = context.design.family.linear
        self._basis, self._kept = terms.basis, terms.kept
        self._score_variance = terms.score_variance

    def fit(self, direct: Floats) -> Routine[Estimate]:
        try:
            state = Saddle((yield from self._feasible(direct)), np.zeros(len(self._kept)))
            for _ in range(_MAX_ROUNDS):
                state = saddle.step(state, *(yield from self._sums(state.beta, state.multipliers)))
                if state.status != "running":
                    break
            if state.status == "converged":
                return (yield from self._estimate(state.beta))
        except np.linalg.LinAlgError:
            pass
        raise FitError(
            "cspml found no finite solution. A marker may separate the outcome, or the external "
            "model may be far from these rows: check its units and coding, or use the synthetic "
            "estimator"
        )

    def _sums(
        self, beta: Floats, multipliers: Floats | None = None
    ) -> Routine[tuple[Sums, Constraint]]:
        p, q, n = len(beta), len(self._kept), self._rows
        multipliers = np.zeros(q) if multipliers is None else multipliers
        context = self._context
        term = ConstraintSums(
            beta=beta, multipliers=multipliers, basis=self._basis, columns=self._kept, rows=n
        )
        sums, total = yield from both(context.ask(Likelihood(beta=beta)), context.ask(term))
        if self._gaussian:  # with the residual variance at its own maximum
            if not (variance := sums.deviance / n):
                raise FitError("the model fits these rows exactly, so cspml has no likelihood")
            sums = Sums(n * math.log(variance), sums.score / variance, sums.information / variance)
        return sums, Constraint.from_sums(total, p)

    def _feasible(self, direct: Floats) -> Routine[Floats]:
        """At the direct fit, there may be no weighting of the rows that meets the constraint."""
        state, weight = Newton(direct), None
        for _ in range(_START_ROUNDS):
            sums, term = yield from self._sums(state.beta)
            if weight is None:
                weight = _START_PULL * inverse(term.spread)
            if term.violation @ np.linalg.lstsq(term.spread, term.violation)[0] < saddle.NEAR**2:
                break
            pull = weight @ term.violation
            penalised = Sums(
                sums.deviance + float(term.violation @ pull),
                sums.score - term.cross @ pull,
                sums.information + term.cross @ weight @ term.cross.T,
            )
            state = newton.step(state, penalised, tolerance=0.1)
            if state.status != "running":
                break
        return state.beta

    def _estimate(self, beta: Floats) -> Routine[Estimate]:
        sums, term = yield from self._sums(beta)
        gain = term.cross @ inverse(term.spread)
        covariance = inverse(sums.information + gain @ term.cross.T)
        if size := external_size(self._context.study):
            # The external coefficients' own error, which passes through the constraint.
            passed = covariance @ gain
            covariance = covariance + self._rows / size * passed @ self._score_variance @ passed.T
        basis = self._context.basis
        assert basis is not None
        spread = math.exp(sums.deviance / self._rows / 2) if self._gaussian else None
        estimates, covariance = basis.on_user_scale(beta, covariance)
        return Estimate(estimates, covariance, None, spread and spread * basis.outcome_scale)
