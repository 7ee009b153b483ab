"""The synthetic data method: fits all the completed data sets side by side, and pools them."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES, MAX_REPLICATES
from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.imputation import Imputation
from fedlogit.common.extension.options import external_size, job
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.extension import (
    CompletedFirth,
    CompletedLikelihoods,
)
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.rubin import pool
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.ring import STANDARD
from fedlogit.coordinator.analyses.extension.chain import MarkerModel, draw
from fedlogit.coordinator.analyses.extension.estimate import Estimate
from fedlogit.coordinator.analyses.extension.profile import ExtensionProfile
from fedlogit.coordinator.analyses.fitting.firth import firth_sums_of, fit_firth
from fedlogit.coordinator.analyses.fitting.newton import Evaluate, Fit, maximise
from fedlogit.coordinator.engine.routine import Context, Routine, together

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

    def penalised(number: int) -> Routine[Fit]:
        sums = firth_sums_of(context, CompletedFirth, plan=plan, number=number, draw=draws[number])
        return fit_firth(sums, start, names, rows, tolerance=_FIRTH_TOLERANCE)

    def plain(evaluate: Evaluate) -> Routine[Fit]:
        return maximise(context.design.family, evaluate, start, names, tolerance=_TOLERANCE)

    if firth:
        fits = yield from together(map(penalised, range(count)))
    else:
        fits = yield from _in_batches(context, plan, draws, plain)

    assert context.basis is not None
    df, to_user = rows - len(names), context.basis.to_user
    variances = [each.deviance / df if gaussian else 1.0 for each in fits]
    within = sum(v * each.covariance for v, each in zip(variances, fits, strict=True)) / count
    estimates = np.array([each.beta for each in fits]) @ to_user.T
    beta, covariance, dfs = pool(estimates, to_user @ within @ to_user.T, df)
    spread = math.sqrt(sum(variances) / count) * context.basis.outcome_scale
    return Estimate(beta, (covariance + covariance.T) / 2, dfs, spread if gaussian else None)


def _in_batches(
    context: Context, plan: Imputation, draws: Floats, fit: Callable[[Evaluate], Routine[Fit]]
) -> Routine[list[Fit]]:
    """Fits each data set. A site sums many at once, so a round takes as few queries as will fit."""
    size = Sums.size(len(context.design.names))
    most = max(MAX_PAYLOAD_BYTES // (STANDARD.width * max(size, draws.shape[1])), 1)
    wanted: dict[int, Floats] = {}
    found: dict[int, Sums] = {}

    def evaluate(number: int, beta: Floats) -> Routine[Sums]:
        wanted[number] = beta
        yield []  # The fit waits here until the sums of its round have been found.
        return found[number]

    def batch(numbers: list[int]) -> Routine[None]:
        betas = np.array([wanted.pop(number) for number in numbers])
        query = CompletedLikelihoods(plan=plan, numbers=numbers, draws=draws[numbers], betas=betas)
        found.update(zip(numbers, (yield from context.ask(query)), strict=True))

    fits = together(fit(partial(evaluate, number)) for number in range(len(draws)))
    next(fits)
    while True:
        numbers = list(wanted)
        yield from together(batch(numbers[i : i + most]) for i in range(0, len(numbers), most))
        try:
            fits.send([])
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]
