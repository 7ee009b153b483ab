"""All that a private study can ask. Each answer is one bounded sum, with noise."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.studies import fault_names
from fedlogit.common.queries.description import CLASSES
from fedlogit.common.queries.query import Coefficients, Query, Scope, Values, always
from fedlogit.common.studies.study import Study


def _fits(study: Study) -> bool:
    return not study.describe


def _describes(study: Study) -> bool:
    return study.describe


class Private(Query[Floats]):
    noisy = True
    opening = True

    #: Of the study's budget, in parts of `accounting.WHOLE`. It is set when the query is paid for.
    share: int = 0


class PrivateFlow(Private):
    """The rows that each condition removes, the incomplete ones, and the rest by outcome."""

    name = "private_flow"
    when = always

    def size(self, scope: Scope) -> int:
        return len(scope.study.include) + 1 + CLASSES


class PrivateFaults(Private):
    """The rows that lack each required variable, and those outside each declared range."""

    name = "private_faults"
    when = always

    def size(self, scope: Scope) -> int:
        return sum(map(len, fault_names(scope.study)))


class PrivateScore(Private):
    """The weighted score, in units of `longest`."""

    name = "private_score"
    when = _fits

    #: The matrix that takes a row to the scale of `beta`.
    scale: Values
    beta: Coefficients
    #: The bounds on one row's part in the score and in the information.
    longest: float
    heaviest: float

    def size(self, scope: Scope) -> int:
        return len(self.beta)


class PrivateInformation(Private):
    """In units of `heaviest`. With `squared` weights, it is the variance of the score."""

    name = "private_information"
    when = _fits

    squared: bool
    scale: Values
    beta: Coefficients
    longest: float
    heaviest: float

    def size(self, scope: Scope) -> int:
        return len(self.beta) ** 2


class PrivateOutliers(Private):
    """The rows that are weighted down and far out, each under its farthest numeric column."""

    name = "private_outliers"
    when = _fits

    scale: Values
    beta: Coefficients
    longest: float
    heaviest: float

    def size(self, scope: Scope) -> int:
        return len(self.beta)


class PrivateRisks(Private):
    """A histogram of the linear predictor for each outcome."""

    name = "private_risks"
    when = _fits

    beta: Coefficients
    edges: Values

    def size(self, scope: Scope) -> int:
        return CLASSES * (len(self.edges) + 1)


class PrivateHistogram(Private):
    """The rows up to each edge and above the one before, those above the last, and the missing."""

    name = "private_histogram"
    when = _describes

    variable: int
    edges: Values
    by_class: bool

    def size(self, scope: Scope) -> int:
        return (len(self.edges) + 2) * (CLASSES if self.by_class else 1)


class PrivateMoments(Private):
    """By outcome, the sums of 1, u and 2u^2 - 1 over the root of 3, where u runs from -1 to 1."""

    name = "private_moments"
    when = _describes

    variable: int
    middle: float
    half: float

    def size(self, scope: Scope) -> int:
        return 3 * CLASSES
