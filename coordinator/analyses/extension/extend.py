"""An `extend` study: the direct fit, the check of the external model, and the chosen estimator."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedlogit.common.errors import SeparationError
from fedlogit.common.extension.options import job, markers
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import ExtensionSummary, StudyResult
from fedlogit.coordinator.analyses.extension import cautions
from fedlogit.coordinator.analyses.extension.calibration import Calibration, calibration
from fedlogit.coordinator.analyses.extension.chain import fit_chain
from fedlogit.coordinator.analyses.extension.cml import cml
from fedlogit.coordinator.analyses.extension.cspml import Cspml
from fedlogit.coordinator.analyses.extension.estimate import Estimate
from fedlogit.coordinator.analyses.extension.external_terms import external_terms
from fedlogit.coordinator.analyses.extension.profile import ExtensionProfile, extension_profile
from fedlogit.coordinator.analyses.extension.synthetic import replicates, synthetic
from fedlogit.coordinator.analyses.fitting.firth import SHARED_FIRTH, FirthPenalty
from fedlogit.coordinator.analyses.fitting.glore import SHARED, Glore
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import coefficient, make_result
from fedlogit.coordinator.engine.routine import Context, Routine, both

_SHARED = {
    "synthetic": "Masked sums: the imputation models' cross-products, and the deviance, gradient "
    "and information of each completed data set. No synthetic row leaves a site.",
    "cspml": "Masked sums in each round: the constraint's term, with its gradient and Hessian.",
    "cml": "Masked sums: the cross-products of the marker's model, and in each round the joint "
    "likelihood and the constraints, with their derivatives.",
}
_SHARED_CALIBRATION = "Masked sums for the external model's calibration intercept and slope."
_SEPARATED = "The real rows are separated, so Firth's penalty was used."

#: Takes the direct fit, and whether it was penalised.
Estimator = Callable[[Fit, bool], Routine[Estimate]]


def extend(context: Context, profile: Profile) -> Routine[StudyResult]:
    study, design, before = context.study, context.design, context.exchanges
    method, glore = job(study).estimator, Glore(Problem.whole(context, profile))
    direct, (estimator, external) = yield from both(_direct(glore), _prepare(context, profile))
    context.announce("fitting the extended model")
    assert glore.fitted is not None
    found = yield from estimator(glore.fitted, direct.firth)

    errors = np.sqrt(np.diag(found.covariance)).tolist()
    dfs = [None] * len(errors) if found.df is None else found.df.tolist()
    table = [
        coefficient(name, estimate, error, study.family, df)
        for name, estimate, error, df in zip(
            design.names, found.beta.tolist(), errors, dfs, strict=True
        )
    ]
    imputes, copies = method == "synthetic", replicates(study, profile.rows)
    warnings = [_SEPARATED] * (direct.firth and not study.firth) + external.warnings
    if imputes:
        warnings += cautions.of_the_study(study, design, copies * profile.rows)
        warnings += cautions.of_the_markers(study, design, direct.coefficients, table)
    summary = ExtensionSummary(
        markers=markers(study),
        replicates=copies if imputes else None,
        imputations=job(study).imputations if imputes else None,
        seed=study.seed,
        direct=direct.coefficients,
        direct_covariance=direct.covariance or [],
        direct_firth=direct.firth,
        gain={
            row.term: 1 - error / row.std_error
            for row, error in zip(direct.coefficients, errors, strict=True)
            if row.std_error
        },
        external_calibration_intercept=external.intercept,
        external_calibration_slope=external.slope,
    )
    return make_result(
        study, design, profile, context.notes, context.rules.min_cell,
        method=method,
        converged=True,
        rounds=context.exchanges - before,
        coefficients=table,
        covariance=found.covariance.tolist(),
        sites=context.sites,
        warnings=warnings,
        shared=[SHARED, *[SHARED_FIRTH] * direct.firth, _SHARED_CALIBRATION, _SHARED[method]],
        firth=direct.firth and imputes,
        df_residual=direct.df_residual,
        residual_sd=found.residual_sd,
        extension=summary,
    )  # fmt: skip


def _direct(glore: Glore) -> Routine[StudyResult]:
    try:
        return (yield from glore.result())
    except SeparationError:
        glore.method = replace(glore.method, estimator=FirthPenalty())
    return (yield from glore.result())


def _prepare(context: Context, profile: Profile) -> Routine[tuple[Estimator, Calibration]]:
    """All that does not need the direct fit, and so can share its rounds."""
    # First, as the disclosure rules may forbid any other sum over its columns.
    columns = yield from extension_profile(context, profile)
    return (yield from both(_estimator(context, columns), calibration(context, profile)))


def _estimator(context: Context, columns: ExtensionProfile) -> Routine[Estimator]:
    method = job(context.study).estimator
    if method == "cspml":
        constrained = Cspml(context, columns.rows, (yield from external_terms(context, columns)))
        return lambda direct, _: constrained.fit(direct.beta)
    if method == "cml":
        terms, (marker,) = yield from both(
            external_terms(context, columns), fit_chain(context, columns)
        )
        return lambda direct, _: cml(context, columns, terms, marker, direct)
    chain = yield from fit_chain(context, columns)
    return lambda direct, firth: synthetic(context, columns, chain, direct, firth)
