"""Counts of a model's predictions, and then outcomes by group of predicted risk.

`coefficients` are for the study's design, on the user's scale. With a `deal`, which is an
assignment of rows to folds, they have a row for each fold, and each patient is predicted by the fit
without that patient's fold. With a `secret`, cuts are keys on the sites' secret scale.
"""

from pydantic import Field

from fedlogit.common.base.limits import EARLIER_GROUPINGS
from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.query import Coefficients, Exact, Query, Scope, Values, always
from fedlogit.common.stats.grouping import DECILES, MAX_GROUPS, Ints, packed_size, unpack_counts
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.performance import OutcomeCounts
from fedlogit.common.studies.course import evaluates
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Mode

#: An envelope for each site, which the coordinator relays and cannot open.
Sealed = dict[str, bytes]


def _calibrates(study: Study) -> bool:
    return evaluates(study) or bool(study.validation or study.cross_validate)


def _shares_predictions(study: Study) -> bool:
    """A site has already held such a study against its `allow_shared_predictions`."""
    return study.share_predictions


class DealSecret(Query[Sealed]):
    """The first site draws a secret, and seals it for each site. No row has any part in it."""

    name = "deal_secret"
    when = always
    mode = "open"
    opening = True

    def size(self, scope: Scope) -> int:
        return 12 * len(scope.sites)

    def decode(self, total: dict[str, Sealed], scope: Scope) -> Sealed:
        return dict(total[scope.sites[0]])


class PredictionCounts(Query[Ints]):
    """The rows in each part of each cell, then any weights. Outcomes have no part in this."""

    name = "prediction_counts"
    when = evaluates

    coefficients: Coefficients
    deal: int | None = None
    secret: Sealed | None = None
    decimals: int
    low: Ints
    high: Ints
    parts: Ints
    #: Several counts travel in one value, with this many bits for each.
    bits: int

    def _counts(self, scope: Scope) -> int:
        return int(self.parts.sum()) * (1 + scope.study.weighted)

    def size(self, scope: Scope) -> int:
        return packed_size(self._counts(scope), self.bits)

    def decode(self, total: Floats, scope: Scope) -> Ints:
        return unpack_counts(total, self.bits, self._counts(scope))


class PredictionSpread(Exact):
    """Each cell's sum and sum of squares of the linear predictor, which show if it is one tie.

    With a secret, each cell's sums have a secret origin and unit.
    """

    name = "prediction_spread"
    when = evaluates

    coefficients: Coefficients
    deal: int | None = None
    low: Values
    high: Values
    secret: Sealed | None = None
    decimals: int | None = None
    rows: Ints

    def size(self, scope: Scope) -> int:
        return 2 * len(self.rows)


class GroupedOutcomes(Query[OutcomeCounts]):
    """The outcomes in each group. `cuts` part the ranks, whose pooled rows and weights follow."""

    name = "grouped_outcomes"
    when = evaluates

    coefficients: Coefficients
    deal: int | None = None
    cuts: Values
    secret: Sealed | None = None
    decimals: int | None = None
    rows: Ints
    weights: Ints
    #: The rank after each group's last, and the group after each decile's last.
    groups: Ints
    deciles: Ints
    #: In a guarded study, the rank sum gets noise of up to this size.
    blur: int = 0

    def size(self, scope: Scope) -> int:
        return OutcomeCounts.size(len(self.groups), len(self.deciles))

    def decode(self, total: Floats, scope: Scope) -> OutcomeCounts:
        return OutcomeCounts.from_vector(total, len(self.groups))


class RowsBelow(Query[Floats]):
    """The rows up to each bound, then their weight. Outcomes have no part in this."""

    name = "rows_below"
    when = evaluates

    coefficients: Coefficients
    bounds: Values

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short"

    def size(self, scope: Scope) -> int:
        return 2 * len(self.bounds)


class EventsBetween(Query[Floats]):
    """The events in each of the slices that the bounds make, whose pooled `rows` are given."""

    name = "events_between"
    when = evaluates

    coefficients: Coefficients
    bounds: Values
    rows: Ints

    def size(self, scope: Scope) -> int:
        return len(self.rows)


class Recalibration(Query[Sums]):
    """Sums for the regression of the outcome on the centred linear predictor, at `line`."""

    name = "recalibration"
    when = _calibrates

    coefficients: Coefficients
    deal: int | None = None
    centre: float
    line: Coefficients

    def size(self, scope: Scope) -> int:
        return Sums.size(2)

    def decode(self, total: Floats, scope: Scope) -> Sums:
        return Sums.from_vector(total, 2)


class Dominance(Query[Floats]):
    """The rows whose prediction is not tied, then those that each variable alone puts in order."""

    name = "dominance"
    when = evaluates

    coefficients: Coefficients

    def size(self, scope: Scope) -> int:
        return 1 + len(scope.design.formula.predictors)


class GroupDistances(Query[Ints]):
    """Which earlier studies had groups. Then for each cut, in rows and up to `most`: what earlier
    totals leave of it, and its distance from each side of each earlier cut."""

    name = "group_distances"
    when = evaluates

    coefficients: Coefficients
    cuts: Values
    secret: Sealed
    decimals: int
    most: int
    bits: int

    def _counts(self) -> int:
        return EARLIER_GROUPINGS + len(self.cuts) * (1 + EARLIER_GROUPINGS * 2 * (DECILES - 1))

    def size(self, scope: Scope) -> int:
        return packed_size(self._counts(), self.bits)

    def decode(self, total: Floats, scope: Scope) -> Ints:
        return unpack_counts(total, self.bits, self._counts())


class SealedPredictions(Query[dict[str, Sealed]]):
    """Each site's sorted predictions, sealed for each other site."""

    name = "sealed_predictions"
    when = _shares_predictions
    mode = "open"

    coefficients: Coefficients
    #: The pooled rows, which are not sent.
    rows: int = Field(0, exclude=True)

    def size(self, scope: Scope) -> int:
        # Four predictions fill a word, and one site may hold nearly all the rows.
        return self.rows * len(scope.sites) // 4


class RankedOutcomes(Query[tuple[OutcomeCounts, Floats]]):
    """The outcomes, padded to MAX_GROUPS and DECILES, and whether each group ends within a tie."""

    name = "ranked_outcomes"
    when = _shares_predictions
    per_site = True

    coefficients: Coefficients
    min_group: int
    #: The other sites' predictions. It is sent to each site as an argument of its own.
    relayed: Sealed | None = None

    def size(self, scope: Scope) -> int:
        return OutcomeCounts.size(MAX_GROUPS, DECILES) + MAX_GROUPS

    def decode(self, total: Floats, scope: Scope) -> tuple[OutcomeCounts, Floats]:
        return OutcomeCounts.from_vector(total[:-MAX_GROUPS], MAX_GROUPS), total[-MAX_GROUPS:]
