"""The synthetic data method: fits all the completed data sets side by side, and pools them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES, MAX_REPLICATES
from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.imputation import Imputation
from fedlogit.common.extension.options import external_size, job
from fedlogit.common.models.base import get_family
from fedlogit.common.stats.rubin import pool
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.ring import STANDARD
from fedlogit.coordinator.analyses.extension.chain import MarkerModel, draw
from fedlogit.coordinator.analyses.extension.estimate import Estimate
from fedlogit.coordinator.analyses.extension.profile import ExtensionProfile
from fedlogit.coordinator.analyses.fitting.firth import fit_firth
from fedlogit.coordinator.analyses.fitting.newton import Fit, maximise, sums_of
from fedlogit.coordinator.engine.routine import Ask, Context, Routine, T, together

DEFAULT_REPLICATES = 10
# The last step of each fit, in standard errors. Less than the square of this is left after it.
_TOLERANCE = 0.1
# Firth's steps converge more slowly than Newton's.
_FIRTH_TOLERANCE = 1e-3


def replicates(study: Study, rows: int) -> int:
    """Gu et al. advise as many synthetic rows as the external study had."""
    size = external_size(study)
    advised = min(max(round(size / rows), 1), MAX_REPLICATES) if size else DEFAULT_REPLICATES
    return job(study).replicates or advised


def synthetic(
    context: Context,
    profile: ExtensionProfile,
    chain: Sequence[MarkerModel],
    direct: Fit,
    firth: bool,
) -> Routine[Estimate]:
    """Unless the direct fit needed `firth`, no completed data set is separated."""
    study, names, n = context.study, context.design.names, profile.rows
    copies, count = replicates(study, n), job(study).imputations
    plan = Imputation(
        chain=profile.chain,
        basis=profile.basis,
        steps=[model.step for model in chain],
        replicates=copies,
        # Rubin's variance allows for the noise of n S drawn outcomes. An external study of known
        # size has already brought this share of that noise, so the draws must not add it again.
        stratified=min(n * copies / (external_size(study) or math.inf), 1),
    )
    gaussian, random = get_family(study.family).linear, np.random.default_rng(study.seed)
    models = [(model.fit, not model.step.binary) for model in chain]
    models += [(direct, gaussian)] * profile.chain.weighted
    draws = np.hstack(
        [draw(fit, n - len(fit.beta) if linear else None, random, count) for fit, linear in models]
    )
    rows, start = n * (copies + 1), direct.beta

    def fit(number: int) -> Routine[Fit]:
        if firth:
            arguments = {"plan": plan, "number": number, "draw": draws[number]}
            return fit_firth(
                "completed_firth", arguments, start, names, rows, tolerance=_FIRTH_TOLERANCE
            )
        evaluate = sums_of("completed_likelihoods", number=number)
        return maximise(context.design.family, evaluate, start, names, tolerance=_TOLERANCE)

    routine = together(map(fit, range(count)))
    fits = yield from (routine if firth else _stacked(routine, plan, draws))

    assert context.basis is not None
    df, to_user = rows - len(names), context.basis.to_user
    variances = [each.deviance / df if gaussian else 1.0 for each in fits]
    within = sum(v * each.covariance for v, each in zip(variances, fits, strict=True)) / count
    estimates = np.array([each.beta for each in fits]) @ to_user.T
    beta, covariance, dfs = pool(estimates, to_user @ within @ to_user.T, df)
    spread = math.sqrt(sum(variances) / count) * context.basis.outcome_scale
    return Estimate(beta, (covariance + covariance.T) / 2, dfs, spread if gaussian else None)


def _stacked(routine: Routine[T], plan: Imputation, draws: Floats) -> Routine[T]:
    """Joins each round's asks, one for each imputation, into as few as fit in a message."""

    def joined(asks: list[Ask]) -> Ask:
        numbers = [ask.arguments["number"] for ask in asks]
        betas = np.array([ask.arguments["beta"] for ask in asks])
        arguments = {"plan": plan, "numbers": numbers, "draws": draws[numbers], "betas": betas}
        return replace(asks[0], size=asks[0].size * len(asks), arguments=arguments)

    asks = next(routine)
    size = asks[0].size
    most = max(MAX_PAYLOAD_BYTES // (STANDARD.width * max(size, draws.shape[1])), 1)
    while True:
        totals = yield [joined(asks[i : i + most]) for i in range(0, len(asks), most)]
        try:
            asks = routine.send(list(np.concatenate(totals).reshape(-1, size)))
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]
