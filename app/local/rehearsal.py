"""Rows made up from a plan's dictionary, on which it can be rehearsed before anyone approves it.

The columns are independent of each other, so the estimates mean nothing. What a rehearsal shows is
that each analysis runs, and what its output will look like.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.steps import COMPARISONS, Bands, Text
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.studies.cohort import categorical, grouping_columns
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study

_SITES, _ROWS = 4, 400
_ROWS_IN_A_GROUP = 4
_MISSING_SHARE = 0.1


@dataclass
class _Column:
    """All that the plan says or implies about one column."""

    variable: Variable = field(default_factory=Variable)
    uses: set[str] = field(default_factory=set)
    #: The numbers and the words that it is tested to equal, and the numbers that it is cut at.
    codes: set[float] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    cuts: set[float] = field(default_factory=set)


def simulated_sites(plan: AnalysisPlan) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """Each site's rows, and warnings of what the dictionary should have said."""
    columns: dict[str, _Column] = defaultdict(_Column)
    for study in plan.analyses.values():
        _note_uses(study, columns)
        _note_constants(study, columns)
    named = dict.fromkeys(site for study in plan.analyses.values() for site in study.sites or ())
    others = [f"simulated {number}" for number in range(1, max(_SITES - len(named), 1) + 1)]
    widest = max(len(study.parsed.terms) for study in plan.analyses.values())
    random, n = np.random.default_rng(0), max(_ROWS, 20 * widest)
    sites = {
        site: pl.DataFrame({name: _drawn(own, n, random) for name, own in columns.items()})
        for site in (*named, *others)
    }
    unknown = [
        n for n, own in columns.items() if "categorical" in own.uses and not own.variable.levels
    ]
    warning = (
        f"The levels of {listed(unknown)} were made up. Before you submit the plan, give them "
        "under `variables`, unless the sites offer them."
    )
    numbers = [name for name, own in columns.items() if _may_be_a_category(own)]
    assumed = (
        f"The dictionary has no `levels`, `unit` or `range` for {listed(numbers)}, so a federation "
        "will expect numbers. Give `levels` for any that holds categories, unless the sites offer "
        "them."
    )
    return sites, [warning] * bool(unknown) + [assumed] * bool(numbers)


def _may_be_a_category(column: _Column) -> bool:
    """Made-up numbers would pass the rehearsal, and the slip would show only after approval."""
    variable = column.variable
    said = variable.levels or variable.unit or variable.range or column.cuts
    return "predictor" in column.uses and not said and not column.uses & {"categorical", "binary"}


def _note_uses(study: Study, columns: dict[str, _Column]) -> None:
    for need in study_needs(study):
        column = columns[need.name]
        column.uses |= {need.kind, *["incomplete"] * need.imputed}
        given = {key: value for key, value in need.variable if value}
        column.variable = column.variable.model_copy(update=given)
    for name in study.ids:  # Its values must repeat, also where it is a predictor.
        columns[name].uses.add("id")
    for name in categorical(study):
        columns[name].uses.add("categorical")
    for name in (*grouping_columns(study), *filter(None, [study.treatment])):
        columns[name].uses.add("flag")
    for factor in (*study.parsed.factors, *study.groupings):
        if factor.kind == "column":
            columns[factor.variables[0]].uses.add("predictor")
    outcome = study.parsed.outcome
    if outcome.kind == "cbind":
        for name, use in zip(outcome.variables, ("events", "trials"), strict=False):
            columns[name].uses.add(use)
    elif outcome.kind == "Surv":
        *times, status = outcome.inner
        if status.kind == "column":
            columns[status.name].uses.add("binary")
        for name in times[0].variables if len(times) == 2 else ():
            columns[name].uses.add("entry")
        for name in times[-1].variables:
            columns[name].cuts.update([1, *study.times, *study.periods])
        for factor in study.parsed.strata:
            columns[factor.name].uses.add("id")
    elif outcome.kind == "column":
        columns[outcome.variables[0]].uses.add("outcome")


