"""The counts that an evaluation starts from, and how they travel with a fit's last rounds.

No outcome enters them. Outcomes are summed by group only once, when the fit is done.
"""

import math
from dataclasses import dataclass

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.deciles import Search
from fedlogit.coordinator.analyses.evaluation.guarded import dominant
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.analyses.evaluation.thresholds import THRESHOLDS, Thresholds, count_below
from fedlogit.coordinator.analyses.fitting.newton import Evaluate
from fedlogit.coordinator.engine.routine import Context, Routine, both

# After a step that moves the log odds by less than this, and by far less than the step before,
# about three rounds are left.
_NEAR = 0.25
_MOST_COUNTS = 5


@dataclass(frozen=True)
class FirstCounts:
    predictor: Predictor
    table: Ints
    #: How many counts the search has had.
    number: int
    #: The variable on whose account there are to be no groups.
    leader: str | None
    thresholds: Thresholds


def first_counts(
    context: Context,
    profile: Profile,
    predictor: Predictor,
    nearby: FirstCounts | None = None,
    moved: float = 0,
) -> Routine[FirstCounts]:
    """From the start, or from the counts of predictions that have `moved` a little since."""
    search = Search(context, profile, predictor)
    if nearby is None:
        number, counting = 1, search.opening()
    else:
        number, least, wanted = nearby.number + 1, context.rules.min_group, nearby.leader is None
        counting = search.again(nearby.table, nearby.number, moved, least, to_deciles=wanted)
    table, (leader, thresholds) = yield from both(
        counting, both(dominant(context, profile, predictor), _thresholds(context, predictor))
    )
    return FirstCounts(predictor, table, number, leader, thresholds)


def _thresholds(context: Context, predictor: Predictor) -> Routine[Thresholds]:
    """A threshold is a cut that the analyst can aim, so a guarded study counts at none."""
    if context.guarded or predictor.deal is not None or THRESHOLDS not in context.features:
        return Thresholds()
    return (yield from count_below(context, predictor.coefficients))


class Lookahead:
    """Counts with each Newton round once the predictions barely move."""

    def __init__(self, context: Context, profile: Profile) -> None:
        self._context, self._profile = context, profile
        self._last: tuple[Floats, Sums] | None = None
        self._asked, self._moved = 0, math.inf
        #: At the latest round's coefficients. The last round's are within the fit's tolerance.
        self.counts: FirstCounts | None = None

    def follow(self, evaluate: Evaluate) -> Evaluate:
        def with_counts(beta: Floats) -> Routine[Sums]:
            sums, self.counts = yield from both(evaluate(beta), self._count(beta))
            self._last = beta, sums
            return sums

        return with_counts

    def _count(self, beta: Floats) -> Routine[FirstCounts | None]:
        context, before, self._moved = self._context, self._moved, self._move(beta)
        if not self._moved < min(_NEAR, before / 3) or self._asked == _MOST_COUNTS:
            return None
        assert context.basis
        self._asked += 1
        predictor = Predictor(context.basis.to_user @ beta, secret=context.secret)
        return (
            yield from first_counts(context, self._profile, predictor, self.counts, self._moved)
        )

    def _move(self, beta: Floats) -> float:
        """The root mean square of the change in the log odds, weighted as the fit weighs rows."""
        if self._last is None:
            return math.inf
        move, information = beta - self._last[0], self._last[1].information
        return math.sqrt(abs(float(move @ information @ move / information[0, 0])))
