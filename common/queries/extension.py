"""The sums that extend an external model with new markers."""

from collections.abc import Callable

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.columns import Columns
from fedlogit.common.extension.imputation import Chain, Imputation, Step
from fedlogit.common.queries.fitting import AtCoefficients, AtFirthPoint
from fedlogit.common.queries.query import Coefficients, Exact, Query, Scope
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import from_triangle, triangle_size
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.study import Study


def _extends(study: Study) -> bool:
    return study.extend is not None


def _by(*estimators: str) -> Callable[[Study], bool]:
    return lambda study: study.extend is not None and study.extend.estimator in estimators


class ExtensionTotals(Exact):
    """For each column its sum, its sum of squares, and its counts of zeros and ones."""

    name = "extension_profile"
    when = _extends

    chain: Chain

    def size(self, scope: Scope) -> int:
        return 4 * len(Columns(scope.study, scope.design, self.chain).all)


class ExternalCalibration(AtCoefficients):
    """Sums for the outcome on the external prediction, with that as the offset too."""

    name = "external_calibration"
    when = _extends

    basis: Basis


class MarkerProducts(Query[Floats]):
    """The cross-products of these standardised columns, over the real rows."""

    name = "marker_products"
    when = _by("synthetic", "cml")

    chain: Chain
    basis: Basis
    #: Among all the columns of the extension, and not those of the design.
    columns: list[int]

    def size(self, scope: Scope) -> int:
        return triangle_size(len(self.columns))

    def decode(self, total: Floats, scope: Scope) -> Floats:
        return from_triangle(total)


class MarkerLikelihood(AtFirthPoint):
    """For the imputation model of a binary marker, which is this link of the chain."""

    name = "marker_likelihood"
    when = _by("synthetic", "cml")

    chain: Chain
    basis: Basis
    columns: list[int]
    link: int


class CompletedLikelihoods(Query[list[Sums]]):
    """The sums of several data sets, each of the real rows and their synthetic copies."""

    name = "completed_likelihoods"
    when = _by("synthetic")

    plan: Imputation
    #: Which data sets. `draws` and `betas` have a row for each.
    numbers: list[int]
    draws: Coefficients
    betas: Coefficients

    def size(self, scope: Scope) -> int:
        return len(self.betas) * Sums.size(self.betas.shape[1])

    def decode(self, total: Floats, scope: Scope) -> list[Sums]:
        count, p = self.betas.shape
        return [Sums.from_vector(own, p) for own in total.reshape(count, -1)]


class CompletedFirth(AtFirthPoint):
    """For one data set of the real rows and their synthetic copies."""

    name = "completed_firth"
    when = _by("synthetic")

    plan: Imputation
    number: int
    draw: Coefficients


class ExternalScoreVariance(Query[Floats]):
    """The sum of each row's score under the external model, times itself."""

    name = "external_score_variance"
    when = _by("cml", "cspml")

    basis: Basis

    def size(self, scope: Scope) -> int:
        return triangle_size(len(self.basis.scale))

    def decode(self, total: Floats, scope: Scope) -> Floats:
        return from_triangle(total)


class ConstraintSums(Query[Sums]):
    """The sum of -log(1 - multipliers . u), with its gradient and Hessian in both arguments.

    u is the external model's expected score under the extended model: z (mu - external mu).
    """

    name = "constraint"
    when = _by("cspml")

    beta: Coefficients
    multipliers: Coefficients
    #: Of the external model's columns, and those of them that are not aliased.
    basis: Basis
    columns: list[int]
    rows: int

    def size(self, scope: Scope) -> int:
        return Sums.size(len(self.beta) + len(self.multipliers))

    def decode(self, total: Floats, scope: Scope) -> Sums:
        return Sums.from_vector(total, len(self.beta) + len(self.multipliers))


class ConstrainedLikelihood(Query[tuple[Sums, Floats]]):
    """Sums with the Lagrangian's information, and a row for each constraint: value, gradient."""

    name = "constrained_likelihood"
    when = _by("cml")

    parameters: Coefficients
    multipliers: Coefficients
    chain: Chain
    basis: Basis
    marker: Step
    external: Basis
    kept: list[int]

    def size(self, scope: Scope) -> int:
        p = len(self.parameters)
        return Sums.size(p) + len(self.multipliers) * (p + 1)

    def decode(self, total: Floats, scope: Scope) -> tuple[Sums, Floats]:
        p = len(self.parameters)
        return Sums.from_vector(total[: Sums.size(p)], p), total[Sums.size(p) :].reshape(-1, p + 1)
