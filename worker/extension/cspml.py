"""Constrained semiparametric maximum likelihood at a site (Chatterjee et al. 2016)."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.columns import fixed_chain
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import to_triangle
from fedlogit.common.stats.logistic import expit
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.study import Study
from fedlogit.worker.extension.columns import observed
from fedlogit.worker.extension.external import external_mean
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.likelihood import linear_predictor


def _constrains(study: Study) -> bool:
    return study.extend is not None and study.extend.estimator == "cspml"


def _standardised(x: Floats, basis: Basis) -> Floats:
    return (x - basis.centre[:, None]) / basis.scale[:, None]


def external_design(site: Site, basis: Basis) -> Floats:
    real = observed(site, fixed_chain(site.study))
    return _standardised(real.x[real.columns.external], Basis.model_validate(basis))


@answers(when=lambda study: study.extend and study.extend.estimator != "synthetic")
def external_score_variance(site: Site, basis: Basis) -> Floats:
    residual = (site.rows.y - external_mean(site)) / site.basis.outcome_scale
    scores = external_design(site, basis) * residual
    return to_triangle(scores @ scores.T)


@answers(when=_constrains)
def constraint(
    site: Site, basis: Basis, columns: list[int], beta: Floats, multipliers: Floats, rows: int
) -> Floats:
    """The sum of -log(1 - multipliers . u), with its gradient and Hessian in both arguments.

    u is the external model's expected score under the extended model: z (mu - external mu).
    """
    x, z = (
        _standardised(np.asarray(site.rows.x), site.basis),
        external_design(site, basis)[columns],
    )
    mu = linear_predictor(site.rows, site.basis, beta)
    slope, bend = np.ones(len(mu)), np.zeros(len(mu))
    if site.design.family.binary:
        mu, slope = expit(mu), expit(mu) * expit(-mu)
        bend = slope * (1 - 2 * mu)
    gap, pull = mu - external_mean(site) / site.basis.outcome_scale, multipliers @ z
    value, first, second = _extended_log(1 - pull * gap, 1 / rows)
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
