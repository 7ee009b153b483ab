"""Algorithms 1 and 2 of Wu et al. (2012): the coordinator relays predictions it cannot read."""

from dataclasses import replace

import numpy as np

from fedlogit.common.profile import Profile
from fedlogit.common.schema import Floats
from fedlogit.common.stats.grouping import DECILES, MAX_GROUPS
from fedlogit.common.stats.performance import Tally
from fedlogit.coordinator.routine import Ask, Context, Routine
from fedlogit.coordinator.routines.grouped import Grouped


def by_shared_predictions(
    context: Context, profile: Profile, coefficients: Floats
) -> Routine[Grouped]:
    sites, min_group, n = context.sites, context.rules.min_group, profile.rows
    model = {"coefficients": coefficients}
    # Four predictions to a word. One site may hold nearly all the rows.
    (sealed,) = yield [Ask("sealed_predictions", n * len(sites) // 4, model, "open")]
    relayed = {
        site: {"relayed": {peer: sealed[peer][site] for peer in sites if peer != site}}
        for site in sites
    }
    size = Tally.size(MAX_GROUPS, DECILES)
    arguments = {**model, "min_group": min_group}
    (total,) = yield [Ask("ranked_outcomes", size + MAX_GROUPS, arguments, own=relayed)]

    tally, count = Tally.from_vector(total[:size], MAX_GROUPS), min(DECILES, n // min_group)
    used = np.count_nonzero(tally.events + tally.others)
    tally = replace(
        tally,
        events=tally.events[:used],
        others=tally.others[:used],
        expected_events=tally.expected_events[:count],
        expected_others=tally.expected_others[:count],
    )
    through = np.cumsum(tally.events + tally.others)
    deciles = np.append(through.searchsorted(np.arange(1, count) * (n // count)) + 1, used)
    # A point within a tie would credit the model with the order of the files.
    points = np.flatnonzero(total[size : size + used] == 0) + 1
    return Grouped(tally, deciles, points, 0.0)
