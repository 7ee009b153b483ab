"""Calibration over time, and a test for drift that may be looked at after every batch.

The evidence is a mixture of likelihood ratios for a shift in the log odds of the outcome, over the
shift's size and the batch in which it began. While the model is right it is a supermartingale from
1, so it ever reaches 20 with a chance of at most 5% (Ville's inequality).

The same test serves for the calibration slope, where the shift is in proportion to each patient's
lever. The two tests then share the 5%.
"""

import math

import numpy as np
from pydantic import BaseModel

from fedlogit.common.studies.results import CalibrationPeriod
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.scores import LEVER, Scores, SlopeScores

LEVEL = 0.05
_SHIFTS = np.array([-1, -0.5, -0.25, -0.125, 0.125, 0.25, 0.5, 1])
# Bennett's bound on the log of E exp(shift (y - p)), for each unit of variance. Unlike the
# normal's shift^2 / 2, it holds for one patient at any risk.
_COSTS = np.expm1(np.abs(_SHIFTS)) - np.abs(_SHIFTS)
# The information by which three tenths of the weight on beginnings has been spent.
_PACE = 50.0

_PERIOD_PATIENTS = 100
_PERIODS = 24


class _Period(BaseModel):
    start: str
    end: str
    scores: Scores
    slope: SlopeScores = SlopeScores()

    def joined(self, later: "_Period") -> "_Period":
        scores, slope = self.scores.plus(later.scores), self.slope.plus(later.slope)
        return _Period(start=self.start, end=later.end, scores=scores, slope=slope)


class _Test(BaseModel):
    information: float = 0
    #: For each shift, the log of its evidence, summed over the beginnings so far.
    evidence: list[float] = []
    #: Since when it has stood at 1 / level or more.
    since: str | None = None

    @property
    def upwards(self) -> bool:
        return bool(_SHIFTS[np.argmax(self.evidence)] > 0)

    def look(
        self, excess: float, variance: float, model_sd: float, time: str, level: float
    ) -> None:
        if variance <= 0:
            return
        # A batch tells less where the model is itself unsure of the events to expect.
        trust = variance / (variance + model_sd**2)
        excess, information = trust * excess, trust * variance
        unspent = self._unspent()
        self.information += information
        beginning = np.full(len(_SHIFTS), math.log(max(unspent - self._unspent(), 1e-300)))
        begun = np.logaddexp(self.evidence, beginning) if self.evidence else beginning
        self.evidence = (begun + _SHIFTS * excess - _COSTS * information).tolist()
        mixture = np.logaddexp.reduce(self.evidence) - math.log(len(_SHIFTS))
        drifting = mixture >= math.log(1 / level - self._unspent())
        self.since = (self.since or time) if drifting else None

    def _unspent(self) -> float:
        return 1 / math.sqrt(1 + self.information / _PACE)


class Drift(_Test):
    """The test of the baseline, with that of the calibration slope where the sites score it."""

    periods: list[_Period] = []
    slope: _Test | None = None

    def add(self, scores: Scores, time: str, slope: SlopeScores | None = None) -> None:
        if scores.patients < 1:
            return
        self._note(_Period(start=time, end=time, scores=scores, slope=slope or SlopeScores()))
        level = LEVEL if slope is None else LEVEL / 2
        self.look(scores.observed - scores.expected, scores.variance, scores.model_sd, time, level)
        if slope is not None:
            self.slope = self.slope or _Test()
            self.slope.look(*slope, time, level)

    def _note(self, batch: _Period) -> None:
        periods = self.periods
        if periods and periods[-1].scores.patients < _PERIOD_PATIENTS:
            batch = periods.pop().joined(batch)
        periods.append(batch)
        if len(periods) > _PERIODS:  # the recent third stays as it is
            sizes = [period.scores.patients for period in periods]
            i = min(range(2 * _PERIODS // 3), key=lambda i: sizes[i] + sizes[i + 1])
            periods[i : i + 2] = [periods[i].joined(periods[i + 1])]

    def table(self, min_group: int) -> list[CalibrationPeriod]:
        return [_shown(each) for each in self.periods if each.scores.patients >= min_group]

    def warnings(self, study: Study) -> list[str]:
        found = []
        advice = (
            "It learns slowly from them, as the older rows weigh as much. Look for a change in "
            "patients, care or coding, and consider a new study on recent rows."
        )
        if study.half_life:
            advice = (
                "It follows them at the pace of its half-life. Look for a change in patients, care "
                "or coding, and consider a shorter half-life."
            )
        if self.since:
            baselines = ", each with their own site's baseline" * bool(study.site_effects)
            found.append(
                f"Calibration has drifted (first seen on {self.since[:10]}): new patients have had "
                f"{'more' if self.upwards else 'fewer'} events than the model predicted before "
                f"they came{baselines}. {advice}"
            )
        if self.slope and self.slope.since:
            found.append(
                f"The calibration slope has drifted (first seen on {self.slope.since[:10]}): the "
                "risks that the model predicted for new patients were "
                f"{'too close together' if self.slope.upwards else 'too extreme'}. {advice}"
            )
        return found


def _shown(period: _Period) -> CalibrationPeriod:
    """The interval is Wilson's, widened or narrowed to the variance that the risks imply."""
    n, observed, expected, variance, _ = period.scores
    ratio = low = high = None
    if 0 < expected < n and variance > 0:
        rate, ratio = min(max(observed / n, 0), 1), observed / expected
        z2 = 1.96**2 * variance / (expected * (1 - expected / n))
        centre = (observed + z2 / 2) / (n + z2)
        half = math.sqrt(z2 * (n * rate * (1 - rate) + z2 / 4)) / (n + z2)
        low, high = (max(centre + side * half, 0) * n / expected for side in (-1, 1))
    slope = error = None
    if period.slope.variance > 0:  # one Newton step from a slope of 1
        slope = 1 + period.slope.excess / period.slope.variance / LEVER
        error = 1 / math.sqrt(period.slope.variance) / LEVER
    return CalibrationPeriod(
        start=period.start, end=period.end, n=round(n), observed=round(observed),
        expected=expected, observed_over_expected=ratio, conf_low=low, conf_high=high,
        slope=slope, slope_std_error=error,
    )  # fmt: skip
