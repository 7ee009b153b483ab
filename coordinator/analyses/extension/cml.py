"""Parametric constrained maximum likelihood (Cheng et al. 2018), from masked sums.

The likelihood of Y given X and B, times that of B given X, is maximised subject to the mean of Y
given X being the external model's. Each round is a Newton step on the Lagrangian.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.extension.options import external_size, residual_sd
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.extension import (
    ConstrainedLikelihood,
)
from fedlogit.common.stats.newton import Sums
from fedlogit.coordinator.analyses.extension.chain import MarkerModel
from fedlogit.coordinator.analyses.extension.estimate import Estimate
from fedlogit.coordinator.analyses.extension.external_terms import ExternalTerms
from fedlogit.coordinator.analyses.extension.profile import ExtensionProfile
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.engine.routine import Context, Routine

_MAX_ROUNDS = 60
# Lengths of a step on the standardised scale. The last is still taken, and leaves about its square.
_DONE, _SAFE, _LONGEST = 1e-6, 1e-2, 2.0
_NO_SOLUTION = (
    "cml found no finite solution. The marker may separate the outcome, or the external model may "
    "be far from these rows: check its units and coding, or use the synthetic estimator"
)


@dataclass(frozen=True)
class _Step:
    move: Floats
    multipliers: Floats
    covariance: Floats
    #: How the solution moves with the constraints' values.
    response: Floats
    at_a_maximum: bool


def _step(sums: Sums, gaps: Floats, slopes: Floats) -> _Step:
    """To the constraints by the shortest way, and then along them."""
    along, back = np.linalg.svd(slopes)[2][len(gaps) :].T, np.linalg.pinv(slopes)
    bends, axes = np.linalg.eigh(along.T @ sums.information @ along)
    axes = along @ axes
    covariance = (
        axes / np.abs(bends).clip(1e-9) @ axes.T
    )  # far out, the surface need not be concave
    response = back - covariance @ sums.information @ back
    move = covariance @ sums.score - response @ gaps
    multipliers = back.T @ (sums.score - sums.information @ move)
    return _Step(move, multipliers, covariance, response, bool((bends > 1e-9).all()))


def cml(
    context: Context,
    profile: ExtensionProfile,
    terms: ExternalTerms,
    marker: MarkerModel,
    direct: Fit,
) -> Routine[Estimate]:
    study, basis, n = context.study, context.basis, profile.rows
    assert basis is not None
    gaussian = get_family(study.family).linear
    linear = [
        fit for fit, wanted in ((marker.fit, not marker.step.binary), (direct, gaussian)) if wanted
    ]
    if not all(fit.deviance > 0 for fit in linear):
        raise FitError("a model fits these rows exactly, so cml has no likelihood")
    log_sds = [math.log(fit.deviance / n) / 2 for fit in linear]
    point = np.concatenate([direct.beta, marker.fit.beta, log_sds])
    variance = (residual_sd(study) / basis.outcome_scale) ** 2 if gaussian else 0.0
    count = len(terms.kept) + bool(variance)

    multipliers, penalty = np.zeros(count), np.zeros(count)
    last: tuple[Floats, float] | None = None
    for _ in range(_MAX_ROUNDS):
        query = ConstrainedLikelihood(
            parameters=point, multipliers=multipliers, chain=profile.chain, basis=profile.basis,
            marker=marker.step, external=terms.basis, kept=terms.kept,
        )  # fmt: skip
        sums, table = yield from context.ask(query)
        gaps = np.abs(table[:, 0])
        if last and sums.deviance / 2 + penalty @ gaps > last[1]:
            point = (point + last[0]) / 2
            last = last if np.abs(point - last[0]).max() > _SAFE else None
            continue
        step = _step(sums, table[:, 0], table[:, 1:])
        length, multipliers = float(np.abs(step.move).max()), step.multipliers
        penalty = np.maximum(penalty / 2 + np.abs(multipliers), 2 * np.abs(multipliers))
        last = (point, sums.deviance / 2 + penalty @ gaps) if length > _SAFE else None
        point = point + step.move * _LONGEST / max(length, _LONGEST)
        if length < _DONE and step.at_a_maximum:
            break
    else:
        raise FitError(_NO_SOLUTION)

    covariance = step.covariance
    if external := external_size(study):  # its own error, which passes through the constraints
        noise = np.pad(terms.score_variance, (0, bool(variance)))
        noise[len(terms.kept) :, len(terms.kept) :] = 2 * n * variance**2
        covariance = covariance + n / external * step.response @ noise @ step.response.T
    p = len(direct.beta)
    estimates, covariance = basis.on_user_scale(point[:p], covariance[:p, :p])
    spread = math.exp(point[-1]) * basis.outcome_scale if gaussian else None
    return Estimate(estimates, covariance, None, spread)
