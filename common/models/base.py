"""What a family of models is: all that fitting, prediction and reports need to know of one.

A family does no I/O. A site hands it a `Sample` of its rows and gets sums back. The coordinator
hands it pooled totals and gets a start, or the keys of the result. Parameters are on the
standardised scale, unless a method says otherwise, and the coefficients come first.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats, Record
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.models.families import FAMILY_NAMES, FamilyName
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.piecewise import Baseline

#: The options that need a family with one linear predictor and no other parameter.
BEYOND_GLM = ("site_effects", "cross_validate", "validation", "extend")


class ChiSquared(Record):
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class Outcome:
    """The left side of a formula."""

    name: str
    #: As in `Factor`: "column" for a plain one.
    kind: str
    #: Whether its very form makes it 0 or 1.
    is_binary: bool
    #: The columns that it reads, and what the dictionary says of the first.
    columns: tuple[str, ...]
    levels: tuple[str, ...]
    has_event: bool


class Fault(NamedTuple):
    """Values that a family's outcome cannot have."""

    rows: NDArray[np.bool_]
    #: Completes "the outcome `y` ...".
    message: str
    #: What the coordinator is told.
    kind: str


class Parameter(NamedTuple):
    #: Of a coefficient, the name of its design column.
    term: str
    #: The level of the outcome that it is for, where each has a linear predictor.
    outcome: str | None = None
    kind: Literal["coefficient", "threshold", "ancillary"] = "coefficient"

    @property
    def label(self) -> str:
        return self.term if self.outcome is None else f"{self.outcome}: {self.term}"


@dataclass(frozen=True)
class Sample:
    """All the rows that a site has for one model."""

    #: Standardised columns by rows. The intercept comes first, if the formula has one.
    z: Floats
    #: For a family with classes, the index of the row's level.
    y: Floats
    #: Frequencies. A row that a fold leaves out has a weight of 0.
    weights: Floats
    offset: Floats
    #: Of a time to an event, whose status is `y`: the starts, the stops and any strata, by rows.
    outcome: Floats | None = None
    #: Weights that are no frequencies, such as inverse probabilities. Only Cox's model takes them.
    case_weights: Floats | None = None
    #: Of a Cox model in which all sites share one.
    baseline: Baseline | None = None


@dataclass(frozen=True)
class Totals:
    """What the coordinator knows of the pooled rows before it fits a model."""

    outcome: str
    weight: float
    #: These three describe the outcome.
    mean: float
    sd: float
    is_binary: bool
    basis: Basis
    intercept: bool
    has_offset: bool
    #: The pooled `outcome_sums`, for the null model.
    sums: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def width(self) -> int:
        return len(self.basis.scale)


@dataclass(frozen=True)
class Null:
    """The model without predictors. As in R, it keeps the offset, and the intercept if any."""

    #: As parameters of the whole model, for which it is a safe start.
    beta: Floats
    deviance: float | None
    #: False if it leaves an offset aside, so that the true null model must be fitted.
    exact: bool = True
    #: Minus twice the log-likelihood of a model that fits every row.
    saturated: float = 0.0


@dataclass(frozen=True)
class Fitted:
    """What a fit's statistics are worked out from."""

    totals: Totals
    deviance: float
    #: How many were estimated, the sites' own intercepts included.
    parameters: int
    #: Whether the errors are robust ones.
    sandwich: bool
    #: The pooled `closing_sums`.
    closing: Floats
    #: Whether the rows come in clusters, and so are not independent.
    clustered: bool = False


