"""Fixed and random site effects at a site."""

from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.study import Study
from fedlogit.worker.queries.glore import own_quadratic, submodel
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.site_effects import (
    Evaluated,
    fixed_sums,
    has_intercept,
    marginal_sums,
    profiled,
    unpenalised,
)


def _adjusts(study: Study) -> bool:
    return study.site_model is not None


@answers(when=_adjusts)
def warm_slopes(site: Site, **which: Any) -> Floats:
    """As `warm_start` without the site's intercept, then that answer's first row with it."""
    own = Evaluated(*own_quadratic(site, **which))
    own = unpenalised(own, *submodel(site, **which), site.design.family)
    site.cache["intercept", repr(which)] = own
    beta, sums = own.beta, own.sums
    at_zero = Sums(0.0, sums.score + sums.information @ beta, sums.information)
    # A site with one outcome class has only its penalty to offer.
    slopes = profiled(at_zero).to_vector() * has_intercept(site.rows, site.design.family)
    return np.concatenate([[0], slopes[1:], at_zero.score[:1], at_zero.information[0]])


@answers(when=lambda study: study.site_model == "fixed")
def fixed_likelihood(site: Site, beta: Floats, **which: Any) -> Floats:
    """The slopes' Sums; the sums for a pooled intercept at `beta[0]`; whether it has rows."""
    key = "intercept", repr(which)
    rows, basis = submodel(site, **which)
    own, pooled = fixed_sums(rows, basis, beta, site.design.family, site.cache.get(key))
    site.cache[key] = own
    slopes = profiled(own.sums).to_vector() if own else np.zeros(Sums.size(len(beta)))
    return np.concatenate([slopes, pooled, [rows.n > 0]])


@answers(when=lambda study: study.site_model == "random")
def marginal_likelihood(site: Site, beta: Floats, variance: float, **which: Any) -> Floats:
    """Sums for `beta` and the variance; the site's precision and its square; if it has rows."""
    rows, basis = submodel(site, **which)
    sums, precision = marginal_sums(rows, basis, beta, variance, site.design.family)
    return np.append(sums.to_vector(), [precision, precision**2, rows.n > 0])
