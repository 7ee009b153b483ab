"""Checks of a Cox model: that its estimate is finite, and that its hazards are proportional."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import SeparationError
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import ChiSquared
from fedlogit.common.models.cox import trend_statistic
from fedlogit.common.queries.cox import AnyEvents
from fedlogit.common.stats import rubin
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.studies.results import TermTest
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine


@dataclass(frozen=True)
class Levels:
    """A model's 0/1 columns, and then the reference level of each term that has only such."""

    ones: list[int]
    zeros: list[list[int]]
    terms: list[str]
    #: Each completes "the events ...".
    places: list[str]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        design = problem.context.design
        ones = [j for j in problem.columns[1:] if problem.profile.is_binary(j)]
        alone = (term.name for term in design.formula.terms if len(term.factors) == 1)
        whole = [name for name in alone if set(design.term_columns[name]) <= set(ones)]
        names = [design.names[j] for j in ones]
        places = [f"where {quoted(name)} is 1" for name in names]
        places += (f"in the reference level of {quoted(name)}" for name in whole)
        return cls(ones, [design.term_columns[name] for name in whole], names + whole, places)


def check_levels(problem: Problem) -> Routine[None]:
    """Newton's method would need some 25 exchanges to find that a level has no events."""
    if not (levels := Levels.of(problem)).ones:
        return
    found = yield from problem.context.ask(AnyEvents(ones=levels.ones, zeros=levels.zeros))
    if empty := [i for i, any_event in enumerate(found) if not any_event]:
        error = SeparationError(
            f"no events {' or '.join(levels.places[i] for i in empty)}, so a hazard ratio is 0 or "
            "infinite. Merge levels, drop the term, or use a penalty"
        )
        error.terms = tuple(levels.terms[i] for i in empty)
        raise error


def hazard_tests(design: Design, closings: Sequence[Floats]) -> Remarks:
    """From the closing sums of one fit, or of one for each completed data set."""
    size = len(design.parameters)
    if not (design.family.several_columns and size):
        return Remarks()

    def test(places: Sequence[int]) -> ChiSquared | None:
        found, df = (
            np.array([trend_statistic(each, size, places) for each in closings]),
            len(places),
        )
        if math.isnan(statistic := float(found.mean())):
            return None
        p_value = chi_squared_tail(statistic, df)
        if len(found) > 1:
            statistic, p_value = rubin.pool_chi_squared(found, df)
        return ChiSquared(statistic=statistic, df=df, p_value=p_value)

    each = ((term, test(design.places(at))) for term, at in design.term_columns.items() if at)
    tests = [TermTest(term=term, **dict(own)) for term, own in each if own]
    return Remarks(
        {"proportional_hazards": tests, "proportional_hazards_global": test(range(size))}
    )