class Statistics(NamedTuple):
    #: Of `StudyResult`.
    keys: Mapping[str, Any]
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Family(ABC):
    name: FamilyName
    #: Of the outcome, where the dictionary has them.
    levels: tuple[str, ...] = ()

    # What the outcome is like.

    #: It is 0 or 1, and predictions are risks.
    binary: ClassVar[bool] = False
    #: It is a measurement, fitted by least squares with a residual variance.
    linear: ClassVar[bool] = False
    #: It is a count, and an offset is the logarithm of its exposure.
    counts: ClassVar[bool] = False
    #: It is one of the `levels`, which are inferred where they are not declared.
    classes: ClassVar[bool] = False
    #: Those levels have an order.
    ordered: ClassVar[bool] = False
    #: It is a time to an event, with several columns, which a `Sample` then holds.
    several_columns: ClassVar[bool] = False
    #: How much of it a person has to guess, for a site's disclosure control.
    outcome_bits: ClassVar[int] = 1
    #: The options that it does not go with, as keys of a study or as `intake.checks` has them.
    refuses: ClassVar[tuple[str, ...]] = ()

    # Its words.

    #: Before "regression", as it is written within a sentence.
    title: ClassVar[str]
    #: What the exponential of a coefficient is, and the key of `Coefficient` that holds it.
    ratio: ClassVar[str] = ""
    ratio_key: ClassVar[str] = ""
    #: What the model predicts.
    predictions: ClassVar[str] = "predictions"
    #: Keys of the result that a summary lists, each with its label.
    reported: ClassVar[tuple[tuple[str, str], ...]] = ()
    #: For the approval page and the result: what `outcome_sums` and `closing_sums` are.
    further_sums: ClassVar[str] = ""

    # How it is fitted.

    #: Whether the sites' own fits are a better start than the null model.
    starts_warm: ClassVar[bool] = True
    #: Whether clustered errors have the factor G / (G - 1). R's `coxph` leaves it out.
    corrects_for_clusters: ClassVar[bool] = True
    #: Without an offset, a deviance under this proves separation.
    separated_below: ClassVar[float] = -math.inf

    @property
    def ratio_keys(self) -> tuple[str, ...]:
        """Those that hold the exponentials of an estimate and its bounds."""
        return tuple(self.ratio_key + end for end in ("", "_low", "_high") if self.ratio_key)

    def outcome_words(self) -> str:
        """How the outcome's levels are compared, if it has any."""
        return ""

    # The outcome's coding.

    def coding(self, outcome: Outcome) -> Mapping[str, Literal["binary"]]:
        """The columns that are not read as the dictionary has them. Raises InputError."""
        if outcome.kind == "cbind" and not self.binary:
            raise InputError("cbind(events, others) needs the binomial family")
        if (outcome.levels or outcome.has_event) and not (outcome.is_binary and outcome.levels):
            raise InputError(
                f"{quoted(outcome.columns[0])} is used as a number in the outcome, "
                "so it can have neither `levels` nor an `event`"
            )
        return {}

    def faults(self, y: Floats) -> Iterator[Fault]:
        yield from ()

    # The parameters.

    def parameters(self, columns: Sequence[str]) -> list[Parameter]:
        """Of a model with these design columns."""
        return [Parameter(name) for name in columns]

    def size(self, width: int) -> int:
        """The number of parameters, for that many design columns."""
        return len(self.parameters([""] * width))

    def to_user(self, basis: Basis) -> Floats:
        """The matrix that takes standardised parameters to the user's scale."""
        return basis.to_user

    def origin(self, width: int) -> Floats:
        """Parameters that are valid for any rows."""
        return np.zeros(self.size(width))

    # At a site.

    @abstractmethod
    def sums(self, sample: Sample, beta: Floats) -> Sums:
        """The deviance, score and information. The deviance may lack a constant."""

    @abstractmethod
    def row_scores(self, sample: Sample, beta: Floats) -> Floats:
        """Parameters by rows: each row's part of the score, for one patient of that row."""

    @abstractmethod
    def row_deviances(self, sample: Sample, beta: Floats) -> Floats:
        """Also for one patient. Selection scores a model by these, and imputation a value."""

    def score(self, sample: Sample, beta: Floats) -> Floats:
        """A family may have a quicker way to it than through the information."""
        return self.sums(sample, beta).score

    def first_guess(self, sample: Sample) -> Floats:
        """Where a site's own fit starts."""
        return self.origin(len(sample.z))

    def outcome_size(self) -> int:
        """The length of `outcome_sums`. With 0, they are not asked for."""
        return 0

    def outcome_sums(self, sample: Sample, name: str, *, sandwich: bool) -> Floats:
        """What the null model needs beyond the outcome's mean and SD. The sample has no columns."""
        return np.empty(0)

    def closing_size(self, width: int) -> int:
        """The length of `closing_sums`. With 0, they are not asked for."""
        return 0

    def closing_sums(self, sample: Sample, beta: Floats) -> Floats:
        """Sums at the estimate, as for a test of the model's assumptions."""
        return np.empty(0)

    # At the coordinator.

    @abstractmethod
    def null_model(self, totals: Totals) -> Null:
        """Raises InputError where the totals rule out a fit."""

    def for_step(self, sums: Sums, beta: Floats) -> Sums:
        """The pooled sums, mended where a Newton step on them would not lead uphill."""
        return sums

    def covariance(self, closing: Floats, inverse_information: Floats) -> Floats:
        return inverse_information

    def dispersion(self, fit: Fitted) -> tuple[float, float | None]:
        """The factor on the covariance, and its degrees of freedom if it is estimated."""
        return 1.0, None

    @abstractmethod
    def statistics(self, fit: Fitted, null: Null) -> Statistics: ...

    def ancillary_keys(self, estimates: Floats, errors: Floats) -> Mapping[str, Any]:
        """The result's keys for the ancillary parameters, from their values on the user's scale."""
        return {}

    # Prediction, on the user's scale.

    def predicted_names(self) -> list[str]:
        """For each value that is predicted, its column and those of its bounds."""
        return ["probability" if self.binary else "prediction", "lower", "upper"]

    @abstractmethod
    def predictors(
        self, x: Floats, offset: Floats, beta: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each predicted value: it on the scale of the link, and its gradient by rows.

        `beta` has the coefficients and any thresholds.
        """

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """From the scale of the link to that of predictions."""


@lru_cache(maxsize=256)
def get_family(name: FamilyName, levels: tuple[str, ...] = ()) -> Family:
    """`levels` are the outcome's. A design's `family` has them already."""
    if name not in FAMILY_NAMES:
        raise ValueError(f"there is no family {name!r}")
    module = import_module(f"{__package__}.{name.replace('-', '_')}")
    family: Family = module.FAMILY(name, levels)
    return family
