"""A site's answers about a treatment's effect."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FedlogitError
from fedlogit.common.queries.effects import (
    SCORE_GROUPS,
    ArmMeans,
    BalanceSums,
    CappedWeights,
    Influence,
    OneArmSites,
)
from fedlogit.common.queries.view import Weighting
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.common.studies.effects import Columns
from fedlogit.worker.effects.equations import Equations, frequencies, standardised
from fedlogit.worker.effects.weights import check_one_model, checked_weights, weights_of
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.queries.sandwich import clusters


def _weighting(site: Site) -> Weighting:
    if site.view.weighting is None:
        raise FedlogitError("a request for weighted sums has no propensity model")
    return site.view.weighting


@answers(OneArmSites, over=study_rows, predictor="none")
def one_arm_sites(site: Site, query: OneArmSites) -> Floats:
    return np.array([float(len(np.unique(site.rows.y)) == 1)])


@answers(CappedWeights, over=study_rows, predictor="another model")
def capped_weights(site: Site, query: CappedWeights) -> Floats:
    check_one_model(site, query.model)
    if site.kept.get("cap of weights") not in (None, query.cap):
        raise FedlogitError("the site accepts one cap on the weights for each analysis")
    site.kept["cap of weights"] = query.cap
    own = weights_of(site, query.model)
    return np.asarray(own.arms @ (np.minimum(own.weight, query.cap) * frequencies(site)))


@answers(BalanceSums, over=study_rows, predictor="another model")
def balance_sums(site: Site, query: BalanceSums) -> Floats:
    own = checked_weights(site, _weighting(site))
    at = Columns.of(site.design, site.study.treatment).propensity
    z = standardised(site.rows.select(at).x, site.basis.select(at))
    tenth = np.minimum(own.score * SCORE_GROUPS, SCORE_GROUPS - 1).astype(np.intp)
    found = []
    for arm in own.arms * frequencies(site):
        weights = arm * own.weight
        found += [z @ arm, z**2 @ arm, z @ weights, z**2 @ weights]
        found += [
            [weights @ own.weight, arm @ own.truncated],
            np.bincount(tenth, arm, SCORE_GROUPS),
        ]
    return np.concatenate(found)


@answers(ArmMeans, over=study_rows, predictor="fitted")
def arm_means(site: Site, query: ArmMeans) -> Floats:
    return Equations(site, _weighting(site), query.beta).sums()


@answers(Influence, over=study_rows, predictor="fitted")
def effect_influence(site: Site, query: Influence) -> Floats:
    influence = Equations(site, _weighting(site), query.beta).influence(query)
    if site.study.cluster:
        numbers, count = clusters(site)
        influence = np.array([np.bincount(numbers, arm, count) for arm in influence])
    return to_triangle(influence @ influence.T)
