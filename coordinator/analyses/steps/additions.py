"""The steps that add to a model's result. One that needs only the profile runs beside the fit."""

from functools import partial

from fedlogit.common.studies.course import repeats_method
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.assessment.held_out import EarlyFolds, assess
from fedlogit.coordinator.analyses.assessment.refits import Refits, refits
from fedlogit.coordinator.analyses.comparisons.contrasts import weights_of, with_contrasts
from fedlogit.coordinator.analyses.comparisons.subgroups import subgroup_section
from fedlogit.coordinator.analyses.description.flow import flow_section
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.fitting.site_checks import consistency_section
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.analyses.selection.folds import check_folds
from fedlogit.coordinator.engine.routine import Context
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Section, Step


def _consistency(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from consistency_section(context, inputs[Profile]))]


def _flow(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from flow_section(context, inputs[Profile]))]


def _subgroups(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from subgroup_section(context, inputs[Profile]))]


def _contrasts(context: Context, inputs: Inputs) -> Outputs:
    yield from ()
    return [Section(partial(with_contrasts, context.study.contrasts))]


def _check_contrasts(context: Context) -> None:
    names = [each.label for each in context.design.parameters if each.kind == "coefficient"]
    for text in context.study.contrasts.values():
        weights_of(text, names)


def _refits(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from refits(context, inputs[Profile], inputs.get(Gaps)))]


def _assess(context: Context, inputs: Inputs) -> Outputs:
    profile, result, counts = inputs[Profile], inputs[StudyResult], inputs.get(FirstCounts)
    early, refitted = inputs.get(EarlyFolds), inputs.get(Refits)
    return [(yield from assess(context, profile, result, counts, early, refitted))]


CONSISTENCY = Step(_consistency, needs=(Profile,))
FLOW = Step(_flow, needs=(Profile,))
SUBGROUPS = Step(_subgroups, lambda study: study.subgroups, needs=(Profile,))
CONTRASTS = Step(
    _contrasts, lambda study: study.contrasts, needs=(Profile,), check=_check_contrasts
)
REFITS = Step(_refits, repeats_method, needs=(Profile, Gaps), gives=(Refits,))
#: The evaluation and the cross-validation. A validation is already an evaluation.
ASSESSMENT = Step(
    _assess, lambda study: not (study.validation or study.effect),
    needs=(Profile, StudyResult, FirstCounts, EarlyFolds, Refits),
    gives=(StudyResult,), check=check_folds,
)  # fmt: skip
