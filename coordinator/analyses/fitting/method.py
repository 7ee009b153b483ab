"""One routine for every fit. The problem has the rows, the columns and the family.

An estimator says what is maximised: the likelihood, a penalised one, or one with site effects.
To fit several models in the same exchanges, run `fit` for each under `together`.
"""

from dataclasses import dataclass, field, replace

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.fitting import (
    ClosingSums,
)
from fedlogit.common.stats.newton import NEWTON, Solver
from fedlogit.common.studies.results import Coefficient
from fedlogit.coordinator.analyses.fitting.likelihood import maximum
from fedlogit.coordinator.analyses.fitting.newton import Fit
from fedlogit.coordinator.analyses.fitting.one_baseline import at_estimate
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks, parameter_table
from fedlogit.coordinator.engine.routine import Routine, both


class Estimator:
    """Maximum likelihood, unless a subclass says otherwise. A penalty need only set `solver`."""

    solver: Solver = NEWTON

    def fit(self, problem: Problem) -> Routine[Fit]:
        return maximum(problem, self.solver)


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

    def sums(self, problem: Problem, fit: Fit) -> Routine[Floats | None]:
        """What `of` needs from the sites."""
        yield from ()
        return None

    def of(self, problem: Problem, fit: Fit, sums: Floats | None) -> Uncertainty:
        dispersion, df = problem.family.dispersion(problem.fitted(fit))
        return Uncertainty(fit.covariance * dispersion, df)


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    fit: Fit
    #: These two are on the user's scale, and have all the family's parameters.
    beta: Floats
    covariance: Floats
    df: float | None
    remarks: Remarks

    @property
    def rows(self) -> list[Coefficient]:
        """One for each parameter."""
        problem, own = self.problem, self.fit.dfs
        dfs = [self.df] * len(self.beta) if own is None else own.tolist()
        return parameter_table(problem.family, problem.parameters, self.beta, self.covariance, dfs)


def fit(problem: Problem, estimator: Estimator, errors: Errors) -> Routine[Estimate]:
    found = yield from estimator.fit(problem)
    there = replace(problem, context=at_estimate(problem.context, found.beta))
    found, sums = yield from both(_closed(there, found), errors.sums(there, found))
    uncertainty, to_user = errors.of(problem, found, sums), problem.to_user
    covariance = to_user @ uncertainty.covariance @ to_user.T
    return Estimate(
        problem, found, to_user @ found.beta, (covariance + covariance.T) / 2,
        uncertainty.df, found.remarks + uncertainty.remarks,
    )  # fmt: skip


def _closed(problem: Problem, found: Fit) -> Routine[Fit]:
    family = problem.family
    if not family.closing_size(len(problem.columns)):
        return found
    closing = yield from problem.context.ask(ClosingSums(beta=found.beta))
    return replace(found, closing=closing, covariance=family.covariance(closing, found.covariance))


@dataclass(frozen=True)
class Method:
    """How a study fits each of its models."""

    estimator: Estimator
    errors: Errors

    def estimate(self, problem: Problem) -> Routine[Estimate]:
        return fit(problem, self.estimator, self.errors)
