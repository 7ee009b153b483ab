"""What each family does at the coordinator: its plain fit, its null model and its statistics."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.stats.newton import TOLERANCE
from fedlogit.coordinator.analyses.diagnosis import separation
from fedlogit.coordinator.analyses.fitting.newton import Evaluate, Fit, fit_linear, fit_logistic
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine, ask, both

#: A safe start, with its deviance.
Fallback = tuple[Floats, float] | None


@dataclass(frozen=True)
class Baseline:
    """What a fit's statistics are measured from."""

    #: As in R: the null model keeps the offset, and the intercept if there is one.
    null_deviance: float
    #: Minus twice the log-likelihood of a model that fits every row.
    saturated: float = 0.0


class Likelihood(ABC):
    #: The longest step that an intercept may take unchecked.
    longest_step = 2.0
    #: A site whose total residual has less variance than this is too small to be called odd.
    damping = 2.0
    #: Otherwise the first round's information is the result's.
    iterates = True

    def fit(self, problem: Problem) -> Routine[Fit]:
        """By maximum likelihood."""
        start, fallback = yield from self.begin(problem, problem.warm_start())
        evaluate = problem.thrifty_likelihood if self.iterates else problem.likelihood
        return (yield from self.maximise(problem, evaluate, start, fallback))

    @abstractmethod
    def begin(self, problem: Problem, warm: Routine[Floats]) -> Routine[tuple[Floats, Fallback]]:
        """A start, from `warm` if that helps, and a safe one with its deviance."""

    @abstractmethod
    def maximise(
        self,
        problem: Problem,
        evaluate: Evaluate,
        start: Floats,
        fallback: Fallback = None,
        *,
        tolerance: float = TOLERANCE,
    ) -> Routine[Fit]: ...

    @abstractmethod
    def baseline(self, problem: Problem) -> Routine[Baseline]: ...

    def dispersion(self, problem: Problem, fit: Fit) -> tuple[float, float | None]:
        """The factor on the inverse information, and its degrees of freedom if it is estimated."""
        return 1.0, None

    def spread(self, problem: Problem, fit: Fit) -> float:
        """How much more the residuals vary than the information says."""
        return self.dispersion(problem, fit)[0]

    @abstractmethod
    def statistics(self, problem: Problem, fit: Fit, baseline: Baseline) -> Remarks: ...


class Logistic(Likelihood):
    def fit(self, problem: Problem) -> Routine[Fit]:
        if problem.asks_for_start:
            return (yield from super().fit(problem))
        return (yield from both(super().fit(problem), self._check_cells(problem)))[0]

    def begin(self, problem: Problem, warm: Routine[Floats]) -> Routine[tuple[Floats, Fallback]]:
        if not problem.starts_warm:
            return np.zeros(len(problem.columns)), None
        if (start := problem.start) is None:
            start, _ = yield from both(warm, self._check_cells(problem))
        return start, None if problem.has_offset else self.null_model(problem)

    def maximise(
        self,
        problem: Problem,
        evaluate: Evaluate,
        start: Floats,
        fallback: Fallback = None,
        *,
        tolerance: float = TOLERANCE,
    ) -> Routine[Fit]:
        names, offset = problem.parameter_names(len(start)), problem.has_offset
        return fit_logistic(
            evaluate,
            start,
            names,
            tolerance=tolerance,
            offset=offset,
            fallback=fallback,
            bent=problem.bends,
        )

    def _check_cells(self, problem: Problem) -> Routine[None]:
        """An empty cell is the usual separation, and Newton would need 25 rounds to show it."""
        profile, intercept = problem.profile, problem.intercept
        binary = [j for j in problem.columns[intercept:] if profile.is_binary(j)]
        if not binary:
            return
        exposed = yield from ask("exposed_events", len(binary), columns=binary)
        separating = [
            problem.context.design.names[j]
            for j, events in zip(binary, exposed, strict=True)
            if events in (0, profile.ones[j])
            or (intercept and profile.ones[-1] - events in (0, profile.zeros[j]))
        ]
        if separating:
            raise separation(separating)

    def null_model(self, problem: Problem) -> tuple[Floats, float]:
        """The intercept-only model and its deviance, leaving any offset aside."""
        profile, beta = problem.profile, np.zeros(len(problem.columns))
        mean = float(profile.mean[-1])
        rate = mean if problem.intercept else 0.5
        beta[0] = math.log(rate / (1 - rate))
        return beta, -2 * profile.weight * (mean * math.log(rate) + (1 - mean) * math.log1p(-rate))

    def baseline(self, problem: Problem) -> Routine[Baseline]:
        if not problem.has_offset:
            return Baseline(self.null_model(problem)[1])
        null = problem.on([0])
        if not problem.intercept:
            return Baseline((yield from null.likelihood(np.zeros(1))).deviance)
        start = yield from null.warm_start()
        fit = fit_logistic(null.likelihood, start, null.names, tolerance=1e-4, offset=True)
        return Baseline((yield from fit).deviance)

    def statistics(self, problem: Problem, fit: Fit, baseline: Baseline) -> Remarks:
        null, weight = baseline.null_deviance, problem.profile.weight
        explained = math.expm1((fit.deviance - null) / weight)
        keys = {
            "deviance": fit.deviance,
            "null_deviance": null,
            "aic": fit.deviance + 2 * fit.parameters,
            "nagelkerke_r2": explained / math.expm1(-null / weight) if null else None,
        }
        return Remarks(keys)


