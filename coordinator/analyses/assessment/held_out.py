"""Cross-validation of a fit: every patient is predicted by the fit without that patient's fold."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import PolicyError
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import get_family
from fedlogit.common.models.glm import Glm
from fedlogit.common.stats.linalg import solve
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import CrossValidation, StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.assessment.refits import Refits
from fedlogit.coordinator.analyses.evaluation.calibration import calibration
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.grouped import by_masked_sums
from fedlogit.coordinator.analyses.evaluation.lookahead import NEAR, distance
from fedlogit.coordinator.analyses.evaluation.measures import ROUGH_AUC, evaluate, scores
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor, coefficients_of
from fedlogit.coordinator.analyses.fitting.glore import Glore
from fedlogit.coordinator.analyses.fitting.newton import Evaluate
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.penalised.result import penalised_fold_fits
from fedlogit.coordinator.analyses.selection.cross_validation import UnscorableError, fold_fits
from fedlogit.coordinator.analyses.selection.folds import assign_folds, fold_count
from fedlogit.coordinator.engine.background import Running
from fedlogit.coordinator.engine.routine import Context, Routine, T, both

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
_AFTER_TUNING = (
    "The penalty's strength was chosen on the same folds that cross-validate the model, so its "
    "figures are a little optimistic."
)
_WEIGHTED = (
    "Cross-validation holds out all the patients of a weighted row together. Where rows are the "
    "cells of a table, that makes the model look worse than it is."
)
# In standard errors. The last step is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-3


#: The cross-validation, if there is one, and its warnings.
Attempt = tuple[CrossValidation | None, list[str]]


class EarlyFolds:
    """A cross-validation that begins during its fit. The folds start once that is near its end."""

    def __init__(self, context: Context, profile: Profile, glore: Glore) -> None:
        self._glore, self._count = glore, fold_count(context)
        self._last: tuple[Floats, Sums] | None = None
        self._near: Floats | None = None
        # The other families have coefficients that no fit can start from.
        if isinstance(glore.problem.family, Glm):
            glore.problem = glore.problem.followed_by(self._follow)
        fits = _from_start(context, profile, glore.design, self._start())
        self._running = Running(_attempt(context, profile, fits))

    def beside(self, fit: Routine[T]) -> Routine[T]:
        return self._running.beside(fit)

    def finish(self) -> Routine[Attempt]:
        return self._running.finish()

    def _follow(self, evaluate: Evaluate) -> Evaluate:
        def watched(beta: Floats) -> Routine[Sums]:
            if self._near is None and distance(self._last, beta) < NEAR:
                self._near = beta
            sums = yield from evaluate(beta)
            self._last = beta, sums
            return sums

        return watched

    def _start(self) -> Routine[Floats]:
        glore = self._glore
        while (near := glore.fitted.beta if glore.fitted else self._near) is None:
            yield []
        whole = glore.problem.context.design.parameters
        start = np.zeros(len(whole))
        start[list(map(whole.index, glore.design.parameters))] = near
        return start


def assess(
    context: Context,
    profile: Profile,
    result: StudyResult,
    first: FirstCounts | None = None,
    early: EarlyFolds | None = None,
    refits: Refits | None = None,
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
    if refits:
        attempt = _attempt(context, profile, refits)
    else:
        attempt = early.finish() if early else _after_fit(context, profile, result)
    found, (summary, warnings) = yield from both(on_its_rows(), attempt)
    return found.model_copy(
        update={
            "cross_validation": summary,
            "warnings": [*found.warnings, *warnings],
            "shared": [*found.shared, SHARED[study.cross_validate]],
        }
    )


def _after_fit(context: Context, profile: Profile, result: StudyResult) -> Routine[Attempt]:
    study, design = context.study, context.design
    if result.selected is not None:
        design = Design(design.formula.with_terms(result.selected), study.variables, study.family)
    design = design.without(result.aliased)

    def start() -> Routine[Floats]:
        yield from ()
        assert context.basis
        return solve(context.basis.to_user, coefficients_of(context, result))

    def penalised(strength: float) -> Routine[Refits]:
        folds, whole = (yield from assign_folds(context)), Problem.whole(context, profile)
        return Refits(folds, (yield from penalised_fold_fits(whole, folds, design, strength)))

    if result.penalty:
        return _attempt(context, profile, penalised(result.penalty.strength))
    repeated = None if result.selected is None else False
    return _attempt(context, profile, _from_start(context, profile, design, start()), repeated)


def _from_start(
    context: Context, profile: Profile, design: Design, start: Routine[Floats]
) -> Routine[Refits]:
    """`start` gives standardised coefficients near the fit's, for the study's whole design."""
    folds, count = (yield from assign_folds(context)), fold_count(context)
    starts = np.tile((yield from start), (count, 1))
    weight = profile.weight * (count - 1) / count if context.study.firth else None
    return Refits(folds, (yield from fold_fits(folds, design, starts, _TOLERANCE, weight)))


def _attempt(
    context: Context, profile: Profile, fits: Refits | Routine[Refits], repeated: bool | None = None
) -> Routine[Attempt]:
    """A fold that cannot be fitted costs the cross-validation, and not the fit."""
    study = context.study
    advice = "use fewer folds" if study.folds == "rows" else "use --cross-validate rows"
    try:
        found = fits if isinstance(fits, Refits) else (yield from fits)
        summary = yield from _cross_validation(context.on(found.view), profile, found, repeated)
        return summary, list(_cautions(study, summary))
    except PolicyError as error:
        cause = str(error)
    except UnscorableError as error:
        cause = f"it {error}{error.detail}"
        advice = "use fewer terms" if study.folds == "rows" else advice
        advice += ", or --firth" * ("separates" in cause and not study.site_model)
    return None, [f"The model was not cross-validated: {cause}; {advice}."]


def _cross_validation(
    context: Context, profile: Profile, fits: Refits, repeated: bool | None
) -> Routine[CrossValidation]:
    study, count = context.study, fold_count(context)
    assert context.basis and study.cross_validate
    if isinstance(fits.betas, Exception):
        raise fits.betas
    predictor = Predictor(fits.betas @ context.basis.to_user.T, fits.folds.deal, context.secret)
    calibrating = calibration(context, profile, predictor)
    if get_family(study.family).binary and profile.rows >= context.rules.min_group:
        grouped, line = yield from both(by_masked_sums(context, profile, predictor), calibrating)
        keys = line.keys() | scores(context, grouped) | {"auc": grouped.outcomes.auc}
    else:
        keys = (yield from calibrating).keys()
    return CrossValidation(
        folds=study.cross_validate, fold_count=count, selection_repeated=repeated, **keys
    )


def _cautions(study: Study, summary: CrossValidation) -> Iterator[str]:
    if study.weighted and summary.folds == "rows":
        yield _WEIGHTED
    if study.chooses_strength:
        yield _AFTER_TUNING
    if summary.selection_repeated is False:
        yield _AFTER_SELECTION
    if (bound := summary.auc_error_bound or 0) > ROUGH_AUC:
        yield f"The held-out AUC may be off by up to {bound:.2g}. Its interval allows for that."
