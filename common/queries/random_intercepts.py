"""The sums of a model with a random intercept. Each is a total over all of a site's groups."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.query import Coefficients, Query, Scope, Values
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.course import repeats_method
from fedlogit.common.studies.study import Study

#: The points of the quadrature, which lme4 calls nAGQ.
NODES = 25


def _by_quadrature(study: Study) -> bool:
    return study.group is not None and not get_family(study.family).linear


def _by_reml(study: Study) -> bool:
    return study.random_intercept and get_family(study.family).linear


def _by_reml_in_folds(study: Study) -> bool:
    return repeats_method(study) and _by_reml(study)


@dataclass(frozen=True)
class Marginal:
    """Of the likelihood with the intercepts integrated out."""

    #: For the coefficients and then the variance.
    sums: Sums
    #: The sum of each group's precision as an estimate of the mean of all, and of its square.
    precision: float
    squares: float
    groups: int

    @staticmethod
    def size(p: int) -> int:
        return Sums.size(p + 1) + 3

    @classmethod
    def from_vector(cls, vector: Floats, p: int) -> Self:
        precision, squares, groups = vector[-3:].tolist()
        return cls(Sums.from_vector(vector[:-3], p + 1), precision, squares, round(groups))

    def to_vector(self) -> Floats:
        return np.append(self.sums.to_vector(), [self.precision, self.squares, self.groups])


@dataclass(frozen=True)
class GroupTotals:
    #: With fixed site effects, each site's own intercept is profiled out of it.
    marginal: Marginal
    #: The score and the row of the information for one intercept that all sites share.
    pooled: Floats
    #: The groups that have both outcomes, if the outcome is binary.
    varied: int
    #: Those with rows.
    sites: int


class GroupLikelihood(Query[GroupTotals]):
    """A logistic or Poisson model with a random intercept for groups within the sites."""

    name = "group_likelihood"
    when = _by_quadrature
    of_submodel = True

    beta: Coefficients
    variance: float

    def size(self, scope: Scope) -> int:
        return Marginal.size(len(self.beta)) + len(self.beta) + 4

    def decode(self, total: Floats, scope: Scope) -> GroupTotals:
        own, pooled = np.split(total[:-2], [Marginal.size(len(self.beta))])
        marginal = Marginal.from_vector(own, len(self.beta))
        return GroupTotals(marginal, pooled, round(total[-2]), round(total[-1]))


@dataclass(frozen=True)
class LinearTotals:
    #: A row for each ratio: the Sums of generalised least squares, then `pooled` as in
    #: GroupTotals, and last the sites' part of the logarithm of the determinants in REML.
    by_ratio: Floats
    groups: int
    sites: int


class LinearMixedSums(Query[LinearTotals]):
    """A linear model with a random intercept for groups within the sites, or for the sites."""

    name = "linear_mixed_sums"
    when = _by_reml
    when_on_fold = _by_reml_in_folds
    of_submodel = True

    #: The sums are of the residuals from these, which keeps their rounding error small.
    beta: Coefficients
    #: Values of the intercepts' variance over the residual variance.
    ratios: Values

    def size(self, scope: Scope) -> int:
        return len(self.ratios) * (Sums.size(len(self.beta)) + len(self.beta) + 2) + 2

    def decode(self, total: Floats, scope: Scope) -> LinearTotals:
        by_ratio = total[:-2].reshape(len(self.ratios), -1)
        return LinearTotals(by_ratio, round(total[-2]), round(total[-1]))