class Linear(Likelihood):
    longest_step = math.inf
    damping = 30.0
    iterates = False

    def begin(self, problem: Problem, warm: Routine[Floats]) -> Routine[tuple[Floats, Fallback]]:
        yield from ()
        return self._null_model(problem)[0], None

    def maximise(
        self,
        problem: Problem,
        evaluate: Evaluate,
        start: Floats,
        fallback: Fallback = None,
        *,
        tolerance: float = TOLERANCE,
    ) -> Routine[Fit]:
        return fit_linear(evaluate, start, problem.names)

    def _null_model(self, problem: Problem) -> tuple[Floats, float]:
        profile, beta = problem.profile, np.zeros(len(problem.columns))
        mean, sd = float(profile.mean[-1]), float(profile.sd[-1])
        scale, centre = problem.basis.outcome_scale, mean * problem.intercept
        beta[0] = centre / scale
        return beta, profile.weight * (math.hypot(sd, mean - centre) / scale) ** 2

    def baseline(self, problem: Problem) -> Routine[Baseline]:
        if not problem.has_offset:
            return Baseline(self._null_model(problem)[1])
        null = problem.on([0])
        if not problem.intercept:
            return Baseline((yield from null.likelihood(np.zeros(1))).deviance)
        return Baseline((yield from self.fit(null)).deviance)

    def dispersion(self, problem: Problem, fit: Fit) -> tuple[float, float]:
        weight = problem.profile.weight
        if (df := weight - fit.parameters) < 1:
            raise InputError(f"{fit.parameters} terms need more than {weight:g} rows")
        return fit.deviance / df, df

    def statistics(self, problem: Problem, fit: Fit, baseline: Baseline) -> Remarks:
        weight, unit = problem.profile.weight, problem.basis.outcome_scale**2
        deviance = fit.deviance * unit
        spread = 2 * math.pi * math.e * deviance / weight
        keys = {
            "deviance": deviance,
            "null_deviance": baseline.null_deviance * unit,
            "aic": weight * math.log(spread) + 2 * (fit.parameters + 1) if spread else None,
            "residual_sd": math.sqrt(deviance / (weight - fit.parameters)),
        }
        warning = (
            "The outcome is 0 or 1, and this is a linear model of it. For odds ratios use the "
            "binomial family; for risk differences add --robust, or the errors are wrong."
        )
        unwise = problem.profile.is_binary(-1) and not problem.context.study.sandwich
        return Remarks(keys, [warning] * unwise)
