"""Fills the gaps of held-out rows as those of a future patient would be: without any outcome.

The parameters come from chains that ran on the other folds. Only the regressions of the predictors
on one another are used. Those of auxiliary variables are not, as they have the outcome in them.
"""

from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.imputation import HeldOutImputation
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.imputation import OUTCOME, Coded, Plan
from fedlogit.worker.imputation.data_sets import DataSets, generator, kept
from fedlogit.worker.imputation.regressions import regressed
from fedlogit.worker.imputation.sets import is_complete
from fedlogit.worker.imputation.sweeps import Sweep
from fedlogit.worker.queries.folds import fold_count, folds_of
from fedlogit.worker.queries.registry import Site, answers, nothing
from fedlogit.worker.sums.rows import Rows

# The values start at random, and need this many sweeps to settle where a row has several gaps.
_SWEEPS = 10
# Matching is slow and does not start from the present value, so it is done in every third sweep.
_MATCH_EVERY = 3
# Of the chains that are worked on at once.
_BATCH_VALUES = 2**22


class _WithoutOutcome(Sweep):
    def _of_outcome(self, variable: Coded, candidates: Floats, at: Ints) -> Floats:
        """0, but NaN for a value that a term is undefined at, which rules that value out."""
        return np.asarray(0 * sum(self.data.design_at(variable, candidates, at)[1]))


def _without_outcomes(site: Site) -> Site:
    """Not even the key of its random draws depends on an outcome."""
    rows, blank = site.rows, np.zeros(site.rows.n)
    hidden = dict.fromkeys(site.design.formula.outcome.variables, blank)
    rows = replace(rows, y=blank, outcome=None, variables=rows.variables | hidden)
    return replace(site, rows=rows, cache={})


def _designs(site: Site, plan: Plan, draws: Floats, random: np.random.Generator) -> Floats:
    """A completed design for each row of `draws`."""
    data, links = DataSets(site, plan, len(draws)), plan.regressions(site.design)
    data.fill(random)
    intercepts, ones = np.zeros((len(draws), len(links))), np.ones((len(draws), site.rows.n))
    for sweep in range(_SWEEPS):
        for j, link in enumerate(links[:-1] if site.study.site_model else ()):
            noise = random.standard_normal(len(draws))
            own = regressed(data, link, ones)
            intercepts[:, j] = own.draw_intercept(draws, intercepts[:, j], noise)
        step = _WithoutOutcome(data, links, draws, intercepts, random)
        step.run(1, matching=sweep % _MATCH_EVERY == 0)
    return data.x


@answers(HeldOutImputation, over=nothing, predictor="another model")
def held_out_imputation(site: Site, query: HeldOutImputation) -> Floats:
    """Each row gets the mean of its completed designs, and so its mean linear predictor."""
    if not 0 <= query.held_out < fold_count(site) or not len(query.draws):
        raise FedlogitError("the imputations asked for are not the study's")
    key = f"held out {query.held_out}"
    # The first imputation stands, since the sums over two could differ by one row.
    if site.kept.get(key) is None:
        at = np.flatnonzero((folds_of(site, query.deal) == query.held_out) & ~is_complete(site))
        site.kept[key] = {"at": at, "x": _mean_design(_without_outcomes(site), query, at)}
    return np.zeros(1)


def _mean_design(site: Site, query: HeldOutImputation, at: Ints) -> Floats:
    total, draws = np.zeros((len(site.rows.x), len(at))), query.draws
    if not len(at):
        return total
    predictors = (v for v in query.plan.variables if not v.auxiliary and v.name != OUTCOME)
    plan, random = Plan(variables=tuple(predictors)), generator(site, "held out", query.held_out)
    size = max(_BATCH_VALUES // ((plan.starts[-1] + len(total)) * site.rows.n), 1)
    for first in range(0, len(draws), size):
        total += _designs(site, plan, draws[first : first + size], random)[:, :, at].sum(axis=0)
    return total / len(draws)


def held_out_rows(site: Site) -> Rows:
    """All the site's rows, each as it was imputed while it was held out."""
    x = np.array(site.rows.x)
    for fold in range(fold_count(site)):
        own = kept(site, f"held out {fold}")
        x[:, own["at"]] = own["x"]
    return replace(site.rows, x=x)
