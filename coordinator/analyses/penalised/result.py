"""A penalised study's fit and its result, which has estimates but no errors, intervals or tests."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import Fitted, Null
from fedlogit.common.studies.penalised import PathPoint, PenaltySummary
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.fitting.glore import SHARED
from fedlogit.coordinator.analyses.fitting.one_baseline import baseline_remarks, pooled_baseline
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.penalised.fits import PenalisedFits, Solution
from fedlogit.coordinator.analyses.penalised.path import (
    FOLD_TOLERANCE,
    TOLERANCE,
    Path,
    cross_validated,
    without_each_fold,
)
from fedlogit.coordinator.analyses.results import Remarks, estimates_only, make_result
from fedlogit.coordinator.analyses.selection.cross_validation import UnscorableError
from fedlogit.coordinator.analyses.selection.folds import Folds, assign_folds
from fedlogit.coordinator.engine.routine import Routine, both, together

_SHARED = {
    "rows": "Masked sums for the penalty's strength: each fold's counts, and the fit's sums at "
    "each strength, over all rows and without each fold.",
    "sites": "Sums for the penalty's strength with one site left out at a time, from which the "
    "coordinator can work out each site's own counts, gradient and information matrix.",
}
#: Of a family's statistics, those that do not count the parameters as if each were free.
_STATISTICS = ("deviance", "null_deviance", "nagelkerke_r2", "measure")


def _all_rows(problem: Problem) -> Routine[tuple[PenalisedFits, Null]]:
    null = yield from problem.null_model()
    return (yield from PenalisedFits.of_all_rows(problem, null.beta)), null


def _submodel(problem: Problem, design: Design) -> Problem:
    names = problem.context.design.names
    return problem if design.names == names else problem.on(list(map(names.index, design.names)))


def penalised_result(problem: Problem, design: Design) -> Routine[StudyResult]:
    """`design` has the study's columns, or some of them."""
    problem = _submodel(problem, design)
    context, study, before = problem.context, problem.context.study, problem.context.exchanges
    context.announce("fitting")

    path, strength = None, study.strength
    if strength is None:
        # A Cox model's folds are stratified by site, so the whole that they are set against is too.
        alike = replace(problem, context=replace(context, within_sites=True))
        (whole, null), folds = yield from both(_all_rows(alike), assign_folds(context))
        path = yield from cross_validated(whole, folds, design)
        strength, found = path.strengths[path.best], path.solutions[path.best]
    if path is None or pooled_baseline(context):
        whole, null = yield from _all_rows(problem)
        found = _converged((yield from whole.each([strength], TOLERANCE**1.5)[0]))

    rows = estimates_only(problem.family, problem.parameters, problem.to_user @ found.beta + 0.0)
    result = make_result(
        study, design, problem.profile, context.notes, context.rules.min_cell,
        method="glore",
        converged=True,
        rounds=context.exchanges - before,
        coefficients=rows,
        covariance=None,
        sites=context.sites,
        shared=[SHARED, *([_SHARED[study.folds]] if path and study.folds else [])],
    )  # fmt: skip
    result = baseline_remarks([(context, found.beta)]).added_to(result)
    keys = _statistics(whole, found, null)
    summary = _summary(whole, strength, found, path, len(result.coefficients))
    return Remarks({**keys, "penalty": summary}, list(_cautions(summary, path))).added_to(result)


def _statistics(whole: PenalisedFits, found: Solution, null: Null) -> dict[str, Any]:
    """Closing sums are not asked for, since they serve standard errors and tests."""
    if null.deviance is None:  # Its residual deviance would need them.
        return {}
    problem, null = whole.model.problem, replace(null, deviance=whole.start.there.deviance)
    deviance = max(found.there.deviance, 0)
    if problem.family.closing_size(len(problem.columns)):
        return {"deviance": deviance, "null_deviance": null.deviance}
    fitted = Fitted(problem.totals, deviance, 0, False, np.empty(0))
    keys = problem.family.statistics(fitted, null).keys
    return {key: keys[key] for key in _STATISTICS if key in keys}


def _converged(found: Solution | None) -> Solution:
    if found is None:
        raise FitError(
            "the penalised fit did not converge. Give a greater `strength`, or leave it out to "
            "have it cross-validated, and look for extreme values"
        )
    return found


def _summary(
    whole: PenalisedFits, strength: float, found: Solution, path: Path | None, coefficients: int
) -> PenaltySummary:
    problem, sds, study = whole.model.problem, whole.model.sds, whole.context.study
    assert study.penalty

    def nonzero(solution: Solution) -> int:
        return int(np.count_nonzero(solution.beta[sds > 0]))

    summary = PenaltySummary(
        kind=study.penalty, strength=strength,
        penalised=int(np.count_nonzero(sds)), nonzero=nonzero(found),
    )  # fmt: skip
    if path is None:
        return summary
    unit, to_user = problem.basis.outcome_scale**2, problem.to_user[:coefficients]
    points = [
        PathPoint(
            strength=at, estimates=(to_user @ solution.beta + 0.0).tolist(),
            nonzero=nonzero(solution), held_out_deviance=mean * unit, std_error=error * unit,
        )
        for at, solution, mean, error in zip(
            path.strengths, path.solutions, path.means.tolist(), path.errors.tolist(), strict=True
        )
    ]  # fmt: skip
    keys = {"folds": study.folds, "fold_count": len(path.weights), "path": points}
    return summary.model_copy(update={**keys, "scales": sds[:coefficients].tolist()})


def _cautions(summary: PenaltySummary, path: Path | None) -> Iterator[str]:
    if not summary.nonzero:
        yield "At this strength the lasso keeps no term, so the model predicts from none of them."
    if path and path.best == len(path.strengths) - 1:
        cause = "at which every fit converged" if path.cut_short else "that was tried"
        yield (
            f"The best strength is the weakest {cause}, so a weaker penalty, or none, may predict "
            "better."
        )


def penalised_fold_fits(
    problem: Problem, folds: Folds, design: Design, strength: float
) -> Routine[Floats]:
    """As `fold_fits` gives them."""
    whole, _ = yield from _all_rows(_submodel(problem, design))
    parts = yield from without_each_fold(whole, folds, design)
    found = yield from together(part.each([strength], FOLD_TOLERANCE / 10)[0] for part in parts)
    if any(each is None for each in found):
        raise UnscorableError("does not converge in a fold")
    betas = np.zeros((len(folds.sizes), len(problem.parameters)))
    places = list(map(problem.parameters.index, design.parameters))
    betas[np.flatnonzero(folds.sizes)[:, None], places] = [each.beta for each in found if each]
    return betas
