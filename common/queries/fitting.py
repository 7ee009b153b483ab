"""The sums that a model is fitted from. Coefficients are on the standardised scale."""

from collections.abc import Callable

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.query import Coefficients, Query, Scope, Values
from fedlogit.common.queries.random_intercepts import Marginal
from fedlogit.common.queries.selection import has_folds
from fedlogit.common.stats.firth import FirthSums
from fedlogit.common.stats.linalg import from_triangle, triangle_size
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.course import repeats_method
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Mode


def fits(study: Study) -> bool:
    return study.validation is None


def _penalises(study: Study) -> bool:
    """`extend` falls back on Firth's penalty where the direct fit is separated."""
    return fits(study) and get_family(study.family).binary and (study.firth or bool(study.extend))


def _penalises_folds(study: Study) -> bool:
    return bool(study.cross_validate) and study.firth


def _sums_outcome(study: Study) -> bool:
    return bool(study_design(study).family.outcome_size())


def _closes(study: Study) -> bool:
    return bool(get_family(study.family).further_sums)


def _site_model(*kinds: str) -> Callable[[Study], bool]:
    return lambda study: study.site_model in kinds


def _in_folds(when: Callable[[Study], object]) -> Callable[[Study], object]:
    return lambda study: repeats_method(study) and when(study)


def _robust(study: Study) -> bool:
    return (study.robust or study.effect) and not study.cluster


def _clustered(study: Study) -> bool:
    return bool(study.cluster)


def _names(scope: Scope) -> list[str]:
    """Of the design columns in the view."""
    names, columns = scope.design.names, scope.view.columns
    return list(names) if columns is None else [names[j] for j in columns]


class AtCoefficients(Query[Sums]):
    """A query for a model's deviance, score and information at `beta`."""

    beta: Coefficients

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short" if get_family(study.family).binary else None

    def size(self, scope: Scope) -> int:
        return Sums.size(len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> Sums:
        return Sums.from_vector(total, len(self.beta))


class AtFirthPoint(Query[FirthSums]):
    """A query for the sums of Firth's penalised likelihood at `beta`."""

    beta: Coefficients
    #: The leverages are those at this earlier point, whose covariance has this square root. The
    #: first round has no such point, and gives every row the leverage `root`.
    anchor: Coefficients | None
    root: Values | float

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short" if get_family(study.family).binary else None

    def size(self, scope: Scope) -> int:
        return FirthSums.size(len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> FirthSums:
        return FirthSums.from_vector(total, len(self.beta))


class Likelihood(AtCoefficients):
    name = "likelihood"
    when = fits
    when_on_fold = has_folds
    of_submodel = True

    #: The information may be summed in single precision.
    rough: bool = False


class FirthLikelihood(AtFirthPoint):
    name = "firth_likelihood"
    when = _penalises
    when_on_fold = _penalises_folds
    of_submodel = True


class WarmStart(Query[Sums]):
    """The quadratic that matches a site's deviance at its own fit, as Sums at zero."""

    name = "warm_start"
    when = fits
    when_on_fold = repeats_method
    of_submodel = True

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short" if get_family(study.family).binary else None

    def size(self, scope: Scope) -> int:
        return Sums.size(len(scope.design.family.parameters(_names(scope))))

    def decode(self, total: Floats, scope: Scope) -> Sums:
        return Sums.from_vector(total, len(scope.design.family.parameters(_names(scope))))


class ExposedEvents(Query[Floats]):
    """For each of these 0/1 columns of the study's design, the rows with a 1 and the event."""

    name = "exposed_events"
    when = fits

    columns: list[int]

    def size(self, scope: Scope) -> int:
        return len(self.columns)


class OutcomeSums(Query[Floats]):
    """What the family's null model needs."""

    name = "count_totals"
    when = _sums_outcome
    of_submodel = True

    def size(self, scope: Scope) -> int:
        return scope.design.family.outcome_size()


class ClosingSums(Query[Floats]):
    """What the family needs at the estimate, besides the sums of the last round."""

    name = "closing_sums"
    when = _closes
    of_submodel = True

    beta: Coefficients

    def size(self, scope: Scope) -> int:
        return scope.design.family.closing_size(len(_names(scope)))


class WarmSlopes(Query[tuple[Sums, Floats]]):
    """As `WarmStart` without the site's intercept, then that answer's first row with it."""

    name = "warm_slopes"
    when = _site_model("fixed", "random")
    when_on_fold = _in_folds(when)
    of_submodel = True

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short" if get_family(study.family).binary else None

    def size(self, scope: Scope) -> int:
        p = len(_names(scope))
        return Sums.size(p) + 1 + p

    def decode(self, total: Floats, scope: Scope) -> tuple[Sums, Floats]:
        return _sums_and_rest(total, len(_names(scope)))


class FixedLikelihood(Query[tuple[Sums, Floats]]):
    """The slopes' Sums. Then the sums for a pooled intercept at `beta[0]`, and the sites with
    rows."""

    name = "fixed_likelihood"
    when = _site_model("fixed")
    when_on_fold = _in_folds(when)
    of_submodel = True

    beta: Coefficients

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short" if get_family(study.family).binary else None

    def size(self, scope: Scope) -> int:
        return Sums.size(len(self.beta)) + len(self.beta) + 3

    def decode(self, total: Floats, scope: Scope) -> tuple[Sums, Floats]:
        return _sums_and_rest(total, len(self.beta))


class MarginalLikelihood(Query[Marginal]):
    """For random site effects, where each site with rows is one group."""

    name = "marginal_likelihood"
    when = _site_model("random")
    when_on_fold = _in_folds(when)
    of_submodel = True

    beta: Coefficients
    variance: float

    def size(self, scope: Scope) -> int:
        return Marginal.size(len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> Marginal:
        return Marginal.from_vector(total, len(self.beta))


def _sums_and_rest(total: Floats, p: int) -> tuple[Sums, Floats]:
    return Sums.from_vector(total[: Sums.size(p)], p), total[Sums.size(p) :]


class ScoreProducts(Query[Floats]):
    """A query for the middle of a sandwich estimate of the covariance."""

    of_submodel = True

    beta: Coefficients

    def size(self, scope: Scope) -> int:
        return triangle_size(len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> Floats:
        return from_triangle(total)


class RowScores(ScoreProducts):
    """The sum of each row's score times itself. A weighted row is that many patients."""

    name = "row_scores"
    when = _robust


class ClusterScores(ScoreProducts):
    """The sum of each cluster's score times itself."""

    name = "cluster_scores"
    when = _clustered

    #: With few clusters the sum can be solved for their scores. Each then needs this many rows.
    least: int


class ClusterCount(Query[int]):
    name = "cluster_count"
    when = _clustered

    def size(self, scope: Scope) -> int:
        return 1

    def decode(self, total: Floats, scope: Scope) -> int:
        return round(float(total[0]))
