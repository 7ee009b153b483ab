"""Parametric constrained maximum likelihood at a site (Cheng et al. 2018).

A row's likelihood and constraints depend on the parameters through five numbers: the outcome's
linear predictor is a + c b, the marker b has linear predictor m and log SD s, and the outcome has
log SD t. They are differentiated in those five, by complex steps, which are exact to rounding.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.imputation import Step
from fedlogit.common.extension.options import residual_sd
from fedlogit.common.queries.extension import ConstrainedLikelihood
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.worker.extension.columns import Observed, multiply, observed
from fedlogit.worker.extension.cspml import external_design
from fedlogit.worker.extension.external import external_mean
from fedlogit.worker.queries.registry import Site, answers, study_rows

Values = NDArray[Any]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_TINY, _SMALL = 1e-30, 1e-5


def _expit(eta: Values) -> Values:
    return np.asarray(0.5 + 0.5 * np.tanh(eta / 2))


def _log_density(value: Floats, eta: Values, log_sd: Values | None) -> Values:
    """Without its constant. Normal, or Bernoulli if there is no SD."""
    if log_sd is not None:
        return np.asarray(-log_sd - ((value - eta) * np.exp(-log_sd)) ** 2 / 2)
    side = eta.real > 0
    return np.asarray((value - side) * eta - np.log(1 + np.exp(np.where(side, -eta, eta))))


def _gradient(function: Callable[[Values], Values], at: Floats) -> Floats:
    steps = 1j * _TINY * np.eye(len(at))[:, :, None]
    return np.array([function(at + step).imag / _TINY for step in steps])


class _Model:
    def __init__(self, site: Site, real: Observed, basis: Basis, marker: Step) -> None:
        (link,) = real.columns.links
        self._binary, self._gaussian = marker.binary, site.design.family.linear
        centre, scale = (
            (0, 1) if marker.binary else (v[link.target] for v in (basis.centre, basis.scale))
        )
        self._b = (real.x[link.target] - centre) / scale
        unit, n = site.basis.outcome_scale, site.rows.n
        self._y, self._external = site.rows.y / unit, external_mean(site) / unit
        self._variance = (residual_sd(site.study) / unit) ** 2

        def design(value: float) -> Floats:
            factors = real.factors | {link.factor: np.full(n, value)}
            x = np.array([np.broadcast_to(multiply(c, factors), n) for c in real.columns.design])
            return np.asarray((x - site.basis.centre[:, None]) / site.basis.scale[:, None])

        own = basis.select(marker.predictors)
        w = (real.x[marker.predictors] - own.centre[:, None]) / own.scale[:, None]
        p, q, x = len(site.basis.scale), len(w), design(centre)
        spreads = [np.ones((int(not marker.binary), n)), np.ones((int(self._gaussian), n))]
        #: For each of the five numbers, its columns and their places among the parameters.
        self.columns = [x, design(centre + scale) - x, w, *spreads]
        last = p + q + len(spreads[0])
        self.places = [slice(p), slice(p), slice(p, p + q), slice(p + q, last), slice(last, None)]
        self._offset = 0 if site.rows.offset is None else site.rows.offset / unit

    def indices(self, parameters: Floats) -> Floats:
        five = np.array(
            [parameters[at] @ x for at, x in zip(self.places, self.columns, strict=True)]
        )
        five[0] += self._offset
        return five

    def likelihood(self, five: Values) -> Values:
        a, c, m, s, t = five
        outcome = _log_density(self._y, a + c * self._b, t if self._gaussian else None)
        return np.asarray(outcome + _log_density(self._b, m, None if self._binary else s))

    def mean_gap(self, five: Values) -> Values:
        """The outcome's mean given X alone, less the external model's."""
        a, c, m, s, _ = five
        if self._gaussian:
            mean = a + c * (_expit(m) if self._binary else m)
        elif self._binary:
            mean = _expit(-m) * _expit(a) + _expit(m) * _expit(a + c)
        else:
            centre, spread = a + c * m, c * np.exp(s)
            mean = sum(
                w * _expit(centre + spread * u) for u, w in zip(_NODES, _WEIGHTS, strict=True)
            )
            mean = mean / _WEIGHTS.sum()
        return np.asarray(mean - self._external)

    def variance_gap(self, five: Values) -> Values:
        _, c, m, s, t = five
        marker = _expit(m) * _expit(-m) if self._binary else np.exp(2 * s)
        return np.asarray(np.exp(2 * t) + c * c * marker - self._variance)


@answers(ConstrainedLikelihood, over=study_rows, predictor="another model")
def constrained_likelihood(site: Site, query: ConstrainedLikelihood) -> Floats:
    parameters, multipliers = query.parameters, query.multipliers
    model = _Model(site, observed(site, query.chain), query.basis, query.marker)
    z, size = external_design(site, query.external)[query.kept], len(parameters)
    constraints: list[tuple[Callable[[Values], Values], Floats]] = [(model.mean_gap, z)]
    if len(multipliers) > len(z):
        constraints.append((model.variance_gap, np.ones((1, site.rows.n))))
    five = model.indices(parameters)
    pulls = [multipliers[: len(z)] @ z, multipliers[-1]]

    def lagrangian(at: Values) -> Values:
        terms = (pull * gap(at) for (gap, _), pull in zip(constraints, pulls, strict=False))
        return np.asarray(model.likelihood(at) - sum(terms))

    def summed(function: Callable[[Values], Values], weights: Floats) -> Floats:
        total = np.zeros((len(weights), size))
        slopes = _gradient(function, five)
        for at, x, slope in zip(model.places, model.columns, slopes, strict=True):
            total[:, at] += (weights * slope) @ x.T
        return total

    steps = _SMALL * np.eye(5)[:, :, None]
    bends = [_gradient(lagrangian, five - d) - _gradient(lagrangian, five + d) for d in steps]
    information = np.zeros((size, size))
    for i, j in combinations_with_replacement(range(5), 2):
        block = (model.columns[i] * bends[i][j] / (2 * _SMALL)) @ model.columns[j].T
        information[model.places[i], model.places[j]] += block
        if i != j:
            information[model.places[j], model.places[i]] += block.T
    score = summed(model.likelihood, np.ones((1, site.rows.n)))[0]
    sums = Sums(-2 * float(model.likelihood(five).sum()), score, information)
    table = np.vstack([np.column_stack([w @ gap(five), summed(gap, w)]) for gap, w in constraints])
    return np.append(sums.to_vector(), table)
