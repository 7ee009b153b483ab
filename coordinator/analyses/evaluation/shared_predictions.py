"""Algorithms 1 and 2 of Wu et al. (2012): the coordinator relays predictions it cannot read."""

from dataclasses import replace

import numpy as np

from fedlogit.common.queries.evaluation import RankedOutcomes, SealedPredictions
from fedlogit.common.stats.grouping import DECILES
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.grouped import Grouped
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.engine.routine import Context, Routine


def by_shared_predictions(
    context: Context, profile: Profile, predictor: Predictor
) -> Routine[Grouped]:
    sites, min_group, n = context.sites, context.rules.min_group, profile.rows
    coefficients = predictor.coefficients
    sealed = yield from context.ask(SealedPredictions(coefficients=coefficients, rows=n))
    relayed = {
        site: {"relayed": {peer: sealed[peer][site] for peer in sites if peer != site}}
        for site in sites
    }
    query = RankedOutcomes(coefficients=coefficients, min_group=min_group)
    outcomes, in_tie = yield from context.ask(query, own=relayed)

    count = min(DECILES, n // min_group)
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
    points = np.flatnonzero(in_tie[:used] == 0) + 1
    return Grouped(outcomes, deciles, points, 0.0)
