"""Poisson regression, for counts and rates, and with robust errors for risk ratios."""

import math
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.newton import TOLERANCE
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.coordinator.analyses.fitting.families import Baseline, Fallback, Likelihood
from fedlogit.coordinator.analyses.fitting.newton import Evaluate, Fit, fit_newton
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine, both

# The deviance of true Poisson counts is at most about 1.15 for each row.
_OVERDISPERSED = 1.5


class Poisson(Likelihood):
    def begin(self, problem: Problem, warm: Routine[Floats]) -> Routine[tuple[Floats, Fallback]]:
        if not problem.starts_warm:
            return np.zeros(len(problem.columns)), None
        start, (null, baseline) = yield from both(warm, self._null_model(problem))
        return start, (null, baseline.null_deviance)

    def maximise(
        self,
        problem: Problem,
        evaluate: Evaluate,
        start: Floats,
        fallback: Fallback = None,
        *,
        tolerance: float = TOLERANCE,
    ) -> Routine[Fit]:
        names = problem.parameter_names(len(start))
        return fit_newton(
            evaluate, start, names, tolerance=tolerance, fallback=fallback, bent=problem.bends
        )

    def _null_model(self, problem: Problem) -> Routine[tuple[Floats, Baseline]]:
        entropy, factorials, exposure = (yield from problem.ask("count_totals", 3)).tolist()
        events, beta = (
            problem.profile.weight * problem.profile.mean[-1],
            np.zeros(len(problem.columns)),
        )
        if problem.intercept:
            beta[0] = math.log(events / max(exposure, 1e-38))
        deviance = 2 * (entropy - events * (1 + beta[0]) + exposure * math.exp(beta[0]))
        return beta, Baseline(max(deviance, 0), 2 * factorials)

    def baseline(self, problem: Problem) -> Routine[Baseline]:
        return (yield from self._null_model(problem))[1]

    def spread(self, problem: Problem, fit: Fit) -> float:
        """Where counts vary more than Poisson's, so do the sites' totals."""
        df = round(problem.profile.weight - fit.parameters)
        ratio = fit.deviance / max(df, 1)
        # The normal approximation spares a large study a long series.
        clear = chi_squared_tail((ratio - 1) ** 2 * df / 2, 1) < 1e-4 if df > 0 else False
        return ratio if ratio > _OVERDISPERSED and clear else 1.0

    def statistics(self, problem: Problem, fit: Fit, baseline: Baseline) -> Remarks:
        keys: dict[str, Any] = {
            "deviance": fit.deviance,
            "null_deviance": baseline.null_deviance,
            "aic": fit.deviance + baseline.saturated + 2 * fit.parameters,
            "measure": "rate ratio",
        }
        risks, warnings = problem.profile.is_binary(-1) and not problem.has_offset, []
        if problem.context.study.sandwich:
            keys["measure"] = "risk ratio" if risks else "rate ratio"
        elif risks:
            warnings.append(
                "The outcome is 0 or 1, so Poisson standard errors are too large. With --robust "
                "the model gives risk ratios."
            )
        elif (ratio := self.spread(problem, fit)) > 1:
            warnings.append(
                f"The deviance is {ratio:.1f} times its degrees of freedom, so the counts vary "
                "more than Poisson's and the standard errors are too small. Use --robust."
            )
        return Remarks(keys, warnings)
