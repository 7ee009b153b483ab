"""The methods that start from the profile and give a model."""

from dataclasses import replace

from fedlogit.common.queries.imputation import imputes
from fedlogit.common.queries.view import View
from fedlogit.common.studies.course import is_plain_logistic
from fedlogit.common.studies.features import FEWER_EXCHANGES
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts, Lookahead
from fedlogit.coordinator.analyses.evaluation.validation import Validation
from fedlogit.coordinator.analyses.extension.extend import extend
from fedlogit.coordinator.analyses.fitting.glore import Glore
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.imputation.impute import MultipleImputation
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.analyses.profile import cells_left_out
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.analyses.selection.forward import ForwardSelection
from fedlogit.coordinator.engine.routine import Context
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Step


def _fit(context: Context, inputs: Inputs) -> Outputs:
    problem, profile = inputs[Problem], inputs[Profile]
    ahead = Lookahead(context, profile)
    if _counts_ahead(context, profile):
        problem = replace(problem, follow=ahead.follow)
    if not (empty := cells_left_out(context, profile)):
        return (yield from Glore(problem).result()), ahead.counts
    result = yield from Glore(problem, context.design.without(empty.aliased)).result()
    return Remarks({"aliased": tuple(empty.aliased)}, [empty.warning]).added_to(
        result
    ), ahead.counts


def _counts_ahead(context: Context, profile: Profile) -> bool:
    study, able = context.study, FEWER_EXCHANGES in context.features
    wanted = study.evaluate and not study.share_predictions and is_plain_logistic(study)
    return able and wanted and profile.rows >= 2 * context.rules.min_group


def _impute(context: Context, inputs: Inputs) -> Outputs:
    """Later steps are about one typical completed data set."""
    method = MultipleImputation(context, inputs[Profile], inputs[Gaps])
    result = yield from method.result()
    return result, View(completed=method.typical)


def _validation(context: Context) -> Validation:
    assert context.study.validation
    return Validation(context, context.study.validation)


def _validate(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from _validation(context).result(inputs[Profile]))]


def _selection(context: Context) -> ForwardSelection:
    assert context.study.select
    return ForwardSelection(context, context.study.select)


def _select(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from _selection(context).result(inputs[Profile]))]


def _extend(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from extend(context, inputs[Profile]))]


FIT = Step(_fit, needs=(Profile, Problem), gives=(StudyResult, FirstCounts))
IMPUTATION = Step(_impute, imputes, needs=(Profile, Gaps), gives=(StudyResult, View))
VALIDATION = Step(
    _validate, lambda study: study.validation,
    needs=(Profile,), gives=(StudyResult,), check=_validation,
)  # fmt: skip
SELECTION = Step(
    _select, lambda study: study.select, needs=(Profile,), gives=(StudyResult,), check=_selection
)
EXTENSION = Step(_extend, lambda study: study.extend, needs=(Profile,), gives=(StudyResult,))
