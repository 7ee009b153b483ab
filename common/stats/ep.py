"""Expectation propagation for logistic regression (Minka 2001; Wang et al. 2013).

A record's factor is exp(nu eta - tau eta^2 / 2) on its linear predictor. A product of factors is
a Gaussian in natural form, stored as one vector: the shift (precision times mean), then the lower
triangle of the precision. Multiplying Gaussians adds their vectors.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.linalg import from_triangle, to_triangle, triangle_size, whitener

# The logistic function is sum(weight * Phi(slope * eta)) to 3e-9 (Monahan and Stefanski 1992).
_WEIGHTS = np.array([
    0.003246343272134, 0.051517477033972, 0.195077912673858, 0.315569823632818,
    0.274149576158423, 0.131076880695470, 0.027912418727972, 0.001449567805354,
])[:, None]  # fmt: skip
_SLOPES = np.array([
    1.365340806296348, 1.059523971016916, 0.830791313765644, 0.650732166639391,
    0.508135425366489, 0.396313345166341, 0.308904252267995, 0.238212616409306,
])[:, None]  # fmt: skip

# Below this variance three Gauss-Hermite nodes are as accurate, and far quicker.
_NARROW = 0.01
_NODES = np.array([-math.sqrt(3), 0, math.sqrt(3)])[:, None]
_NODE_WEIGHTS = np.array([1 / 6, 2 / 3, 1 / 6])


def natural_size(p: int) -> int:
    return p + triangle_size(p)


def to_natural(shift: Floats, precision: Floats) -> Floats:
    return np.concatenate([shift, to_triangle(precision)])


def from_natural(natural: Floats) -> tuple[Floats, Floats]:
    p = (math.isqrt(9 + 8 * len(natural)) - 3) // 2
    return natural[:p].copy(), from_triangle(natural[p:])


def without_intercept(natural: Floats) -> Floats:
    """With the first coefficient integrated out. It keeps its places, which hold zeros."""
    shift, precision = from_natural(natural)
    row = precision[0]
    if row[0] > 0:
        shift, precision = shift - row * shift[0] / row[0], precision - np.outer(row, row) / row[0]
    precision[0], precision[:, 0] = 0, 0
    return to_natural(np.append(0, shift[1:]), precision)


def with_intercept(slopes: Floats, row: Floats, target: float, variance: float) -> Floats:
    """Adds an intercept that solves `row @ coefficients = target`, with this variance around it."""
    weight = 1 / (variance * float(row[0]) ** 2)
    return slopes + weight * to_natural(target * row, np.outer(row, row))


@dataclass(frozen=True)
class Moments:
    mean: Floats
    #: W, where W'W is the covariance.
    root: Floats

    @classmethod
    def of(cls, natural: Floats) -> "Moments":
        shift, precision = from_natural(natural)
        root = whitener(precision)
        return cls(root.T @ (root @ shift), root)

    @property
    def covariance(self) -> Floats:
        return self.root.T @ self.root

    def effect(self, change: Floats) -> Floats:
        """How a small change of the natural form moves this Gaussian, whatever its scale.

        The mean's move in SDs, then the relative change of the precision. The latter counts a
        tenth, since an SD changes by half of it and matters less than the mean.
        """
        shift, precision = from_natural(change)
        pull = self.root @ (shift - precision @ self.mean)
        return np.concatenate([pull, 0.1 * to_triangle(self.root @ precision @ self.root.T)])


def _by_quadrature(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    against = np.exp(-(mean + _NODES * np.sqrt(variance)))
    fitted = 1 / (1 + against)
    against *= fitted
    z = _NODE_WEIGHTS @ fitted
    first = fitted * against
    slope = _NODE_WEIGHTS @ first / z
    return slope, slope * slope - _NODE_WEIGHTS @ (first * (against - fitted)) / z


def _by_probits(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    from scipy.special import log_ndtr

    rate = _SLOPES / np.sqrt(1 + _SLOPES**2 * variance)
    at = rate * mean
    parts = log_ndtr(at)
    top = parts.max(axis=0)
    z = (_WEIGHTS * np.exp(parts - top)).sum(axis=0)
    first = _WEIGHTS * rate * np.exp(-at * at / 2 - top) / (math.sqrt(2 * math.pi) * z)
    slope = first.sum(axis=0)
    return slope, slope * slope + (first * rate * at).sum(axis=0)


def tilted(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The slope and negated curvature, in the mean, of log Z, where Z = E[expit(eta)]."""
    # Z(m, v) = exp(m + v/2) Z(-m - v, v) turns the far tail, where Z is tiny, into the near one.
    far = mean < -variance / 2
    mean = np.where(far, -mean - variance, mean)
    wide = variance >= _NARROW
    if wide.any():
        slope, curvature = np.empty((2, len(mean)))
        slope[wide], curvature[wide] = _by_probits(mean[wide], variance[wide])
        slope[~wide], curvature[~wide] = _by_quadrature(mean[~wide], variance[~wide])
    else:
        slope, curvature = _by_quadrature(mean, variance)
    # The likelihood's own curvature lies between 0 and 1/4, so only rounding can pass these bounds.
    return np.where(far, 1 - slope, slope), np.clip(curvature, 0, 1 / (variance + 4))


def refined(
    mean: Floats, variance: Floats, tau: Floats, nu: Floats, y: Floats, offset: Floats | float
) -> tuple[Floats, Floats]:
    """New factors (tau, nu), from each linear predictor's posterior mean and variance.

    `tau` and `nu` are what the posterior holds of one copy of the record.
    """
    rest = np.maximum(1 - tau * variance, 1e-10)
    cavity_mean, cavity_variance = (mean - nu * variance) / rest, variance / rest
    sign = 2 * y - 1
    slope, curvature = tilted(sign * (cavity_mean + offset), cavity_variance)
    shrink = 1 - cavity_variance * curvature
    return curvature / shrink, (sign * slope + cavity_mean * curvature) / shrink
