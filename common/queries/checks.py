"""The sums that show whether the sites differ: in their outcomes, their values or their labels."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.fitting import fits
from fedlogit.common.queries.query import Coefficients, Counts, Exact, Query, Scope, Values, always
from fedlogit.common.studies import consistency as layout
from fedlogit.common.studies.code_labels import POWERS, undeclared_codes
from fedlogit.common.studies.follow_up import has_times


class SiteResidual(Query[Floats]):
    """A site's squared total residual over that total's variance, and the same with `damping`
    added to the variance. Then the total, the variance, and whether the site has rows."""

    name = "site_residual"
    when = fits
    of_submodel = True

    beta: Coefficients
    damping: float

    def size(self, scope: Scope) -> int:
        return 5


class Consistency(Counts):
    """Whether a site has rows, whether it was compared, and each variable's flags."""

    name = "consistency"
    when = always

    #: These are the pooled profile's, with `zeros` as shares of the rows.
    patients: float
    mean: Values
    sd: Values
    zeros: Values

    def size(self, scope: Scope) -> int:
        return 2 + len(layout.checked_variables(scope.design)) * layout.WIDTH


class SampleMoments(Exact):
    """For each column as it was read: a count, a sum and a sum of squares, from rounded figures."""

    name = "sample_moments"
    when = always

    names: list[str]

    def size(self, scope: Scope) -> int:
        return 3 * len(self.names)


class SampleConsistency(Counts):
    """For each column as it was read: whether the site was compared, and then its flags."""

    name = "sample_consistency"
    when = always

    names: list[str]
    rows: list[int]
    mean: Values
    sd: Values

    def size(self, scope: Scope) -> int:
        return len(self.names) * (1 + layout.WIDTH)


class LabelFingerprints(Query[Floats]):
    """For each variable, the powers of a fingerprint of each code's label, and then of one of all
    its labels, whatever their codes."""

    name = "label_fingerprints"
    when = always

    def size(self, scope: Scope) -> int:
        return POWERS * sum(len(codes) + 1 for codes in undeclared_codes(scope.study).values())


class TimeScale(Query[Floats]):
    """A site's rows with a time above zero, and that number times their rounded mean log time."""

    name = "time_scale"
    when = has_times

    def size(self, scope: Scope) -> int:
        return 2


class OddTimes(Counts):
    """Whether a site's times are far shorter than the others', and whether they are far longer."""

    name = "odd_times"
    when = has_times

    #: The totals of `TimeScale`.
    rows: int
    total: float

    def size(self, scope: Scope) -> int:
        return 2
