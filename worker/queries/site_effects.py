"""Fixed and random site effects at a site."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.fitting import FixedLikelihood, MarginalLikelihood, WarmSlopes
from fedlogit.common.stats.newton import Sums
from fedlogit.worker.queries.glore import own_quadratic
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.groups import Groups
from fedlogit.worker.sums.quadrature import marginal_sums
from fedlogit.worker.sums.site_effects import (
    Evaluated,
    fixed_sums,
    has_intercept,
    profiled,
    unpenalised,
)


@answers(WarmSlopes, over=study_rows, predictor="none")
def warm_slopes(site: Site, query: WarmSlopes) -> Floats:
    own = Evaluated(*own_quadratic(site))
    own = unpenalised(own, site.rows, site.basis, site.design.family)
    site.cache["intercept", site.view.columns] = own
    beta, sums = own.beta, own.sums
    at_zero = Sums(0.0, sums.score + sums.information @ beta, sums.information)
    # A site with one outcome class has only its penalty to offer.
    slopes = profiled(at_zero).to_vector() * has_intercept(site.rows, site.design.family)
    return np.concatenate([[0], slopes[1:], at_zero.score[:1], at_zero.information[0]])


@answers(FixedLikelihood, over=study_rows, predictor="fitted")
def fixed_likelihood(site: Site, query: FixedLikelihood) -> Floats:
    key = "intercept", site.view.columns
    rows, basis = site.rows, site.basis
    own, pooled = fixed_sums(rows, basis, query.beta, site.design.family, site.cache.get(key))
    site.cache[key] = own
    slopes = profiled(own.sums).to_vector() if own else np.zeros(Sums.size(len(query.beta)))
    return np.concatenate([slopes, pooled, [rows.n > 0]])


@answers(MarginalLikelihood, over=study_rows, predictor="fitted")
def marginal_likelihood(site: Site, query: MarginalLikelihood) -> Floats:
    rows, family, whole = site.rows, site.design.family, Groups.one(site.rows.n)
    return marginal_sums(rows, site.basis, query.beta, query.variance, family, whole).to_vector()
