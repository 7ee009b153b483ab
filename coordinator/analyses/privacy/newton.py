"""Newton's method on noisy sums.

Noise is the same in every direction, so the rounds work on a scale on which the rows are too.
Cheap rounds find that scale and the neighbourhood of the fit. Two dear ones give the estimate.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.ranges import column_ranges
from fedlogit.common.queries.privacy import PrivateInformation, PrivateOutliers, PrivateScore
from fedlogit.common.studies.features import PRIVATE_OUTLIERS
from fedlogit.coordinator.analyses.privacy.budget import Budget, Noisy
from fedlogit.coordinator.engine.routine import Routine, both, together

#: A row's score is held to about this times the root of the number of terms.
LONGEST = 1.15
#: Its information is held to this times the square of that, where outcomes are even.
HEAVIEST = 0.17
#: The least and the most of the budget for one sum of a cheap round, and for all such rounds.
CHEAP, _FOR_SEARCHING = (0.004, 0.06), 0.5
_MOST_CHEAP_ROUNDS = 14
# The part of the budget that counts the rows which are far out and weighted down.
_FOR_OUTLIERS = 0.01
# Clipping costs accuracy too, so the limit is raised while noise adds less variance than this.
_BALANCE = 0.25
# The last rounds weight fewer rows down, since weights move the estimate of a model that is wrong.
_ROOMIER = 2
# The last round's information is this many times its noise, if the budget allows.
_SHARP = 10
# Distances are root mean square changes in the linear predictor.
_LONGEST_STEP, _NEAR, _CONVERGED = 1.25, 0.25, 0.3
# A level is scaled as if it had this SD at least. Further out, its rows would be weighted down.
_LEAST_SPREAD = 0.14
# Magnified further than this, a direction holds only rounding error.
_MOST_MAGNIFIED = 1e6


class SwampedError(Exception):
    """The information about `column` cannot be told from the noise."""

    def __init__(self, column: int, shortfall: float) -> None:
        #: How many times as large it would have to be, at the least.
        self.column, self.shortfall = column, shortfall


@dataclass(frozen=True)
class Estimate:
    beta: Floats
    #: From the sampling of patients, and from the noise.
    sampling: Floats
    noise: Floats
    rounds: int
    converged: bool
    #: The mean and SD of the linear predictor, where the two outcomes meet.
    predictor: tuple[float, float]
    #: By column, the rows far out in it that were weighted down. None if a site cannot count them.
    outliers: Noisy | None


@dataclass(frozen=True)
class _Round:
    score: Noisy
    #: The eigenvalues of the information, raised to `floor`, and their vectors.
    values: Floats
    vectors: Floats
    noise: float
    #: The largest eigenvalue that noise alone is likely to make.
    floor: float
    variance: Floats | None

    @property
    def information(self) -> Floats:
        return (self.vectors * self.values) @ self.vectors.T

    @property
    def inverse(self) -> Floats:
        return (self.vectors / self.values) @ self.vectors.T

    @property
    def weight(self) -> float:
        return float(self.information[0, 0])

    @property
    def clear(self) -> bool:
        return bool(self.values[0] > 2 * self.floor)

    def distance(self, step: Floats) -> float:
        return math.sqrt(step @ self.information @ step / self.weight)

    def spread(self, step: Floats) -> float:
        """The variance that noise gives each element of the score, for a step of this size."""
        return self.score.noise**2 + self.noise**2 * float(step @ step) / 2


def noise_floor(noise: float, terms: int) -> float:
    """The edge of Wigner's semicircle, for a matrix that was averaged with its transpose."""
    return noise * (math.sqrt(2 * terms) + 1)


def heaviest(longest: float, rate: float) -> float:
    """Where the event is rare, few rows have the variance of an even chance."""
    return HEAVIEST * longest**2 * math.pow(4 * rate * (1 - rate), 0.3)


