"""A treatment's effect: where the treatment is in a design, and the parts of the result."""

from dataclasses import dataclass
from typing import Literal

from fedlogit.common.base.schema import Record
from fedlogit.common.formulas.design import Design

EstimatorName = Literal["weighting", "standardisation", "doubly-robust"]
Estimand = Literal["ate", "att", "overlap"]
#: The usual bound on a standardised difference (Austin 2009).
IMBALANCE = 0.1


@dataclass(frozen=True)
class Columns:
    """Positions in a study's design."""

    #: The treatment's main effect.
    treatment: int
    #: The propensity model's: the intercept, and every column that does not name the treatment.
    propensity: list[int]

    @classmethod
    def of(cls, design: Design, treatment: str | None) -> "Columns":
        names = [[treatment in part.factor.variables for part in own] for own in design.parts]
        return cls(names.index([True]), [j for j, own in enumerate(names) if not any(own)])


class EffectEstimate(Record):
    """With a 95% interval. The interval and the test of a ratio are those of its logarithm."""

    estimate: float
    std_error: float
    conf_low: float | None = None
    conf_high: float | None = None
    p_value: float | None = None
    #: Of a ratio, whose `std_error` is this times the ratio.
    log_std_error: float | None = None


class WeightedPoint(Record):
    time: float
    survival: float
    conf_low: float | None = None
    conf_high: float | None = None
    #: Patients, not weights.
    at_risk: int | None = None


class Arm(Record):
    level: str
    n: int
    #: Kish's: the squared sum of the weights, over the sum of their squares.
    effective_n: float
    #: The mean or risk, had the whole target population been in this arm.
    mean: EffectEstimate | None = None
    #: For a time to an event: the weighted curve, and its values at the times that were asked for.
    curve: list[WeightedPoint] = []
    at: list[WeightedPoint] = []


class NumberNeeded(Record):
    """One over the size of the risk difference. It has no bounds if that may be zero."""

    estimate: float
    conf_low: float | None = None
    conf_high: float | None = None
    #: Whether treating so many patients gives one event fewer, or one more.
    events: Literal["fewer", "more"]


class ScoreGroup(Record):
    """The patients whose propensity score is from `low` up to `high`."""

    low: float
    high: float
    control: int
    treated: int


class Balance(Record):
    """Treated minus control, over the root of the mean of the arms' unweighted variances."""

    term: str
    before: float
    after: float


class WeightedMean(Record):
    """For a level, or a column of zeros and ones, the mean is a share and there is no SD."""

    mean: float
    sd: float | None = None


class Characteristic(Record):
    """A line of Table 1 after weighting. None stands for a hidden figure."""

    name: str
    level: str | None = None
    control: WeightedMean | None
    treated: WeightedMean | None


class Effect(Record):
    treatment: str
    estimator: EstimatorName
    estimand: Estimand
    control: Arm
    treated: Arm
    #: Treated minus control, and treated over control.
    difference: EffectEstimate | None = None
    ratio: EffectEstimate | None = None
    hazard_ratio: EffectEstimate | None = None
    number_needed_to_treat: NumberNeeded | None = None
    overlap: list[ScoreGroup] = []
    #: The largest weight allowed, and how many were cut to it. None if that is only a few.
    truncate: float | None = None
    truncated: int | None = None
