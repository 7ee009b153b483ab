"""The counts that an evaluation starts from.

No outcome enters them. Outcomes are summed by group only once, when the fit is done.
"""

from dataclasses import dataclass

from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.calibration import Lines
from fedlogit.coordinator.analyses.evaluation.deciles import Search
from fedlogit.coordinator.analyses.evaluation.guarded import dominant
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.analyses.evaluation.thresholds import THRESHOLDS, Thresholds, count_below
from fedlogit.coordinator.engine.routine import Context, Routine, both


@dataclass(frozen=True)
class FirstCounts:
    predictor: Predictor
    table: Ints
    #: How many counts the search has had.
    number: int
    #: The variable on whose account there are to be no groups.
    leader: str | None
    thresholds: Thresholds
    #: Where the calibration regressions can start, if they too have travelled with the fit.
    lines: Lines | None = None
    #: How far the log odds have moved since. Unless it is 0, the table only guides another count.
    outdated_by: float = 0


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
