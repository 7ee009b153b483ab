"""The pooled profile that a model's study opens with, and the sums that can travel with it."""

from fedlogit.common.queries.query import Exact, Scope, always
from fedlogit.common.studies.course import starts_early, sums_products_early
from fedlogit.common.studies.profile import product_sums, profile_size
from fedlogit.common.studies.study import Study


def _weighted(study: Study) -> bool:
    return study.weighted


class _Profile(Exact):
    def size(self, scope: Scope) -> int:
        return profile_size(scope.study, scope.design)


class OpeningProfile(_Profile):
    """The totals of a `Profile`, with zeros in place of its sums of products of columns."""

    name = "profile"
    when = always
    opening = True


class PatientProfile(_Profile):
    """The same, but a site that has declared its weights as counts gives patients and not rows."""

    name = "patient_profile"
    when = _weighted
    opening = True


class WholeProfile(_Profile):
    """The totals of a `Profile`, with its sums of products."""

    name = "whole_profile"
    when = always


class EarlyProducts(Exact):
    """A zero, then the sums that the opening profile withholds. Or noise in place of them all."""

    name = "early_products"
    when = sums_products_early
    opening = True

    def size(self, scope: Scope) -> int:
        return 1 + len(product_sums(scope.design))


class OwnStart(Exact):
    """For each column a zero, a precision, that times the own slope, and a 0/1 column's events.

    The intercept's slope is the mean log odds less the log odds of the site's event rate.
    """

    name = "own_start"
    when = starts_early
    opening = True

    def size(self, scope: Scope) -> int:
        return 4 * len(scope.design.names)
