"""Sandwich errors, which hold when the model's variance is wrong or rows are not independent."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.queries.fitting import (
    ClusterCount,
    ClusterScores,
    RowScores,
)
from fedlogit.coordinator.analyses.fitting.method import Errors, Uncertainty
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine

_SHARED = "For robust errors: one masked sum of the products of each {}'s part of the gradient."
_ENOUGH_CLUSTERS = 30


def _sandwich(fit: Fit, meat: Floats | None) -> Floats:
    assert meat is not None
    bread = fit.covariance if fit.bread is None else fit.bread
    # Through a root, so that rounding cannot make a variance of zero negative.
    values, axes = np.linalg.eigh(meat)
    root = bread @ axes * np.sqrt(np.maximum(values, 0))
    return np.asarray(root @ root.T)


class Robust(Errors):
    """HC0 (White 1980)."""

    def sums(self, problem: Problem, fit: Fit) -> Routine[Floats | None]:
        return problem.context.ask(RowScores(beta=fit.beta))

    def of(self, problem: Problem, fit: Fit, sums: Floats | None) -> Uncertainty:
        covariance = _sandwich(fit, sums)
        remarks = Remarks({"robust": True}, shared=[_SHARED.format("row")])
        return Uncertainty(covariance, problem.family.dispersion(problem.fitted(fit))[1], remarks)


class Clustered(Errors):
    """By clusters within a site (Liang and Zeger 1986), with the factor G / (G - 1)."""

    def __init__(self, column: str) -> None:
        self._column, self.count = column, 0

    def prepare(self, problem: Problem) -> Routine[None]:
        self.count = yield from problem.context.ask(ClusterCount())
        least = max(2, problem.context.rules.min_cell)
        if self.count < least:
            raise InputError(
                f"{quoted(self._column)} gives fewer than {least} clusters over all sites, "
                "which is too few for clustered errors"
            )

    def sums(self, problem: Problem, fit: Fit) -> Routine[Floats | None]:
        few = self.count < max(_ENOUGH_CLUSTERS, 2 * len(problem.context.design.parameters))
        least = problem.context.rules.min_cell if few else 0
        return problem.context.ask(ClusterScores(beta=fit.beta, least=least))

    def of(self, problem: Problem, fit: Fit, sums: Floats | None) -> Uncertainty:
        count, covariance = self.count, _sandwich(fit, sums)
        df = problem.family.dispersion(problem.fitted(fit))[1] and count - 1
        if problem.family.corrects_for_clusters:
            covariance = covariance * count / (count - 1)
        return Uncertainty(covariance, df, self.remarks)

    @property
    def remarks(self) -> Remarks:
        count, warnings = self.count, []
        if count < _ENOUGH_CLUSTERS:
            warnings.append(
                f"{quoted(self._column)} gives only {count} clusters. With fewer than "
                f"{_ENOUGH_CLUSTERS}, clustered standard errors tend to be too small."
            )
        keys = {"robust": True, "cluster": self._column, "clusters": count}
        shared = [_SHARED.format("cluster") + " The number of clusters, but none of their ids."]
        return Remarks(keys, warnings, shared)