def _positive(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    found: Floats = (vectors * np.maximum(values, 0)) @ vectors.T
    return found


class NoisyNewton:
    def __init__(self, budget: Budget, rows: float, rate: float, spare: float) -> None:
        """`spare` is the part of the budget to leave unspent."""
        design = budget.context.design
        ranges = column_ranges(budget.context.study, design)
        levels = [bool(own) and all(part.level is not None for part in own) for own in design.parts]
        self._least_spread = _LEAST_SPREAD * np.array(levels)
        self._budget, self._spare, self._p = budget, spare, len(ranges)
        half = np.diff(ranges)[:, 0] / 2
        half[half == 0] = 1
        #: Takes a row to the working scale. It is triangular, and keeps the intercept.
        self._scale: Floats = np.diag(1 / half)
        self._scale[1:, 0] = -(ranges.mean(axis=1) / half)[1:]
        self._magnified = np.eye(self._p)
        #: What the rows' second moments on that scale are known to be at the least.
        self._known = -np.eye(self._p)
        self._beta = np.zeros(self._p)
        self._beta[0] = math.log(rate / (1 - rate))
        self._rate, self._rounds = rate, 0
        #: The information about the intercept, as last seen.
        self._weight = rows * rate * (1 - rate)

    def run(self) -> Routine[Estimate]:
        budget, p = self._budget, self._p
        while True:
            limits = self._limits()
            parts = (
                budget.enough(0.12 * self._weight / math.sqrt(p) / limits[0], *CHEAP),
                budget.enough(self._weight / 8 / noise_floor(limits[1], p), *CHEAP),
            )
            cheap = yield from self._ask(limits, *parts)
            step = self._cautious(cheap)
            self._beta = self._beta + step
            self._rescale(cheap)
            near = self._rounds > 1 and cheap.distance(step) < _NEAR and cheap.clear
            if near or budget.left < _FOR_SEARCHING or self._rounds == _MOST_CHEAP_ROUNDS:
                break
        limits, start = self._limits(last=True), self._beta
        precise = self._weight / _SHARP / noise_floor(limits[1], p)
        matrices = budget.enough(precise, 0.02, 0.16), budget.enough(precise, 0.02, 0.04)
        rough = budget.enough(precise * 2, CHEAP[0], 0.03)
        counting = _FOR_OUTLIERS * (PRIVATE_OUTLIERS in budget.context.features)
        left = budget.left - self._spare - sum(matrices) - rough - counting
        approach = yield from self._ask(limits, left / 4, rough)
        self._beta = start + self._cautious(approach)
        outliers, last = yield from both(
            self._outliers(limits, counting), self._ask(limits, left * 3 / 4, *matrices)
        )
        if not last.clear:
            raise SwampedError(self._weakest(last.vectors[:, 0]), 2 * last.floor / last.values[0])
        return self._estimate(start, approach.score, last, outliers)

    def _outliers(self, limits: tuple[float, float], part: float) -> Routine[Noisy | None]:
        if not part:
            return None
        return (yield from self._budget.buy(PrivateOutliers(**self._at(limits)), part))

    def _limits(self, *, last: bool = False) -> tuple[float, float]:
        """On one row's score, and on its information."""
        if not self._rounds:  # all rows have one risk, and are within the ranges
            return math.sqrt(self._p), self._p * self._rate * (1 - self._rate)
        # The stronger the signal, the further out the rows that tell most.
        signal = min(float(np.linalg.norm(self._beta[1:])), 4.0)
        longest = LONGEST * math.sqrt(self._p) * (1 + signal / 10)
        if last:
            added = (longest * self._budget.noise(0.8 * self._budget.left)) ** 2 / self._weight
            longest *= min(max(_BALANCE / added, 1) ** 0.2, 30)
            affordable = self._weight / _SHARP / noise_floor(self._budget.noise(0.1), self._p)
            usual = heaviest(longest, self._rate)
            return longest, min(max(affordable, usual), _ROOMIER * usual)
        return longest, heaviest(longest, self._rate)

    def _at(self, limits: tuple[float, float]) -> dict[str, Any]:
        self._budget.context.announce(f"round {self._rounds + 1}")
        longest, heaviest = limits
        return {"scale": self._scale, "beta": self._beta, "longest": longest, "heaviest": heaviest}

    def _ask(self, limits: tuple[float, float], score: float, *matrices: float) -> Routine[_Round]:
        p, buy, at = self._p, self._budget.buy, self._at(limits)
        self._rounds += 1
        asks = [buy(PrivateScore(**at), score, limits[0])] + [
            buy(PrivateInformation(squared=bool(i), **at), part, limits[1])
            for i, part in enumerate(matrices)
        ]
        found, *squares = yield from together(asks)
        halves = [each.values.reshape(p, p) / 2 for each in squares]
        information, *variance = (half + half.T for half in halves)
        values, vectors = np.linalg.eigh(information)
        # The sites round each row to four digits.
        floor = max(noise_floor(squares[0].noise, p), 1e-5 * values[-1])
        values = np.maximum(values, floor)
        return _Round(found, values, vectors, squares[0].noise, floor, next(iter(variance), None))

    def _cautious(self, at: _Round) -> Floats:
        """Newton's step, shrunk where it is mostly noise, and never long."""
        score, noise = at.vectors.T @ at.score.values, at.score.noise**2
        signal = max(float(np.sum((score**2 - noise) / at.values)), 0.0) / self._p
        kept = signal / (signal + noise / at.values)
        # A step along a direction that the scale has yet to bring out could be of any length.
        if at.floor < at.weight / 4:
            kept *= np.clip(at.values / at.floor - 1, 0, 1)
        step: Floats = at.vectors @ (kept * score / (at.values + at.floor / 2))
        return step / max(at.distance(step) / _LONGEST_STEP, 1.0)

    def _rescale(self, at: _Round) -> None:
        # Clipping hides some of a rare term's information. Magnifying it again would hide more.
        moments = self._known + _positive(at.information / at.weight - self._known)
        # Left negative where it is mostly noise, so that magnifying it claims nothing.
        sure = (at.information - 1.5 * at.floor * np.eye(self._p)) / at.weight
        known = self._known + _positive(sure - self._known)
        least = self._scale * self._least_spread
        root = np.linalg.cholesky(moments / moments[0, 0] + least @ least.T)
        inverse = np.tril(np.linalg.inv(root))
        self._scale, self._beta = inverse @ self._scale, root.T @ self._beta
        self._known = inverse @ known @ inverse.T / moments[0, 0]
        self._weight = at.weight
        self._magnified = inverse @ self._magnified
        directions, sizes, _ = np.linalg.svd(self._magnified)
        if sizes[0] > _MOST_MAGNIFIED:
            raise SwampedError(self._weakest(directions[:, 0]), math.inf)

    def _weakest(self, direction: Floats) -> int:
        loadings = np.abs(direction @ self._magnified)
        return int(loadings[1:].argmax()) + 1 if self._p > 1 else 0

    def _estimate(
        self, start: Floats, approach: Noisy, last: _Round, outliers: Noisy | None
    ) -> Estimate:
        """A mean of the last two rounds' full steps, each weighted by its precision."""
        assert last.variance is not None
        inverse = last.inverse
        step = inverse @ last.score.values
        # The information changes little over the last step but one, and the later is less noisy.
        earlier = inverse @ approach.values
        away = self._beta + step - start
        bent = (last.distance(away) ** 2 * last.weight) ** 2 / self._p
        spreads = last.spread(step), approach.noise**2 + last.spread(away) + bent
        part = spreads[0] / sum(spreads)
        beta = (1 - part) * (self._beta + step) + part * (start + earlier)
        variance = last.information - _positive(last.information - _positive(last.variance))
        back = self._scale.T @ inverse
        expected = last.score.noise * math.sqrt(np.trace(inverse) / last.weight)
        moments = last.information / last.weight
        mean = float(moments[0] @ beta)
        return Estimate(
            self._scale.T @ beta,
            back @ variance @ back.T,
            back @ back.T * spreads[0] * (1 - part),
            self._rounds,
            last.distance(step) < _CONVERGED + 3 * expected,
            (mean, math.sqrt(max(float(beta @ moments @ beta) - mean**2, 0))),
            outliers,
        )