def _note_constants(study: Study, columns: dict[str, _Column]) -> None:
    formula = study.parsed
    for factor in (formula.outcome, *formula.factors, *study.conditions, *study.groupings):
        steps = factor.steps
        for at, (name, after) in enumerate(pairwise(steps)):
            if not isinstance(name, str):
                continue
            column, operator = columns[name], steps[min(at + 2, len(steps) - 1)]
            if isinstance(after, Text):
                column.words.add(after.value)
            elif isinstance(after, float) and operator in (np.equal, np.not_equal):
                column.codes.add(after)
            elif isinstance(after, float) and operator in COMPARISONS.values():
                column.cuts.add(after)
            elif isinstance(after, Bands):  # a value outside its breaks is an error
                column.cuts.update(after.breaks)
                lowest, highest = column.variable.range or (-math.inf, math.inf)
                within = max(lowest, after.breaks[0] + 1e-9), min(highest, after.breaks[-1] - 1e-9)
                column.variable = column.variable.model_copy(update={"range": within})
            elif after is np.isnan:
                column.uses.add("incomplete")
        if factor.kind == "rcs" and isinstance(factor.knots, tuple) and len(factor.steps) == 1:
            columns[factor.variables[0]].cuts.update(factor.knots)


def _drawn(column: _Column, n: int, random: np.random.Generator) -> pl.Series:
    levels = _levels(column)
    values = pl.Series(random.choice(levels, n) if levels else _numbers(column, n, random))
    if "incomplete" in column.uses:
        values = values.scatter(np.flatnonzero(random.random(n) < _MISSING_SHARE), None)
    return values


def _levels(column: _Column) -> list[str]:
    variable = column.variable
    if variable.levels:
        return list(variable.levels)
    if variable.event is not None and "binary" in column.uses:
        return [variable.event, "1" if variable.event == "0" else "0"]
    if "categorical" not in column.uses or "binary" in column.uses:
        return []
    named = sorted(column.words | {f"{code:g}" for code in column.codes})
    if "flag" in column.uses and len(named) <= 2:  # A treatment must have two levels.
        return [*named, "other 1", "other 2"][:2]
    return [*named, "other"] if len(named) > 1 else [*named, "other 1", "other 2", "other 3"][:3]


def _numbers(column: _Column, n: int, random: np.random.Generator) -> Floats:
    uses = column.uses
    if uses & {"binary", "flag"} or (column.words and not column.cuts):
        return random.integers(0, 2, n).astype(float)
    if uses & {"weight", "events", "trials"}:
        return random.integers(*((6, 10) if "trials" in uses else (1, 5)), size=n).astype(float)
    if "entry" in uses:  # It must come before any stop.
        return np.zeros(n)
    if "risk" in uses:
        return random.uniform(0.05, 0.95, n)
    if "id" in uses:
        return (np.arange(n) // _ROWS_IN_A_GROUP).astype(float)
    if column.codes and not column.cuts:
        lowest = column.variable.range[0] if column.variable.range else -math.inf
        codes = sorted(column.codes | {code for code in (0.0, 1.0) if code >= lowest})
        return random.choice(codes if len(codes) > 1 else [*codes, codes[0] + 1], n)
    low, high = _span(column)
    values = random.uniform(low, high, n)
    # Whole numbers suit every family, where the range has room for them.
    whole = "outcome" in uses and high - low >= 3
    return np.clip(values.round(), math.ceil(low), math.floor(high)) if whole else values


def _span(column: _Column) -> tuple[float, float]:
    """Its range, or else one with rows on each side of every cut-off, above 0 if it can be."""
    cuts = [cut for cut in column.cuts if math.isfinite(cut)]
    low, high = 1.0, 30.0
    if cuts:
        margin = max(map(abs, cuts)) / 3 or 1.0
        low = max(min(cuts) - margin, min(cuts) / 2) if min(cuts) > 0 else min(cuts) - margin
        high = max(cuts) + margin
    lowest, highest = column.variable.range or (-math.inf, math.inf)
    if math.isfinite(lowest) and math.isfinite(highest):
        return lowest, highest
    width = high - low
    low = min(max(low, lowest), highest - width / 2)
    return low, min(max(high, low + width / 2), highest)
