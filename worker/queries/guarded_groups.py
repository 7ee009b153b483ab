"""Whether an evaluation's groups could be aimed at a patient. Outcomes have no part in this."""

import numpy as np

from fedlogit.common.base.limits import EARLIER_GROUPINGS
from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import DECILES, pack_counts
from fedlogit.common.studies.course import evaluates
from fedlogit.worker.queries.evaluation import Sealed, cut_at, ranked
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.dominance import ordered_rows


@answers(when=evaluates)
def dominance(site: Site, coefficients: Floats) -> Floats:
    return ordered_rows(site.rows, site.design, coefficients, ranked(site, coefficients))


@answers(when=evaluates)
def group_distances(
    site: Site,
    coefficients: Floats,
    cuts: Floats,
    secret: Sealed,
    decimals: int,
    most: int,
    bits: int,
) -> Floats:
    """Which earlier studies had groups; then each cut's novelty and distances, up to `most`."""
    remembered, novelty = np.zeros(EARLIER_GROUPINGS, np.int64), np.zeros(DECILES - 1, np.int64)
    distances = np.zeros((DECILES - 1, EARLIER_GROUPINGS, 2 * (DECILES - 1)), np.int64)
    if site.groupings:
        own = ranked(site, coefficients)
        groups = own.groups(own.up_to(cut_at(site, cuts, decimals, secret)))
        novelty = site.groupings.novelty(groups)
        for place, table in site.groupings.distances(groups).items():
            remembered[place], distances[:, place] = 1, table
        # Now, and not with the outcomes, or two studies side by side would miss each other.
        site.groupings.remember(groups)
    counts = np.column_stack([novelty, distances.reshape(DECILES - 1, -1)])[: len(cuts)]
    return pack_counts(np.append(remembered, counts.clip(max=most)), bits)
