"""One routine for every fit. A family, an estimator and a kind of error are handed to it.

An estimator says what is maximised: the likelihood, a penalised one, or one with site effects.
To fit several models in the same exchanges, run `Method.estimate` for each under `together`.
"""

from dataclasses import dataclass, field

from fedlogit.common.base.schema import Floats
from fedlogit.common.studies.results import Coefficient
from fedlogit.coordinator.analyses.fitting.families import Likelihood
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks, coefficient_table
from fedlogit.coordinator.engine.routine import Routine


class Estimator:
    """Maximum likelihood, unless a subclass says otherwise."""

    def fit(self, problem: Problem, family: Likelihood) -> Routine[Fit]:
        return family.fit(problem)


@dataclass(frozen=True)
class Uncertainty:
    #: On the standardised scale.
    covariance: Floats
    #: For t tests. None for z tests.
    df: float | None
    remarks: Remarks = field(default_factory=Remarks)


class Errors:
    """From the model's own information, unless a subclass says otherwise."""

    def prepare(self, problem: Problem) -> Routine[None]:
        """Run once for a study, beside the first exchange of its fits."""
        yield from ()

    def of(self, problem: Problem, family: Likelihood, fit: Fit) -> Routine[Uncertainty]:
        yield from ()
        dispersion, df = family.dispersion(problem, fit)
        return Uncertainty(fit.covariance * dispersion, df)


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    fit: Fit
    #: These two are on the user's scale.
    beta: Floats
    covariance: Floats
    df: float | None
    remarks: Remarks

    @property
    def coefficients(self) -> list[Coefficient]:
        names, family = self.problem.names, self.problem.context.study.family
        return coefficient_table(names, self.beta, self.covariance, family, self.df)


@dataclass(frozen=True)
class Method:
    family: Likelihood
    estimator: Estimator
    errors: Errors

    def estimate(self, problem: Problem) -> Routine[Estimate]:
        fit = yield from self.estimator.fit(problem, self.family)
        errors = yield from self.errors.of(problem, self.family, fit)
        beta, covariance = problem.basis.on_user_scale(fit.beta, errors.covariance)
        return Estimate(problem, fit, beta, covariance, errors.df, fit.remarks + errors.remarks)
