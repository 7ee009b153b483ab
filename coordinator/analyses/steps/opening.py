"""The steps before a model: the pooled profile, and the survey of a study that imputes."""

from fedlogit.common.queries.evaluation import DealSecret
from fedlogit.common.queries.imputation import imputes
from fedlogit.common.queries.view import View
from fedlogit.common.studies.course import evaluates
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.fitting.cox_checks import Levels
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.imputation.shapes import for_checks, with_shapes
from fedlogit.coordinator.analyses.imputation.survey import Gaps, survey
from fedlogit.coordinator.analyses.profile import opening
from fedlogit.coordinator.analyses.survival.intervals import put_on_grid
from fedlogit.coordinator.engine.routine import Context
from fedlogit.coordinator.engine.steps import Inputs, Outputs, Step


def _survey(context: Context, inputs: Inputs) -> Outputs:
    """The profile and the checks of the sites are then of one roughly completed data set."""
    gaps = yield from survey(context)
    return gaps, View(completed=for_checks(context, gaps).rough)


def _profile(context: Context, inputs: Inputs) -> Outputs:
    problem = yield from opening(context)
    if not context.study.effect:  # which finds its grid while it fits the propensity model
        yield from put_on_grid(context, Levels.of(problem))
    return problem.profile, problem


def _secret(context: Context, inputs: Inputs) -> Outputs:
    """A guarded evaluation cuts its predictions on a scale that only the sites know."""
    if context.guarded:
        context.state.secret = yield from context.ask(DealSecret())
    return ()


def _shapes(context: Context, inputs: Inputs) -> Outputs:
    return [(yield from with_shapes(context.without_view(), inputs[Gaps]))]


SURVEY = Step(_survey, imputes, gives=(Gaps, View))
PROFILE = Step(_profile, needs=(View,), gives=(Profile, Problem))
SECRET = Step(_secret, evaluates, gives=())
SHAPES = Step(_shapes, imputes, needs=(Gaps,), gives=(Gaps,))
