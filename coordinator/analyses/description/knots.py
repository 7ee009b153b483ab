"""Placing the knots of rcs(x, k) at pooled quantiles, before the model itself is asked for."""

import math

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.studies.features import KNOTS_BESIDE_TIES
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

_TIED = 0.05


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
    shares = _shares(outer, factor.knots)
    ranks = [rank(p, n) for p in shares]
    if n < 100:
        ranks[0], ranks[-1] = 5, n - 4
    ((mean, sd),) = yield from pooled_moments(
        context, variable, [n], by_class=False, everyone=False
    )
    search = Search(context, variable, mean, sd, [n], 1 if context.exact else least)

    def at(ranks: list[float]) -> Routine[tuple[float, ...]]:
        (values,) = yield from search.at([[min(max(r, least), n + 1 - least) for r in ranks]])
        digits = 5 - math.floor(math.log10(max(values) - min(values) or 1))
        return tuple(sorted({round(value, digits) for value in values}))

    knots = yield from at(ranks)
    # Version 0.2.0 went on with three knots or more, and so must a study that it began.
    if len(knots) < (factor.knots if KNOTS_BESIDE_TIES in context.features else 3) and sd:
        beside = yield from _beside_ties(search, shares, n, least)
        knots = max(knots, (yield from at(beside)) if beside else (), key=len)
    if len(knots) < 3:
        knots = yield from at([rank(p, n) for p in _shares(outer, 2 * factor.knots)])
        places = np.linspace(0, len(knots) - 1, min(len(knots), factor.knots)).round()
        knots = tuple(knots[int(place)] for place in places)
    if len(knots) < 3:
        raise _too_few(factor)
    return knots


def _shares(outer: float, count: int) -> list[float]:
    return [float(share) for share in np.linspace(outer, 1 - outer, count)]


def _beside_ties(search: Search, shares: list[float], n: int, least: int) -> Routine[list[float]]:
    """The knots' ranks as R's rms has them, where 5% of the rows share the lowest or highest value.

    The next value is then a knot, and the others are quantiles of the rows beyond it.
    """
    edge = max(math.ceil(_TIED * n), least, 2)
    yield from search.at([[edge, n + 1 - edge]])
    low, high = search.ties(edge), search.ties(n + 1 - edge)
    first = [low.stop] if low.start == 1 else []
    last = [high.start - 1] if high.stop > n else []
    if low == high or not (first or last):
        return []
    yield from search.at([first + last])
    before = search.ties(first[0]).stop - 1 if first else 0
    rows = (search.ties(last[0]).start - 1 if last else n) - before
    if rows < 5:
        return []
    count, outer = len(shares) - len(first + last), shares[0]
    inner = [0.5, 1 - outer][:count] if count < 3 else _shares(outer, count)
    ranks = [rank(p, rows) for p in inner]
    if rows < 100 and count > 1:
        ranks[0], ranks[-1] = ranks[0] if first else 5, ranks[-1] if last else rows - 4
    return [*first, *(before + each for each in ranks), *last]


def _too_few(factor: Factor) -> InputError:
    return InputError(
        f"{quoted(factor.inner[0].name)} has too few different values to place the knots of "
        f"{quoted(factor.name)}; give them, as in rcs(age, c(45, 55, 65)), or use no spline"
    )
