"""Algorithms 1 and 2 of Wu et al. (2012): the coordinator relays predictions it cannot read."""

from dataclasses import replace

import numpy as np

from fedlogit.common.stats.grouping import DECILES, MAX_GROUPS
from fedlogit.common.stats.performance import OutcomeCounts
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.grouped import Grouped
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.engine.routine import Ask, Context, Routine


def by_shared_predictions(
    context: Context, profile: Profile, predictor: Predictor
) -> Routine[Grouped]:
    sites, min_group, n = context.sites, context.rules.min_group, profile.rows
    model = predictor.model
    # Four predictions to a word. One site may hold nearly all the rows.
    (sealed,) = yield [Ask("sealed_predictions", n * len(sites) // 4, model, "open")]
    relayed = {
        site: {"relayed": {peer: sealed[peer][site] for peer in sites if peer != site}}
        for site in sites
    }
    size = OutcomeCounts.size(MAX_GROUPS, DECILES)
    arguments = {**model, "min_group": min_group}
    (total,) = yield [Ask("ranked_outcomes", size + MAX_GROUPS, arguments, own=relayed)]

    outcomes, count = (
        OutcomeCounts.from_vector(total[:size], MAX_GROUPS),
        min(DECILES, n // min_group),
    )
    used = np.count_nonzero(outcomes.events + outcomes.others)
    outcomes = replace(
        outcomes,
        events=outcomes.events[:used],
        others=outcomes.others[:used],
        expected_events=outcomes.expected_events[:count],
        expected_others=outcomes.expected_others[:count],
    )
    through = np.cumsum(outcomes.events + outcomes.others)
    deciles = np.append(through.searchsorted(np.arange(1, count) * (n // count)) + 1, used)
    # A point within a tie would credit the model with the order of the files.
    points = np.flatnonzero(total[size : size + used] == 0) + 1
    return Grouped(outcomes, deciles, points, 0.0)
