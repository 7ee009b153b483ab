"""Constrained semiparametric maximum likelihood at a site (Chatterjee et al. 2016)."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.columns import fixed_chain
from fedlogit.common.queries.extension import ConstraintSums, ExternalScoreVariance
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.common.stats.logistic import expit
from fedlogit.common.stats.newton import Sums
from fedlogit.worker.extension.columns import observed
from fedlogit.worker.extension.external import external_mean
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.likelihood import linear_predictor


def _standardised(x: Floats, basis: Basis) -> Floats:
    return (x - basis.centre[:, None]) / basis.scale[:, None]


def external_design(site: Site, basis: Basis) -> Floats:
    real = observed(site, fixed_chain(site.study))
    return _standardised(real.x[real.columns.external], basis)


@answers(ExternalScoreVariance, over=study_rows, predictor="none")
def external_score_variance(site: Site, query: ExternalScoreVariance) -> Floats:
    residual = (site.rows.y - external_mean(site)) / site.basis.outcome_scale
    scores = external_design(site, query.basis) * residual
    return to_triangle(scores @ scores.T)


@answers(ConstraintSums, over=study_rows, predictor="another model")
def constraint(site: Site, query: ConstraintSums) -> Floats:
    x, z = (
        _standardised(np.asarray(site.rows.x), site.basis),
        external_design(site, query.basis)[query.columns],
    )
    mu = linear_predictor(site.rows, site.basis, query.beta)
    slope, bend = np.ones(len(mu)), np.zeros(len(mu))
    if site.design.family.binary:
        mu, slope = expit(mu), expit(mu) * expit(-mu)
        bend = slope * (1 - 2 * mu)
    gap, pull = mu - external_mean(site) / site.basis.outcome_scale, query.multipliers @ z
    value, first, second = _extended_log(1 - pull * gap, 1 / query.rows)
    both = np.vstack([x * (pull * slope), z * gap])
    hessian, p = (both * second) @ both.T, len(x)
    hessian[:p, :p] += (x * (first * pull * bend)) @ x.T
    hessian[p:, :p] += (z * (first * slope)) @ x.T
    return Sums(-float(value.sum()), both @ first, hessian).to_vector()


def _extended_log(t: Floats, floor: float) -> tuple[Floats, Floats, Floats]:
    """log t, its slope, and minus its curvature; a parabola below `floor`.

    No solution lies there, as a row would weigh more than all rows. A trial step may.
    """
    safe = np.maximum(t, floor)
    below = (t - safe) / floor
    return np.log(safe) + below - below**2 / 2, (1 - below) / safe, safe**-2.0
