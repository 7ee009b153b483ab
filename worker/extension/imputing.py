"""Imputes the markers of a block of synthetic rows, given the parameters and the random numbers.

Arrays are imputations by copies by patients, or broadcast to that.
"""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.imputation import Imputation, Step
from fedlogit.common.extension.options import residual_sd
from fedlogit.common.formulas.formula import Factor
from fedlogit.common.stats.logistic import expit
from fedlogit.worker.extension.columns import Observed, multiply
from fedlogit.worker.extension.external import external_mean
from fedlogit.worker.queries.registry import Site

#: The values that a weighted chain chooses among, for each patient and imputation.
CANDIDATES = 64
# Candidates spread wider than the marker does, to reach where a rare outcome's markers lie.
_SPREAD = 1.5

Factors = dict[Factor, Floats]


@dataclass(frozen=True)
class Imputer:
    site: Site
    plan: Imputation
    real: Observed
    patients: slice

    def plain(self, y: Floats, draws: Floats, noise: Floats) -> Factors:
        """`noise` is uniform for a binary marker, and otherwise normal."""
        factors = self._observed() | {self.real.columns.outcome.factor: y}
        return self._down_the_chain(factors, draws, noise)

    def weighted(self, y: Floats, draws: Floats, strata: Floats, picks: Floats) -> Factors:
        """Draws from f(B | X) f(Y | X, B), which suits any outcome model (Bartlett et al. 2015).

        `strata` are uniform numbers for the candidates, and `picks` for the choice among them.
        """
        from scipy.special import ndtri

        noise, prior = strata.copy(), np.zeros(strata.shape[1:])
        for step, own in zip(self.plan.steps, noise, strict=True):
            if not step.binary:
                own[:] = _SPREAD * ndtri(own)
                prior -= own**2 * (1 - _SPREAD**-2) / 2
        prior = np.exp(prior - prior.max(axis=1, keepdims=True))
        factors = self._down_the_chain(self._observed(), draws, noise)
        theta = self.plan.split(draws)[-1]
        eta = self._outcome_predictor(theta, factors)
        if self.site.design.family.binary:
            event, other = (np.cumsum(prior * expit(e), axis=1)[:, None] for e in (eta, -eta))
            cumulative = np.where(y[:, None] == 1, event, other)
        else:
            y, cumulative = self._gaussian(y, eta, theta[:, -1, None, None], prior)
        chosen = (cumulative < picks[:, :, None] * cumulative[:, :, -1:]).sum(axis=2)
        for link in self.real.columns.links:
            factors[link.factor] = np.take_along_axis(factors[link.factor], chosen, axis=1)
        return factors | {self.real.columns.outcome.factor: y}

    def _gaussian(self, y: Floats, eta: Floats, sd: Floats, prior: Floats) -> tuple[Floats, Floats]:
        """Where a marker's effect varies with X, so must the spread of Y given X.

        The external model's one residual SD would deny that and dilute the interaction, so each
        drawn residual is scaled to the spread that the outcome model implies.
        """
        unit, share = self.site.basis.outcome_scale, prior / prior.sum(axis=1, keepdims=True)
        centred = eta - (share * eta).sum(axis=1, keepdims=True)
        spread = np.sqrt(sd**2 + (share * centred**2).sum(axis=1, keepdims=True))
        expected = external_mean(self.site)[self.patients]
        residual = (y - expected) / residual_sd(self.site.study) * spread
        misfit = ((residual[:, :, None] - centred[:, None]) / sd[:, None]) ** 2 / 2
        weights = prior[:, None] * np.exp(misfit.min(axis=2, keepdims=True) - misfit)
        return expected + unit * residual, np.cumsum(weights, axis=2)

    def _observed(self) -> Factors:
        return {factor: values[self.patients] for factor, values in self.real.factors.items()}

    def _down_the_chain(self, factors: Factors, draws: Floats, noises: Floats) -> Factors:
        """Only synthetic rows lack markers, and they lack all, so one pass does."""
        plan, basis = self.plan, self.plan.basis
        chain = zip(self.real.columns.links, plan.steps, plan.split(draws), noises, strict=False)
        for link, step, theta, noise in chain:
            values = self._marker_predictor(step, theta, factors)
            if step.binary:
                with np.errstate(over="ignore", invalid="ignore"):
                    factors[link.factor] = 1.0 * (noise * (1 + np.exp(-values)) < 1)
            else:
                values = values + theta[:, -1, None, None] * noise
                factors[link.factor] = basis.centre[link.target] + basis.scale[link.target] * values
        return factors

    def _marker_predictor(self, step: Step, theta: Floats, factors: Factors) -> Floats:
        basis = self.plan.basis.select(step.predictors)
        values = [multiply(self.real.columns.all[j], factors) for j in step.predictors]
        return self._combine(theta[:, :-1] / basis.scale, values, basis.centre)

    def _outcome_predictor(self, theta: Floats, factors: Factors) -> Floats:
        basis, offset = self.site.basis, self.site.rows.offset
        values = [multiply(column, factors) for column in self.real.columns.design]
        eta = self._combine(theta[:, :-1] / basis.scale, values, basis.centre)
        return eta if offset is None else eta + offset[self.patients] / basis.outcome_scale

    def _combine(self, slopes: Floats, values: list[Floats], centre: Floats) -> Floats:
        """The columns that all copies share take one matrix product."""
        shared = [k for k, column in enumerate(values) if column.ndim < 2]
        x = np.empty((len(shared), self.patients.stop - self.patients.start))
        for row, k in zip(x, shared, strict=True):
            row[:] = values[k] - centre[k]
        eta: Floats = (slopes[:, shared] @ x)[:, None]
        for k, column in enumerate(values):
            if column.ndim >= 2:
                eta = eta + slopes[:, k, None, None] * (column - centre[k])
        return eta
