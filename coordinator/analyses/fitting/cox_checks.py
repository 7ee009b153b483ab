"""Checks of a Cox model: that its estimate is finite, and that its hazards are proportional."""

import math
from collections.abc import Sequence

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


def check_levels(problem: Problem) -> Routine[None]:
    """Newton's method would need some 25 exchanges to find that a level has no events."""
    design, profile = problem.context.design, problem.profile
    binary = [j for j in problem.columns[1:] if profile.is_binary(j)]
    terms = {
        term.name: columns
        for term in design.formula.terms
        if len(term.factors) == 1 and set(columns := design.term_columns[term.name]) <= set(binary)
    }
    if not binary:
        return
    found = yield from problem.context.ask(AnyEvents(ones=binary, zeros=list(terms.values())))
    names = [*(design.names[j] for j in binary), *terms]
    places = [f"where {quoted(design.names[j])} is 1" for j in binary]
    places += (f"in the reference level of {quoted(name)}" for name in terms)
    if empty := [i for i, any_event in enumerate(found) if not any_event]:
        error = SeparationError(
            f"no events {' or '.join(places[i] for i in empty)}, so a hazard ratio is 0 or "
            "infinite. Merge levels, drop the term, or use a penalty"
        )
        error.terms = tuple(names[i] for i in empty)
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
