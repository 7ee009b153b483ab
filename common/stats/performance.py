"""Discrimination and calibration, from sums over groups of rows in order of risk."""

import math
from dataclasses import dataclass, replace
from secrets import SystemRandom
from statistics import NormalDist
from typing import Self

import numpy as np

from fedlogit.common.base.schema import Floats

# A masked sum below this comes out as zero.
_SMALLEST_SUM = 2.0**-128
# A site's noise on a blurred sum of squared errors, whose low digits could spell out outcomes.
_BRIER_BLUR = 0.05
# Where risks are all but 0 or 1, a decile's expected count is nearly one row's own. Digits beyond
# this would give that row's prediction, and matter to no measure.
_EXPECTED_UNIT = 2.0**-26
_CURVE = (0.01, 0.02, 0.03, *(step / 20 for step in range(1, 20)))
#: So that rounding error does not put a risk that equals a threshold below it.
SLACK = 1e-10


def thresholds_of_risk(own: float | None) -> Floats:
    """Those of the decision curve, and the study's own."""
    return np.union1d(_CURVE, [own] if own else [])


def threshold_bounds(risks: Floats) -> Floats:
    """The log odds up to which a patient is below each threshold."""
    return np.asarray(np.log(risks / (1 - risks)) - SLACK)


@dataclass(frozen=True)
class OutcomeCounts:
    """Weighted sums, which add over sites."""

    #: For each group.
    events: Floats
    others: Floats
    #: For each decile. The second is summed for itself, as 1 - p rounds to nothing near 1.
    expected_events: Floats
    expected_others: Floats
    #: Over the events: the rows ranked below each, and half of those ranked with it.
    rank_sum: float
    squared_error: float

    @staticmethod
    def size(groups: int, deciles: int) -> int:
        return 2 * (groups + deciles + 1)

    @classmethod
    def from_vector(cls, vector: Floats, groups: int) -> Self:
        events, others = vector[: 2 * groups].reshape(2, -1)
        expected_events, expected_others = vector[2 * groups : -2].reshape(2, -1)
        return cls(events, others, expected_events, expected_others, *vector[-2:].tolist())

    def to_vector(self) -> Floats:
        expected = self.expected_events, self.expected_others
        return np.concatenate(
            [self.events, self.others, *expected, [self.rank_sum, self.squared_error]]
        )

    def coarsened(self, blur: int) -> Self:
        """As a site sends them in a guarded study. `blur` bounds the noise on the rank sum."""

        def rounded(sums: Floats) -> Floats:
            return np.asarray(np.rint(sums / _EXPECTED_UNIT).clip(1) * _EXPECTED_UNIT)

        draw = SystemRandom().uniform
        return replace(
            self,
            expected_events=rounded(self.expected_events),
            expected_others=rounded(self.expected_others),
            rank_sum=self.rank_sum + blur * draw(-1, 1),
            squared_error=self.squared_error + bool(blur) * _BRIER_BLUR * draw(-1, 1),
        )

    @property
    def auc(self) -> float:
        """Mann and Whitney's identity: the events' ranks among themselves are a known sum."""
        events = self.events.sum()
        auc = (self.rank_sum - events**2 / 2) / (events * self.others.sum())
        return float(np.clip(auc, 0, 1))  # which a blurred sum may pass


def delong_interval(
    auc: float, events: Floats, others: Floats, *, tied: bool = True
) -> tuple[float, float]:
    """The 95% interval of DeLong et al. (1988), taking the rows of a group as tied.

    In groups as wide as deciles that would be too narrow. There they are taken as evenly mixed.
    """
    variance = 0.0
    for own, opposite in (events, others), (others, events):
        if (count := own.sum()) < 2:
            return 0.0, 1.0
        placement = (np.cumsum(opposite) - opposite / 2) / opposite.sum()
        variance += own @ (placement - own @ placement / count) ** 2 / (count * (count - 1))
        if not tied:
            variance += own @ (opposite / opposite.sum()) ** 2 / (12 * count * (count - 1))
    return _auc_interval(auc, variance)


def ungrouped_interval(auc: float, events: float, others: float) -> tuple[float, float]:
    """From the AUC alone: Hanley and McNeil's (1982) variance, as Newcombe (2006) evens it out."""
    half = (events + others) / 2
    spread = 1 + (half - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
    return _auc_interval(auc, auc * (1 - auc) * spread / (events * others))


def _auc_interval(auc: float, variance: float) -> tuple[float, float]:
    margin = NormalDist().inv_cdf(0.975) * math.sqrt(variance)
    return max(auc - margin, 0.0), min(auc + margin, 1.0)


def pearson(observed: Floats, expected: Floats) -> float:
    return float(((observed - expected) ** 2 / np.maximum(expected, _SMALLEST_SUM)).sum())


def chi_squared_tail(statistic: float, df: int) -> float:
    """In closed form, which spares every fit the import of scipy."""
    half = statistic / 2
    if half == 0:
        return 1.0
    powers = (df / 2 - k for k in range(1, df // 2 + 1))
    series = sum(math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return min(series + (math.erfc(math.sqrt(half)) if df % 2 else 0.0), 1.0)
