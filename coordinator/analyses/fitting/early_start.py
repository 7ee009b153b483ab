"""A start for a guarded logistic fit that travels with the profile, and so costs no exchange."""

import math
from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.fitting import (
    ExposedEvents,
)
from fedlogit.common.queries.profile import (
    OwnStart,
)
from fedlogit.common.studies.course import starts_early
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.engine.routine import Context, Routine


def own_starts(context: Context) -> Routine[list[Fraction]]:
    """Only disclosure control checks the counts before an answer of this exchange can be read."""
    if not (context.guarded and starts_early(context.study)):
        return []
    return (yield from context.ask(OwnStart()))


def averaged(problem: Problem, totals: list[Fraction]) -> Routine[Floats | None]:
    """The sites' slopes, each weighted by its own precision. None if some slope is no site's."""
    replaced, weights, weighted, events = (totals[k::4] for k in range(4))
    if not (totals and all(weights)):
        return None
    pairs = zip(replaced, weights, weighted, strict=True)
    start = np.array([0 if noise else float(total / weight) for noise, weight, total in pairs])
    profile, parts = problem.profile, problem.context.design.parts
    start[0] += _log_odds(profile.ones[-1], profile.rows)
    # From zero, a rare level with a strong effect overshoots, which costs several rounds.
    crude = [j for j, noise in enumerate(replaced) if noise and len(parts[j]) == 1]
    crude = [j for j in crude if profile.is_binary(j)]
    exposed = [float(events[j]) for j in crude]
    if any(events[j].denominator > 1 for j in crude):  # a site has too few rows to give them early
        exposed = (yield from problem.context.ask(ExposedEvents(columns=crude))).tolist()
    for j, count in zip(crude, exposed, strict=True):
        others = _log_odds(profile.ones[-1] - count, profile.zeros[j])
        start[j] = _log_odds(count, profile.ones[j]) - others
    return np.asarray(start * problem.basis.scale)


def _log_odds(events: float, rows: int) -> float:
    return math.log((events + 0.5) / (rows - events + 0.5))
