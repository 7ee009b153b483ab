"""The outcome's distribution, with its canonical link."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.logistic import expit, logistic_terms

Family = Literal["binomial", "gaussian", "poisson"]

# Beyond this log count, a trial step would overflow the masks before it could be taken back.
_LARGEST_ETA = 50.0


@dataclass(frozen=True)
class Distribution:
    #: From `eta` and `y`, three new arrays: each row's deviance, y - mu, and the variance at mu.
    terms: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
    link: Callable[[float], float]
    mean: Callable[[Floats], Floats]
    #: The outcomes that the mean can come close to, but not reach.
    ends: tuple[float, ...] = ()


def _gaussian_terms(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    residual = y - eta
    return residual**2, residual, np.ones(residual.shape)


def _poisson_terms(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    mu = np.exp(np.minimum(eta, _LARGEST_ETA))
    # From log(mu / y), so that a large count's deviance is not lost in y log y.
    ratio = np.minimum(eta - np.log(np.where(y > 0, y, 1)), 2 * _LARGEST_ETA)
    beyond = np.where(eta < _LARGEST_ETA, y * (np.expm1(ratio) - ratio), mu)
    return 2 * np.where(y > 0, beyond, mu), y - mu, mu


DISTRIBUTIONS: dict[Family, Distribution] = {
    "binomial": Distribution(logistic_terms, lambda mu: math.log(mu / (1 - mu)), expit, (0, 1)),
    "gaussian": Distribution(_gaussian_terms, float, np.asarray),
    "poisson": Distribution(_poisson_terms, math.log, np.exp, (0,)),
}
