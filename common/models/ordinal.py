"""The proportional odds model (McCullagh 1980), with the signs of R's `MASS::polr`.

The log odds of being at or below level k are its threshold less the linear predictor, so a
positive coefficient moves patients to higher levels. The thresholds take the intercept's place.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import (
    BEYOND_GLM,
    ChiSquared,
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
from fedlogit.common.stats.logistic import expit
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.performance import chi_squared_tail

# A trial step may put thresholds out of order. This keeps its sums finite until it is taken back.
_LEAST_GAP = 1e-8


class _Terms(NamedTuple):
    """For each row. Its level lies between a lower and an upper threshold."""

    log_chance: Floats
    #: The probabilities of the levels below and above its own.
    below: Floats
    above: Floats
    #: The derivative of `log_chance` in the gap between the two thresholds.
    pull: Floats


class Ordinal(Classes):
    ordered = True
    refuses = (*BEYOND_GLM, "a formula with no intercept")
    title = "ordinal logistic (proportional odds)"
    reported = (("proportional_odds", "Proportional odds"),)
    further_sums = (
        "the number of patients in each level of the outcome and, to test proportional odds, the "
        "gradient and information of a model with other slopes at each threshold"
    )
    # At a site that lacks a level, two thresholds of its own fit would meet.
    starts_warm = False

    def outcome_words(self) -> str:
        return " < ".join(self.levels)

    def parameters(self, columns: Sequence[str]) -> list[Parameter]:
        cuts = (Parameter(f"{a}|{b}", kind="threshold") for a, b in pairwise(self.levels))
        return [*map(Parameter, columns[1:]), *cuts]

    def to_user(self, basis: Basis) -> Floats:
        slopes, matrix = len(basis.scale) - 1, np.eye(self.size(len(basis.scale)))
        matrix[:slopes, :slopes] /= basis.scale[1:]
        matrix[slopes:, :slopes] = basis.centre[1:] / basis.scale[1:]
        return matrix

    def origin(self, width: int) -> Floats:
        return _with_shares(np.full(len(self.levels), 1 / len(self.levels)), width)

    def _terms(self, sample: Sample, beta: Floats) -> _Terms:
        slopes, level = len(sample.z) - 1, sample.y.astype(np.intp)
        eta = beta[:slopes] @ sample.z[1:] + sample.offset
        cuts = np.concatenate([[-np.inf], beta[slopes:], [np.inf]])
        lower, upper = cuts[level] - eta, cuts[level + 1] - eta
        gaps = np.maximum(np.diff(cuts), _LEAST_GAP)
        # The chance is a product of three factors, so no two probabilities are subtracted.
        width = -np.expm1(-gaps)
        logs = np.log(width)[level] - np.logaddexp(0, lower) - np.logaddexp(0, -upper)
        return _Terms(logs, expit(lower), expit(-upper), (np.exp(-gaps) / width)[level])

    def _sides(self, y: Floats) -> tuple[Floats, Floats]:
        """Thresholds by rows: 1 where it is the row's lower one, and where it is its upper one."""
        cuts = np.arange(len(self.levels) - 1)[:, None]
        return 1.0 * (y == cuts + 1), 1.0 * (y == cuts)

    def _scores(self, sample: Sample, terms: _Terms) -> Floats:
        (lower, upper), (_, below, above, pull) = self._sides(sample.y), terms
        by_threshold = upper * (above + pull) - lower * (below + pull)
        return np.vstack([sample.z[1:] * (below - above), by_threshold])

    def sums(self, sample: Sample, beta: Floats) -> Sums:
        terms, weights = self._terms(sample, beta), sample.weights
        lower, upper = self._sides(sample.y)
        information, slopes = np.zeros((len(beta), len(beta))), len(sample.z) - 1
        for side, chance in (lower, terms.below), (upper, terms.above):
            gradient = np.vstack([-sample.z[1:], side])
            information += (gradient * (weights * chance * (1 - chance))) @ gradient.T
        gap = upper - lower
        information[slopes:, slopes:] += (gap * (weights * terms.pull * (1 + terms.pull))) @ gap.T
        score = self._scores(sample, terms) @ weights
        return Sums(float(-2 * weights @ terms.log_chance), score, information)

    def row_scores(self, sample: Sample, beta: Floats) -> Floats:
        return self._scores(sample, self._terms(sample, beta))

    def row_deviances(self, sample: Sample, beta: Floats) -> Floats:
        return -2 * self._terms(sample, beta).log_chance

    def _in_each_level(self, sample: Sample, beta: Floats) -> Iterator[tuple[Sample, _Terms]]:
        for level in range(len(self.levels)):
            supposed = replace(sample, y=np.full(len(sample.y), float(level)))
            yield supposed, self._terms(supposed, beta)

    def closing_size(self, width: int) -> int:
        size = (len(self.levels) - 1) * width
        return Sums.size(size) if len(self.levels) > 2 and width > 1 and size <= MAX_TERMS else 0

    def closing_sums(self, sample: Sample, beta: Floats) -> Floats:
        """The Sums of a model in which each threshold has its own slopes.

        The information is the expected one. The observed one would hold the cross-products of the
        rows in each level, which could show the patients of a small level.
        """
        z, weights, cuts = sample.z, sample.weights, len(self.levels) - 1
        score = (self.row_scores(sample, beta)[-cuts:] * weights) @ z.T
        information = np.zeros((cuts, len(z), cuts, len(z)))
        for level, (supposed, terms) in enumerate(self._in_each_level(sample, beta)):
            own, likely = self._scores(supposed, terms)[-cuts:], weights * np.exp(terms.log_chance)
            sides = range(max(level - 1, 0), min(level + 1, cuts))
            for j, k in ((j, k) for j in sides for k in sides):
                information[j, :, k] += (z * (likely * own[j] * own[k])) @ z.T
        return Sums(0.0, score.ravel(), information.reshape(score.size, -1)).to_vector()

    def null_model(self, totals: Totals) -> Null:
        shares = self.shares(totals)
        deviance = float(-2 * totals.sums @ np.log(shares))
        return Null(_with_shares(shares, totals.width), deviance, exact=not totals.has_offset)

    def for_step(self, sums: Sums, beta: Floats) -> Sums:
        in_order = (np.diff(beta[1 - len(self.levels) :]) > _LEAST_GAP).all()
        return sums if in_order else replace(sums, deviance=math.inf)

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        keys = dict(categorical_statistics(fit, null).keys)
        # The test takes the rows as independent.
        if len(fit.closing) and not fit.clustered:
            keys["proportional_odds"] = self._score_test(fit)
        return Statistics(keys)

    def _score_test(self, fit: Fitted) -> ChiSquared:
        """Of the same slopes at every threshold (Peterson and Harrell 1990)."""
        size = (len(self.levels) - 1) * fit.totals.width
        sums = Sums.from_vector(fit.closing, size)
        statistic = max(float(sums.score @ np.linalg.lstsq(sums.information, sums.score)[0]), 0)
        df = size - self.size(fit.totals.width)
        return ChiSquared(statistic=statistic, df=df, p_value=chi_squared_tail(statistic, df))

    def predictors(
        self, x: Floats, offset: Floats, beta: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        ones = np.ones(len(offset))
        for supposed, terms in self._in_each_level(Sample(x, ones, ones, offset), beta):
            rest = np.maximum(terms.below + terms.above, np.finfo(float).tiny)
            yield terms.log_chance - np.log(rest), self._scores(supposed, terms) / rest


def _with_shares(shares: Floats, width: int) -> Floats:
    """The parameters that give every row these chances."""
    below = np.cumsum(shares)[:-1]
    return np.append(np.zeros(width - 1), np.log(below / (1 - below)))


FAMILY = Ordinal
