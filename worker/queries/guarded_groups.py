"""Whether an evaluation's groups could be aimed at a patient. Outcomes have no part in this."""

import numpy as np

from fedlogit.common.base.limits import EARLIER_GROUPINGS
from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.evaluation import Dominance, GroupDistances
from fedlogit.common.stats.grouping import DECILES, pack_counts
from fedlogit.worker.queries.evaluation import cut_at, ranked
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.dominance import ordered_rows


@answers(Dominance, over=study_rows, predictor="given")
def dominance(site: Site, query: Dominance) -> Floats:
    return ordered_rows(
        site.rows, site.design, query.coefficients, ranked(site, query.coefficients)
    )


@answers(GroupDistances, over=study_rows, predictor="given")
def group_distances(site: Site, query: GroupDistances) -> Floats:
    remembered, residual = np.zeros(EARLIER_GROUPINGS, np.int64), np.zeros(DECILES - 1, np.int64)
    distances = np.zeros((DECILES - 1, EARLIER_GROUPINGS, 2 * (DECILES - 1)), np.int64)
    if site.groupings:
        own = ranked(site, query.coefficients)
        groups = own.groups(own.up_to(cut_at(site, query.cuts, query.decimals, query.secret)))
        residual = site.groupings.residual_rows(groups)
        for place, table in site.groupings.distances(groups).items():
            remembered[place], distances[:, place] = 1, table
        # Now, and not with the outcomes, or two studies side by side would miss each other.
        site.groupings.remember(groups)
    counts = np.column_stack([residual, distances.reshape(DECILES - 1, -1)])[: len(query.cuts)]
    return pack_counts(np.append(remembered, counts.clip(max=query.most)), query.bits)
