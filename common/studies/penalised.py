"""What a result says of a lasso or ridge fit. Every strength is on the scale of glmnet's lambda."""

from typing import Literal

from fedlogit.common.base.schema import Record
from fedlogit.common.stats.penalties import PenaltyName


class PathPoint(Record):
    strength: float
    #: Of the fit to all rows, in the order of the result's coefficients.
    estimates: list[float]
    #: How many of the penalised ones are not 0.
    nonzero: int
    #: For each patient, under the fit without that patient's fold.
    held_out_deviance: float
    #: Over the folds, of the difference from the chosen strength's held-out deviance.
    std_error: float


class PenaltySummary(Record):
    kind: PenaltyName
    strength: float
    #: How many coefficients were penalised, and how many of those are not 0.
    penalised: int
    nonzero: int
    #: The rest is there if the strength was chosen by cross-validation.
    folds: Literal["rows", "sites"] | None = None
    fold_count: int | None = None
    #: From the strongest penalty to the weakest.
    path: list[PathPoint] = []
    #: For each coefficient, the SD of its column, or 0 if it was not penalised.
    scales: list[float] = []
