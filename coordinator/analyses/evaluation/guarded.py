"""What a guarded study must know before it sums outcomes by group: whether they could be aimed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.limits import EARLIER_GROUPINGS
from fedlogit.common.queries.evaluation import Dominance, GroupDistances
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.engine.routine import Context, Routine

# One variable dominates if it alone puts this share of the rows in order.
_MOST_ROWS = 2 / 3


def analyst_controlled(context: Context) -> bool:
    """Whether the analyst has typed part of the predictions, and so can move them at will."""
    study = context.study
    typed = study.validation or study.extend or context.design.formula.offsets
    return context.guarded and bool(typed) and not context.in_sample


def dominant(context: Context, profile: Profile, predictor: Predictor) -> Routine[str | None]:
    """The variable that alone puts most rows in order of risk, if any."""
    names = context.design.formula.predictors
    if not (context.guarded and names):
        return None
    untied, *ordered = yield from context.ask(Dominance(coefficients=predictor.typical))
    # Even a few rows can be steered past a tie, one at a time.
    most = max(ordered) > _MOST_ROWS * (untied if analyst_controlled(context) else profile.rows)
    return names[int(np.argmax(ordered))] if most else None


@dataclass(frozen=True)
class Likeness:
    #: For each cut: the rows below it differ from a known set by a few, and not by none.
    too_near: NDArray[np.bool_]
    #: Some cut is an earlier evaluation's or nearly, so the two rank sums could be compared.
    similar: bool


def likeness(
    context: Context, predictor: Predictor, decimals: int, cuts: Ints
) -> Routine[Likeness]:
    least = context.rules.min_cell
    if not (len(cuts) and least > 1 and analyst_controlled(context)):
        return Likeness(np.zeros(len(cuts), bool), False)
    assert predictor.secret is not None  # a guarded study has one
    query = GroupDistances(
        coefficients=predictor.coefficients,
        cuts=predictor.cuts(cuts, decimals),
        secret=predictor.secret,
        decimals=decimals,
        most=least,
        bits=(least * len(context.sites)).bit_length(),
    )
    remembered, counts = np.split((yield from context.ask(query)), [EARLIER_GROUPINGS])
    counts = counts.reshape(len(cuts), -1)
    earlier = counts[:, 1:].reshape(len(cuts), EARLIER_GROUPINGS, -1)[:, remembered > 0]
    few = (counts > 0) & (counts < least)
    return Likeness(few.sum(axis=1) > 0, bool((earlier < least).any()))
