"""One regression of the imputation model on a site's completed rows, for several chains at once."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Family, Sample, get_family
from fedlogit.common.models.glm import Glm, as_glm
from fedlogit.common.studies.imputation import Regression
from fedlogit.worker.imputation.data_sets import DataSets

_NEWTON_STEPS = 30
_SETTLED = 0.01


@dataclass(frozen=True)
class Regressed:
    link: Regression
    #: Chains by columns by rows, and chains by rows.
    x: Floats
    y: Floats
    weights: Floats
    offset: Floats | float
    #: The site never records the variable, so it knows nothing of its own intercept.
    absent: bool
    #: The study's family, if this is its model and it is no Glm.
    family: Family | None = None
    #: As in a `Sample`.
    outcome: Floats | None = None

    def _eta(self, beta: Floats) -> Floats:
        return np.asarray((beta[:, None] @ self.x)[:, 0] + self.offset)

    def _terms(self, eta: Floats) -> list[Floats]:
        return [
            self.weights * each for each in as_glm(get_family(self.link.family)).terms(eta, self.y)
        ]

    def _intercept(self, eta: Floats, ridge: Floats, start: Floats) -> tuple[Floats, Floats]:
        """The mode of the site's own intercept, and its information."""
        mode, linear = start, get_family(self.link.family).linear
        for _ in range(_NEWTON_STEPS):
            _, residual, variance = self._terms(eta + mode[:, None])
            information = variance.sum(axis=1) + ridge
            step = (residual.sum(axis=1) - ridge * mode) / information
            mode = mode + (step if linear else step.clip(-1, 1))
            if linear or np.abs(step).max() < _SETTLED:
                break
        return mode, information

    def draw_intercept(self, draws: Floats, last: Floats, noise: Floats) -> Floats:
        beta, sd, between = self.link.split(draws)
        if self.absent:
            return sd * between * noise
        mode, information = self._intercept(self._eta(beta), between**-2, last)
        return np.asarray(mode + sd * noise / np.sqrt(information))

    def _of_chain(self, family: Family, chain: int, beta: Floats) -> Floats:
        weights = self.weights[chain]
        offset = np.zeros(len(weights)) + self.offset
        sample = Sample(self.x[chain], self.y[chain], weights, offset, self.outcome)
        return np.append(family.sums(sample, beta).to_vector(), [weights.sum(), 0, 0])

    def sums(self, modes: Floats, intercept: Floats | None) -> Floats:
        """Sums and their tallies. A site's own `intercept` is integrated out of the former."""
        beta, sd, between = self.link.split(modes)
        if self.family:
            return np.array([self._of_chain(self.family, i, own) for i, own in enumerate(beta)])
        eta, tallies = self._eta(beta), np.zeros((len(beta), 2))
        # Values drawn around a drawn intercept say nothing of the pooled one.
        ridge, mode = between**-2 * (not self.absent), np.zeros(len(beta))
        if intercept is not None and self.weights.any():
            mode, _ = self._intercept(eta, ridge, intercept)
            tallies += np.column_stack([(intercept / sd) ** 2, np.ones(len(sd))]) * (
                not self.absent
            )
        deviance, residual, variance = self._terms(eta + mode[:, None])
        score = (self.x @ residual[:, :, None])[:, :, 0]
        information = (self.x * variance[:, None]) @ self.x.mT
        if intercept is not None and self.weights.any():
            row = information[:, 0]
            carried = row / (row[:, :1] + ridge[:, None])
            score -= carried * (score[:, 0] - ridge * mode)[:, None]
            information = information - carried[:, :, None] * row[:, None]
        penalised = deviance.sum(axis=1) + ridge * mode**2
        triangle = information[:, np.tri(self.link.width, dtype=bool)]
        return np.column_stack([penalised, score, triangle, self.weights.sum(axis=1), tallies])


def regressed(
    data: DataSets, link: Regression, weights: Floats, *, first: bool = False
) -> Regressed:
    """The `first` cycle's values are arbitrary, so it regresses only those that were observed."""
    rows, basis = data.site.rows, data.site.basis
    if link.target is None:
        x = (data.x - basis.centre[:, None]) / basis.scale[:, None]
        offset = 0.0 if rows.offset is None else rows.offset / basis.outcome_scale
        y = np.broadcast_to(rows.y / basis.outcome_scale, weights.shape)
        family = data.site.design.family
        weights = weights * (not first or family.linear)
        other = None if isinstance(family, Glm) else family
        return Regressed(link, x, y, weights, offset, False, other, rows.outcome)
    name = next(variable.name for variable, at in data.plan.incomplete if at == link.width)
    observed = ~np.isnan(rows.variables[name])
    if link.target > link.width:
        weights = weights * (1 - data.z[:, link.width : link.target].sum(axis=1))
    weights = weights * observed if first else weights
    x, y = data.z[:, : link.width], data.z[:, link.target]
    return Regressed(link, x, y, weights, 0.0, not observed.any())
