"""Cross-validation of a fit: every patient is predicted by the fit without that patient's fold."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.errors import PolicyError
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import CrossValidation, StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.evaluation.calibration import calibration
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.grouped import by_masked_sums
from fedlogit.coordinator.analyses.evaluation.measures import ROUGH_AUC, evaluate, scores
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor, coefficients_of
from fedlogit.coordinator.analyses.selection.cross_validation import UnscorableError, fold_fits
from fedlogit.coordinator.analyses.selection.folds import deal_folds, fold_count
from fedlogit.coordinator.engine.routine import Context, Routine, both

SHARED = {
    "rows": "Masked sums for cross-validation: the fit's sums over all sites' rows without each "
    "fold, each fold's counts, and totals over all held-out predictions.",
    "sites": "Sums for cross-validation with one site left out at a time, from which the "
    "coordinator can work out each site's own counts, gradient and information matrix.",
}
_AFTER_SELECTION = (
    "Cross-validation did not repeat the selection: the terms were chosen on all rows, so its "
    "figures are still optimistic. Validate the model on other rows."
)
_WEIGHTED = (
    "Cross-validation holds out all the patients of a weighted row together. Where rows are the "
    "cells of a table, that makes the model look worse than it is."
)
# In standard errors. The last step is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-3


def assess(
    context: Context, profile: Profile, result: StudyResult, first: FirstCounts | None = None
) -> Routine[StudyResult]:
    """A fit with the evaluation and the cross-validation that its study asks for, side by side."""
    study = context.study

    def on_its_rows() -> Routine[StudyResult]:
        wanted = study.evaluate or study.share_predictions
        # After a selection for EXPLORER, the model to evaluate is yet to be fitted.
        if wanted and get_family(study.family).binary and study.method != "explorer":
            return (yield from evaluate(context, profile, result, first))
        return result

    if study.cross_validate is None:
        return (yield from on_its_rows())
    context.announce("cross-validating")
    context.publish(result)
    found, (summary, warnings) = yield from both(on_its_rows(), _attempt(context, profile, result))
    return found.model_copy(
        update={
            "cross_validation": summary,
            "warnings": [*found.warnings, *warnings],
            "shared": [*found.shared, SHARED[study.cross_validate]],
        }
    )


def _attempt(
    context: Context, profile: Profile, result: StudyResult
) -> Routine[tuple[CrossValidation | None, list[str]]]:
    """A fold that cannot be fitted costs the cross-validation, and not the fit."""
    study = context.study
    advice = "use fewer folds" if study.folds == "rows" else "use --cross-validate rows"
    try:
        summary = yield from _cross_validation(context, profile, result)
        return summary, list(_cautions(study, summary))
    except PolicyError as error:
        cause = str(error)
    except UnscorableError as error:
        cause = f"it {error}{error.detail}"
        advice = "use fewer terms" if study.folds == "rows" else advice
        advice += ", or --firth" * ("separates" in cause)
    return None, [f"The model was not cross-validated: {cause}; {advice}."]


def _cross_validation(
    context: Context, profile: Profile, result: StudyResult
) -> Routine[CrossValidation]:
    study, design, count = context.study, context.design, fold_count(context)
    assert context.basis and study.cross_validate
    if result.selected is not None:
        design = Design(design.formula.with_terms(result.selected), study.variables, study.family)
    design = design.without(result.aliased)
    folds, to_user = (yield from deal_folds(context)), context.basis.to_user
    starts = np.tile(np.linalg.solve(to_user, coefficients_of(context, result)), (count, 1))
    weight = profile.weight * (count - 1) / count if study.firth else None
    betas = yield from fold_fits(folds, design, starts, _TOLERANCE, weight)

    predictor = Predictor(betas @ to_user.T, folds.deal, context.secret)
    calibrating = calibration(context, profile, predictor)
    if get_family(study.family).binary and profile.rows >= context.rules.min_group:
        grouped, line = yield from both(by_masked_sums(context, profile, predictor), calibrating)
        keys = line.keys() | scores(context, grouped) | {"auc": grouped.outcomes.auc}
    else:
        keys = (yield from calibrating).keys()
    repeated = None if result.selected is None else False
    return CrossValidation(
        folds=study.cross_validate, fold_count=count, selection_repeated=repeated, **keys
    )


def _cautions(study: Study, summary: CrossValidation) -> Iterator[str]:
    if study.weighted and summary.folds == "rows":
        yield _WEIGHTED
    if summary.selection_repeated is False:
        yield _AFTER_SELECTION
    if (bound := summary.auc_error_bound or 0) > ROUGH_AUC:
        yield f"The held-out AUC may be off by up to {bound:.2g}. Its interval allows for that."
