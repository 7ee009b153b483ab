"""What each family does at the coordinator: its plain fit, its null model and its statistics."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.family import Family
from fedlogit.coordinator.diagnosis import separation
from fedlogit.coordinator.fitting.newton import Fit, fit_linear, fit_logistic
from fedlogit.coordinator.fitting.problem import Problem
from fedlogit.coordinator.routine import Routine, ask, both


class Likelihood(ABC):
    @abstractmethod
    def fit(self, problem: Problem) -> Routine[Fit]:
        """By maximum likelihood."""

    @abstractmethod
    def null_deviance(self, problem: Problem) -> Routine[float]:
        """As in R: the null model keeps the offset, and the intercept if there is one."""

    def dispersion(self, problem: Problem, fit: Fit) -> tuple[float, float | None]:
        """The factor on the inverse information, and its degrees of freedom if it is estimated."""
        return 1.0, None

    @abstractmethod
    def statistics(self, problem: Problem, fit: Fit, null_deviance: float) -> dict[str, Any]:
        """Keys of the result."""


class Logistic(Likelihood):
    def fit(self, problem: Problem) -> Routine[Fit]:
        evaluate, names, offset = problem.likelihood, problem.names, problem.has_offset
        if not problem.starts_warm:
            newton = fit_logistic(evaluate, np.zeros(len(names)), names, offset=offset)
            return (yield from both(newton, self.check_cells(problem)))[0]
        start, _ = yield from both(problem.warm_start(), self.check_cells(problem))
        fallback = None if offset else self.null_model(problem)
        return (yield from fit_logistic(evaluate, start, names, offset=offset, fallback=fallback))

    def check_cells(self, problem: Problem) -> Routine[None]:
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

    def null_deviance(self, problem: Problem) -> Routine[float]:
        if not problem.has_offset:
            return self.null_model(problem)[1]
        null = problem.on([0])
        if not problem.intercept:
            return (yield from null.likelihood(np.zeros(1))).deviance
        start = yield from null.warm_start()
        fit = fit_logistic(null.likelihood, start, null.names, tolerance=1e-4, offset=True)
        return (yield from fit).deviance

    def statistics(self, problem: Problem, fit: Fit, null_deviance: float) -> dict[str, Any]:
        aic = fit.deviance + 2 * fit.parameters
        return {"deviance": fit.deviance, "null_deviance": null_deviance, "aic": aic}


class Linear(Likelihood):
    def fit(self, problem: Problem) -> Routine[Fit]:
        return fit_linear(problem.likelihood, self._null_model(problem)[0], problem.names)

    def _null_model(self, problem: Problem) -> tuple[Floats, float]:
        profile, beta = problem.profile, np.zeros(len(problem.columns))
        mean, sd = float(profile.mean[-1]), float(profile.sd[-1])
        scale, centre = problem.basis.outcome_scale, mean * problem.intercept
        beta[0] = centre / scale
        return beta, profile.weight * (math.hypot(sd, mean - centre) / scale) ** 2

    def null_deviance(self, problem: Problem) -> Routine[float]:
        if not problem.has_offset:
            return self._null_model(problem)[1]
        null = problem.on([0])
        if not problem.intercept:
            return (yield from null.likelihood(np.zeros(1))).deviance
        return (yield from self.fit(null)).deviance

    def dispersion(self, problem: Problem, fit: Fit) -> tuple[float, float]:
        weight = problem.profile.weight
        if (df := weight - fit.parameters) < 1:
            raise InputError(f"{fit.parameters} terms need more than {weight:g} rows")
        return fit.deviance / df, df

    def statistics(self, problem: Problem, fit: Fit, null_deviance: float) -> dict[str, Any]:
        weight, unit = problem.profile.weight, problem.basis.outcome_scale**2
        deviance = fit.deviance * unit
        spread = 2 * math.pi * math.e * deviance / weight
        return {
            "deviance": deviance,
            "null_deviance": null_deviance * unit,
            "aic": weight * math.log(spread) + 2 * (fit.parameters + 1) if spread else None,
            "residual_sd": math.sqrt(deviance / (weight - fit.parameters)),
        }


LIKELIHOODS: dict[Family, Likelihood] = {"binomial": Logistic(), "gaussian": Linear()}
