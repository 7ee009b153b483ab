"""A synchronous study from start to end, as a list of steps."""

from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.columns_as_read import with_columns_as_read
from fedlogit.coordinator.analyses.steps import (
    additions,
    effects,
    models,
    opening,
    standalone,
    survival,
)
from fedlogit.coordinator.engine.routine import Context, Routine
from fedlogit.coordinator.engine.steps import Step, run_steps

#: What a method that needs the profile is preceded by.
OPENING = [opening.SURVEY, opening.PROFILE, opening.SECRET, opening.SHAPES, survival.FINGERPRINT]
#: Each gives a study's result. A study takes the first that applies to it.
METHODS = [
    standalone.PRIVATE_TABLE,
    standalone.PRIVATE_FIT,
    standalone.TABLE,
    standalone.KNOTS,
    survival.CURVES,
    effects.EFFECT,
    models.IMPUTATION,
    models.VALIDATION,
    models.SELECTION,
    models.EXTENSION,
    models.PENALISED,
    models.FIT,
]
#: Each adds to the result of a method that needs the profile. A study takes all that apply.
ADDITIONS = [
    additions.CONSISTENCY,
    additions.FLOW,
    survival.TIME_UNIT,
    additions.SUBGROUPS,
    additions.CONTRASTS,
    additions.REFITS,
    additions.ASSESSMENT,
]


def steps_of(study: Study) -> list[Step]:
    method = next(step for step in METHODS if step.when(study))
    if Profile not in method.needs:
        return [method]
    return [step for step in (*OPENING, method, *ADDITIONS) if step.when(study)]


def analyse(context: Context) -> Routine[StudyResult]:
    return with_columns_as_read(context, run_steps(context, steps_of(context.study)))
