"""GLORE (Wu et al. 2012): Newton rounds on the sites' sums give the fit to the pooled rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from fedlogit.common.errors import FitError, InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import get_family
from fedlogit.common.models.glm import Glm
from fedlogit.common.studies.results import Iteration, StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.diagnosis import without_firth
from fedlogit.coordinator.analyses.fitting import site_checks
from fedlogit.coordinator.analyses.fitting.cox_checks import hazard_tests
from fedlogit.coordinator.analyses.fitting.crude import crude
from fedlogit.coordinator.analyses.fitting.firth import FirthPenalty
from fedlogit.coordinator.analyses.fitting.fixed_sites import FixedSites
from fedlogit.coordinator.analyses.fitting.likelihood import baseline
from fedlogit.coordinator.analyses.fitting.method import Errors, Estimator, Method
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.one_baseline import baseline_remarks
from fedlogit.coordinator.analyses.fitting.periods import by_period
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.fitting.random_groups import RandomGroups
from fedlogit.coordinator.analyses.fitting.random_sites import RandomSites
from fedlogit.coordinator.analyses.fitting.reml import Reml
from fedlogit.coordinator.analyses.fitting.sandwich import Clustered, Robust
from fedlogit.coordinator.analyses.results import Remarks, make_result
from fedlogit.coordinator.engine.routine import Routine, both, together

SHARED = "Masked sums in each round: the deviance, its gradient and the information matrix."

_SITE_MODELS = {None: Estimator(), "fixed": FixedSites(), "random": RandomSites()}


def method_of(study: Study) -> Method:
    """The one place where a study's options become objects."""
    estimator = FirthPenalty() if study.firth else _SITE_MODELS[study.site_model]
    if study.random_intercept and get_family(study.family).linear:
        estimator = Reml()
    elif study.group:
        estimator = RandomGroups()
    errors = Clustered(study.cluster) if study.cluster else Robust() if study.robust else Errors()
    return Method(estimator, errors)


@contextmanager
def fitting_advice(study: Study) -> Iterator[None]:
    """An error suggests Firth's penalty only if the study could take it."""
    try:
        yield
    except FitError as error:
        if not get_family(study.family).binary or study.site_model or study.group or study.sandwich:
            error.args = (without_firth(str(error)),)
        raise
    except InputError as error:
        if study.parsed.by_site and str(error).startswith("aliased"):
            error.args = (f"{error}. With strata(site), a term must vary within some site",)
        raise


class Glore:
    """A fit of the study's model, or of `design`, whose columns are some of the study's."""

    def __init__(self, problem: Problem, design: Design | None = None) -> None:
        context = problem.context
        self.design, self.problem = design or context.design, problem
        if design is not None:
            position = {name: j for j, name in enumerate(context.design.names)}
            self.problem = self.problem.on([position[name] for name in design.names])
        self.method = method_of(context.study)
        #: The fit behind the result, once there is one.
        self.fitted: Fit | None = None

    def result(self) -> Routine[StudyResult]:
        with fitting_advice(self.problem.context.study):
            return (yield from self._result())

    def _result(self) -> Routine[StudyResult]:
        problem, method = self.problem, self.method
        context, profile = problem.context, problem.profile
        context.announce("fitting")
        before = context.exchanges
        fits = both(self._with_heterogeneity().estimate(problem), self._beside())
        both_models = both(fits, baseline(problem))
        # The errors come first, as a fit may be done after the same exchange.
        _, ((found, beside), null) = yield from both(method.errors.prepare(problem), both_models)
        self.fitted = fit = found.fit
        result = make_result(
            context.study, self.design, profile, context.notes, context.rules.min_cell,
            method="glore",
            converged=True,
            rounds=context.exchanges - before,
            coefficients=found.rows,
            covariance=found.covariance.tolist(),
            sites=context.sites,
            shared=[SHARED],
            df_residual=profile.weight - fit.parameters,
            iterations=self._iterations(fit),
        )  # fmt: skip
        statistics = Remarks(*problem.family.statistics(problem.fitted(fit), null))
        statistics += hazard_tests(self.design, [fit.closing])
        statistics += baseline_remarks([(context, fit.beta)])
        return sum(beside, statistics + found.remarks).added_to(result)

    def _beside(self) -> Routine[list[Remarks]]:
        """Further fits, in the same exchanges."""
        study = self.problem.context.study
        fits = [crude(self.method, self.problem, self.design)] if study.crude else []
        return together(fits + ([by_period(self.method, self.problem)] if study.periods else []))

    def _with_heterogeneity(self) -> Method:
        """The test takes the rows as independent, and the sites as alike."""
        context, method = self.problem.context, self.method
        study, able = context.study, site_checks.FEATURE in context.features
        able = able and isinstance(self.problem.family, Glm)
        if not able or len(context.sites) < 2 or study.site_model or study.ids or study.extend:
            return method
        return replace(method, estimator=site_checks.WithHeterogeneity(method.estimator))

    def _iterations(self, fit: Fit) -> list[Iteration]:
        to_user = self.problem.to_user
        return [
            Iteration(
                round=self.problem.asks_for_start + number,
                deviance=point.sums.deviance,
                decrement=point.decrement,
                estimates=(to_user @ point.beta).tolist(),
            )
            for number, point in fit.path
        ]
