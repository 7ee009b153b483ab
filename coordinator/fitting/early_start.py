"""A start for a guarded logistic fit that travels with the profile, and so costs no exchange."""

import math
from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.studies.course import starts_early
from fedlogit.coordinator.fitting.problem import Problem
from fedlogit.coordinator.routine import Context, Routine, ask_exact


def own_starts(context: Context) -> Routine[list[Fraction]]:
    """Only disclosure control checks the counts before an answer of this exchange can be read."""
    if not (context.guarded and starts_early(context.study)):
        return []
    return (yield from ask_exact("own_start", 2 * len(context.design.names)))


def averaged(problem: Problem, totals: list[Fraction]) -> Floats | None:
    """The sites' slopes, each weighted by its own precision. None if some slope is no site's."""
    if not (totals and all(totals[::2])):
        return None
    pairs = zip(totals[::2], totals[1::2], strict=True)
    start = np.array([float(total / weight) for weight, total in pairs])
    rate = float(problem.profile.mean[-1])
    start[0] += math.log(rate / (1 - rate))
    return np.asarray(start * problem.basis.scale)
