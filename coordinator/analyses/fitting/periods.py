"""Hazard ratios by period: the model fitted to each stretch of follow-up by itself.

That is the model in which every coefficient changes at the cuts, as with R's `survSplit`.
"""

import math
from dataclasses import replace
from itertools import pairwise

from fedlogit.common.errors import FitError, InputError
from fedlogit.common.queries.view import View
from fedlogit.common.studies.results import Coefficient, Period
from fedlogit.coordinator.analyses.fitting.method import Estimate, Method
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine, together

_SHARED = "For the hazard ratios by period: the same sums over each period of follow-up."


def _spans(problem: Problem) -> list[tuple[float, float]]:
    cuts = problem.context.study.periods
    return list(pairwise([0.0, *cuts, math.inf])) if cuts else []


def period_fits(method: Method, problem: Problem) -> Routine[list[Estimate]]:
    """They share their exchanges."""

    def within(span: tuple[float, float]) -> Routine[Estimate]:
        context = problem.context.on(View(period=span))
        own = replace(problem, context=context, start=None, follow=None, on_round=None)
        try:
            return (yield from method.estimate(own))
        except (FitError, InputError) as error:
            error.args = (f"in the period after {span[0]:g}: {error}",)
            raise

    return together(map(within, _spans(problem)))


def period_table(problem: Problem, tables: list[list[Coefficient]]) -> Remarks:
    periods = [
        Period(start=start, stop=stop if stop < math.inf else None, coefficients=rows)
        for (start, stop), rows in zip(_spans(problem), tables, strict=True)
    ]
    return Remarks({"periods": periods}, shared=[_SHARED])


def by_period(method: Method, problem: Problem) -> Routine[Remarks]:
    fits = yield from period_fits(method, problem)
    return period_table(problem, [fit.rows for fit in fits])
