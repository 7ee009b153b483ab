"""Each patient's part of the estimating equations for the two arms' means.

The equations of both models are stacked with these (Lunceford and Davidian 2004), so a patient's
influence has three parts: their own term, and what they pass on through each model's coefficients.
With site effects they also pass some on through the site's own intercepts, which only it knows.
"""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.glm import as_glm
from fedlogit.common.queries.effects import Influence
from fedlogit.common.queries.view import Weighting
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.effects import Columns
from fedlogit.worker.effects.weights import checked_weights
from fedlogit.worker.queries.registry import Site
from fedlogit.worker.sums.blocks import Matrix
from fedlogit.worker.sums.rows import variables_of
from fedlogit.worker.sums.site_effects import has_intercept, own_shift


def standardised(x: Matrix, basis: Basis) -> Floats:
    return np.asarray((np.asarray(x) - basis.centre[:, None]) / basis.scale[:, None])


def frequencies(site: Site) -> Floats:
    """Ones, or the secret weights near 1 that blur the sums of a completed data set."""
    return np.ones(site.rows.n) if site.rows.weights is None else site.rows.weights


class _Model:
    """A fitted model's scores. With site effects, its columns are centred within the site."""

    def __init__(self, site: Site, z: Floats, residual: Floats, variance: Floats) -> None:
        variance = variance * frequencies(site)
        own = float(variance.sum()) if site.study.site_model else 0.0
        self.centre = (z @ variance / own if own else np.zeros(len(z)))[:, None]
        self.z, self._residual, self._own = z - self.centre, residual, own

    def influence(self, through_slopes: Floats, own_gradient: Floats) -> Floats:
        """By arm and patient. `own_gradient` is that of each mean in the site's intercept."""
        through = through_slopes.reshape(2, len(self.z)) @ self.z
        if self._own:
            through += own_gradient[:, None] / self._own
        return np.asarray(through * self._residual)


@dataclass(frozen=True)
class _Mean:
    """A weighted mean for each arm. The arrays are by arm and patient."""

    weight: Floats
    #: The weight's derivative in the log odds of treatment.
    weight_slope: Floats
    value: Floats
    #: The value's derivative in the outcome model's linear predictor.
    value_slope: Floats


class Equations:
    def __init__(self, site: Site, weighting: Weighting, beta: Floats) -> None:
        study, rows, own = site.study, site.rows, checked_weights(site, weighting)
        self._site, self._beta, self._control = site, beta, weighting.control
        self._frequencies, self._y = frequencies(site), rows.y / site.basis.outcome_scale
        z, score, arms = standardised(rows.x, site.basis), own.score, own.arms
        variance = score * (1 - score)
        at = Columns.of(site.design, study.treatment).propensity
        self._propensity = _Model(site, z[at], own.treated - score, variance)

        self._outcome: _Model | None = None
        self._means: list[_Mean] = []
        predicted = slope = np.zeros((2, rows.n))
        if study.estimator in ("standardisation", "doubly-robust"):
            predicted, slope = self._predictions(z)
            fitted, spread = ((each * arms).sum(axis=0) for each in (predicted, slope))
            self._outcome = _Model(site, z, self._y - fitted, spread)
            target, both = own.treated if study.estimand == "att" else 1.0, np.ones((2, rows.n))
            change: Floats | float = 0.0
            if study.estimand == "overlap":
                target, change = variance, variance * (1 - 2 * score)
            self._means.append(_Mean(both * target, both * change, predicted, slope))
        if study.estimator != "standardisation":
            residuals = self._y - predicted
            self._means.append(_Mean(arms * own.weight, arms * own.slope, residuals, -slope))

    def _columns_in(self, arm: int) -> Floats:
        """The standardised design, had every patient been in that arm."""
        site, name = self._site, self._site.study.treatment or ""
        (part,) = site.design.parts[Columns.of(site.design, name).treatment]
        code = self._control + arm if part.level is None else part.level if arm else 1 - part.level
        columns = variables_of(site.rows, site.design) | {name: np.full(site.rows.n, float(code))}
        return standardised(site.design.matrix(columns, site.rows.n), site.basis)

    def _predictions(self, z: Floats) -> tuple[Floats, Floats]:
        """By arm and patient: the predicted outcome, and its derivative in the linear predictor."""
        site, family, shift = self._site, as_glm(self._site.design.family), 0.0
        if site.study.site_model:
            if not has_intercept(site.rows, family):  # as with no event, which it then predicts
                return np.array([self._y, self._y]), np.zeros((2, site.rows.n))
            shift = own_shift(site.rows, site.basis, self._beta @ z, family)
        etas = [self._beta @ self._columns_in(arm) + shift for arm in (0, 1)]
        slopes = [family.terms(eta.copy(), self._y)[2] for eta in etas]
        return np.array([family.mean(eta) for eta in etas]), np.array(slopes)

    def sums(self) -> Floats:
        """As `MeanSums` reads them."""
        found, z = [], self._propensity.z
        for mean in self._means:
            for arm in 0, 1:
                weight, value = self._frequencies * mean.weight[arm], mean.value[arm]
                slope = self._frequencies * mean.weight_slope[arm]
                found += [np.array([weight.sum(), weight @ value]), z @ slope, z @ (slope * value)]
                if self._outcome:
                    columns = self._columns_in(arm) - self._outcome.centre
                    found.append(columns @ (weight * mean.value_slope[arm]))
        return np.concatenate(found)

    def influence(self, query: Influence) -> Floats:
        """By arm and patient, times the number of patients at all sites."""
        total, in_propensity, in_outcome = np.zeros((2, len(self._y))), np.zeros(2), np.zeros(2)
        pooled = query.means.reshape(-1, 2, 1), query.shares.reshape(-1, 2, 1)
        for mean, centre, share in zip(self._means, *pooled, strict=True):
            away = (mean.value - centre) / share
            total += mean.weight * away
            in_propensity += (mean.weight_slope * away) @ self._frequencies
            in_outcome += (mean.weight * mean.value_slope / share) @ self._frequencies
        total += self._propensity.influence(query.through_propensity, in_propensity)
        if self._outcome:
            total += self._outcome.influence(query.through_outcome, in_outcome)
        return total * self._frequencies
