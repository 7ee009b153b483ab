"""The outcome's distribution, with its canonical link."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.logistic import expit, logistic_terms

Family = Literal["binomial", "gaussian"]


@dataclass(frozen=True)
class Distribution:
    #: From `eta` and `y`, three new arrays: each row's deviance, y - mu, and the variance at mu.
    terms: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
    link: Callable[[float], float]
    mean: Callable[[Floats], Floats]


def _gaussian_terms(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    residual = y - eta
    return residual**2, residual, np.ones(residual.shape)


DISTRIBUTIONS: dict[Family, Distribution] = {
    "binomial": Distribution(logistic_terms, lambda mu: math.log(mu / (1 - mu)), expit),
    "gaussian": Distribution(_gaussian_terms, float, np.asarray),
}
