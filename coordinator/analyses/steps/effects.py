"""The step that estimates a treatment's effect."""

from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.effects.effect import TreatmentEffect
from fedlogit.coordinator.analyses.effects.propensity import check_treatment
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.engine.routine import Context
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Step


def _effect(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from TreatmentEffect(context, inputs[Profile], inputs.get(Gaps)).result())]


EFFECT = Step(
    _effect, lambda study: study.effect,
    needs=(Profile, Gaps), gives=(StudyResult,), check=check_treatment,
)  # fmt: skip
