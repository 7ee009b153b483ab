"""Placing the knots of rcs(x, k) at pooled quantiles, before the model itself is asked for."""

import math

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.description.quantiles import (
    SHARED_QUANTILES,
    Search,
    least_rows,
    rank,
)
from fedlogit.coordinator.analyses.description.table import opening_counts, without_model
from fedlogit.coordinator.analyses.description.variables import pooled_moments
from fedlogit.coordinator.engine.routine import Context, Routine, together


def place_knots(context: Context) -> Routine[StudyResult]:
    """The result's formula has the knots."""
    formula = context.study.parsed
    sizes, counted = yield from opening_counts(context)
    n, least = int(sizes.sum()), least_rows(context.rules)
    for factor, own in zip(formula.unplaced, counted, strict=True):
        if own.levels or own.unusual < max(2 * least, 10):
            raise _too_few(factor)
    searches = (_knots(context, i, factor, n, least) for i, factor in enumerate(formula.unplaced))
    knots = dict(zip(formula.unplaced, (yield from together(searches)), strict=True))
    warnings = [
        f"{quoted(factor.name)} has only {len(own)} knots, as the others fall on tied values."
        for factor, own in knots.items()
        if len(own) != factor.knots
    ]
    text = formula.with_knots(knots).text
    return without_model(context, n, formula=text, warnings=warnings, shared=[SHARED_QUANTILES])


def with_knots(study: Study, placed: StudyResult) -> Study:
    following = study.model_copy(update={"formula": placed.formula})
    if study.select is None:
        return following
    names = dict(zip(study.parsed.terms, following.parsed.terms, strict=False))
    force = tuple(names[study.parsed.term(name)].name for name in study.select.force)
    return following.model_copy(update={"select": study.select.model_copy(update={"force": force})})


def _knots(
    context: Context, variable: int, factor: Factor, n: int, least: int
) -> Routine[tuple[float, ...]]:
    """Harrell (2015, table 2.3). With under 100 rows the outer ones are the fifth from each end."""
    assert isinstance(factor.knots, int)
    outer = {3: 0.1, 7: 0.025}.get(factor.knots, 0.05)
    ranks = [rank(p, n) for p in np.linspace(outer, 1 - outer, factor.knots).tolist()]
    if n < 100:
        ranks[0], ranks[-1] = 5, n - 4
    ranks = [min(max(each, least), n + 1 - least) for each in ranks]
    ((mean, sd),) = yield from pooled_moments(
        context, variable, [n], by_class=False, everyone=False
    )
    (values,) = yield from Search(context, variable, mean, sd, [n], least).at([ranks])
    digits = 5 - math.floor(math.log10(max(values) - min(values) or 1))
    if len(knots := sorted({round(value, digits) for value in values})) < 3:
        raise _too_few(factor)
    return tuple(knots)


def _too_few(factor: Factor) -> InputError:
    return InputError(
        f"{quoted(factor.inner[0].name)} has too few different values to place the knots of "
        f"{quoted(factor.name)}; give them, as in rcs(age, c(45, 55, 65)), or use no spline"
    )
