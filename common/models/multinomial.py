"""Multinomial logistic regression: a linear predictor for each level, against the first."""

from collections.abc import Iterator, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import (
    BEYOND_GLM,
    Fitted,
    Null,
    Parameter,
    Sample,
    Statistics,
    Totals,
)
from fedlogit.common.models.binomial import categorical_statistics
from fedlogit.common.models.classes import Classes
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums


class Multinomial(Classes):
    # One offset cannot say which level's log odds it belongs to.
    refuses = (*BEYOND_GLM, "offset()")
    title = "multinomial logistic"
    further_sums = "the number of patients in each level of the outcome"

    def outcome_words(self) -> str:
        return f"{', '.join(self.levels[1:])}, each against {self.levels[0]}"

    def parameters(self, columns: Sequence[str]) -> list[Parameter]:
        return [Parameter(name, level) for level in self.levels[1:] for name in columns]

    def to_user(self, basis: Basis) -> Floats:
        return np.asarray(np.kron(np.eye(len(self.levels) - 1), basis.to_user), np.float64)

    def _etas(self, z: Floats, beta: Floats) -> Floats:
        """Levels by rows, where the first level's is 0."""
        return np.vstack([np.zeros(z.shape[1]), beta.reshape(len(self.levels) - 1, len(z)) @ z])

    def _terms(self, sample: Sample, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's deviance, and by levels and rows the probabilities and the residuals."""
        etas = self._etas(sample.z, beta)
        logs = etas - np.logaddexp.reduce(etas, axis=0)
        own = sample.y == np.arange(len(etas))[:, None]
        chances = np.exp(logs)
        # Adding up the other levels keeps a small residual, which 1 - p would round to nothing.
        residuals = np.where(own, (chances * ~own).sum(axis=0), -chances)
        return -2 * (logs * own).sum(axis=0), chances, residuals

    def sums(self, sample: Sample, beta: Floats) -> Sums:
        z, weights, count = sample.z, sample.weights, len(self.levels)
        deviances, chances, residuals = self._terms(sample, beta)
        # Each pair of levels adds the cross-products of the columns, weighted by both chances.
        blocks = np.zeros((count, len(z), count, len(z)))
        for j in range(count):
            for k in range(j):
                products = (z * (weights * chances[j] * chances[k])) @ z.T
                blocks[j, :, k] = blocks[k, :, j] = -products
                blocks[j, :, j] += products
                blocks[k, :, k] += products
        score = (residuals[1:] * weights) @ z.T
        information = blocks[1:, :, 1:].reshape(len(beta), len(beta))
        return Sums(float(weights @ deviances), score.ravel(), information)

    def row_scores(self, sample: Sample, beta: Floats) -> Floats:
        return np.vstack([sample.z * residual for residual in self._terms(sample, beta)[2][1:]])

    def row_deviances(self, sample: Sample, beta: Floats) -> Floats:
        return self._terms(sample, beta)[0]

    def null_model(self, totals: Totals) -> Null:
        shares, count = self.shares(totals), len(self.levels)
        fitted = shares if totals.intercept else np.full(count, 1 / count)
        beta = np.zeros((count - 1, totals.width))
        beta[:, 0] = np.log(fitted[1:] / fitted[0])
        return Null(beta.ravel(), float(-2 * totals.sums @ np.log(fitted)))

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        return categorical_statistics(fit, null)

    def predictors(
        self, x: Floats, offset: Floats, beta: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        etas = self._etas(x, beta)
        for k, own in enumerate(etas):
            others = np.where(np.arange(len(etas))[:, None] == k, -np.inf, etas)
            rest = np.logaddexp.reduce(others, axis=0)
            slopes = -np.exp(others - rest)
            slopes[k] = 1
            yield own - rest, np.vstack([x * slope for slope in slopes[1:]])


FAMILY = Multinomial
