"""The methods that start from the profile and give a model."""

from fedlogit.common.queries.imputation import imputes
from fedlogit.common.queries.view import View
from fedlogit.common.studies.course import repeats_method
from fedlogit.common.studies.features import WORKING_AHEAD
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.assessment.held_out import EarlyFolds
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.lookahead import fit_and_count
from fedlogit.coordinator.analyses.evaluation.validation import Validation
from fedlogit.coordinator.analyses.extension.extend import extend
from fedlogit.coordinator.analyses.fitting.glore import Glore
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.imputation.impute import MultipleImputation
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.analyses.penalised.result import penalised_result
from fedlogit.coordinator.analyses.profile import cells_left_out
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.analyses.selection.forward import ForwardSelection
from fedlogit.coordinator.engine.routine import Context
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Step


def _fit(context: Context, inputs: Inputs) -> Outputs:
    empty = cells_left_out(context, inputs[Profile])
    glore = Glore(inputs[Problem], context.design.without(empty.aliased) if empty else None)
    fitting = fit_and_count(glore)
    folds = None
    study = context.study
    if study.cross_validate and WORKING_AHEAD in context.features and not repeats_method(study):
        folds = EarlyFolds(context, inputs[Profile], glore)
        fitting = folds.beside(fitting)
    result, counts = yield from fitting
    if empty:
        result = Remarks({"aliased": tuple(empty.aliased)}, [empty.warning]).added_to(result)
    return result, counts, folds


def _penalise(context: Context, inputs: Inputs) -> Outputs:
    if not (empty := cells_left_out(context, inputs[Profile])):
        return [(yield from penalised_result(inputs[Problem], context.design))]
    result = yield from penalised_result(inputs[Problem], context.design.without(empty.aliased))
    return [Remarks({"aliased": tuple(empty.aliased)}, [empty.warning]).added_to(result)]


def _impute(context: Context, inputs: Inputs) -> Outputs:
    """Later steps are about one typical completed data set."""
    method = MultipleImputation(context, inputs[Profile], inputs[Gaps])
    result = yield from method.result()
    return result, View(completed=method.typical), method.counts


def _validation(context: Context) -> Validation:
    assert context.study.validation
    return Validation(context, context.study.validation)


def _validate(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from _validation(context).result(inputs[Profile]))]


def _selection(context: Context) -> ForwardSelection:
    assert context.study.select
    return ForwardSelection(context, context.study.select)


def _select(context: Context, inputs: Inputs) -> Outputs:
    selection = _selection(context)
    return (yield from selection.result(inputs[Profile])), selection.counts


def _extend(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from extend(context, inputs[Profile]))]


FIT = Step(_fit, needs=(Profile, Problem), gives=(StudyResult, FirstCounts, EarlyFolds))
PENALISED = Step(
    _penalise, lambda study: study.penalty, needs=(Profile, Problem), gives=(StudyResult,)
)
IMPUTATION = Step(_impute, imputes, needs=(Profile, Gaps), gives=(StudyResult, View, FirstCounts))
VALIDATION = Step(
    _validate, lambda study: study.validation,
    needs=(Profile,), gives=(StudyResult,), check=_validation,
)  # fmt: skip
SELECTION = Step(
    _select, lambda study: study.select,
    needs=(Profile,), gives=(StudyResult, FirstCounts), check=_selection,
)  # fmt: skip
EXTENSION = Step(_extend, lambda study: study.extend, needs=(Profile,), gives=(StudyResult,))
