"""GLORE (Wu et al. 2012): Newton rounds on the sites' sums give the fit to the pooled rows."""

from fedlogit.common.formulas.design import Design
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import Iteration, StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.fitting.families import LIKELIHOODS
from fedlogit.coordinator.fitting.firth import FirthPenalty
from fedlogit.coordinator.fitting.method import Errors, Estimator, Method
from fedlogit.coordinator.fitting.newton import Fit
from fedlogit.coordinator.fitting.problem import Problem
from fedlogit.coordinator.results import make_result
from fedlogit.coordinator.routine import Context, Routine, both

SHARED = "Masked sums in each round: the deviance, its gradient and the information matrix."


def method_of(study: Study) -> Method:
    """The one place where a study's options become objects."""
    return Method(
        LIKELIHOODS[study.family], FirthPenalty() if study.firth else Estimator(), Errors()
    )


class Glore:
    """A fit of the study's model, or of `design`, whose columns are some of the study's."""

    def __init__(self, context: Context, profile: Profile, design: Design | None = None) -> None:
        self.design = design or context.design
        self.problem = Problem.whole(context, profile)
        if design is not None:
            position = {name: j for j, name in enumerate(context.design.names)}
            self.problem = self.problem.on([position[name] for name in design.names])
        self.method = method_of(context.study)
        #: The fit behind the result, once there is one.
        self.fitted: Fit | None = None

    def result(self) -> Routine[StudyResult]:
        problem, family = self.problem, self.method.family
        context, profile = problem.context, problem.profile
        context.stage, before = "fitting", context.exchanges
        found, null = yield from both(self.method.estimate(problem), family.null_deviance(problem))
        self.fitted = fit = found.fit
        result = make_result(
            context.study, self.design, profile, context.notes, context.rules.min_cell,
            method="glore",
            converged=True,
            rounds=context.exchanges - before,
            coefficients=found.coefficients,
            covariance=found.covariance.tolist(),
            sites=context.sites,
            shared=[SHARED],
            df_residual=profile.weight - fit.parameters,
            iterations=self._iterations(fit),
            **family.statistics(problem, fit, null),
        )  # fmt: skip
        return found.remarks.added_to(result)

    def _iterations(self, fit: Fit) -> list[Iteration]:
        to_user = self.problem.basis.to_user
        return [
            Iteration(
                round=self.problem.starts_warm + number,
                deviance=point.sums.deviance,
                decrement=point.decrement,
                estimates=(to_user @ point.beta).tolist(),
            )
            for number, point in fit.path
        ]
