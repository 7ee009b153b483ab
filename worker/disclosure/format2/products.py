"""The sets that no term names, but that the product of two terms is summed over.

The information matrix of `a + b:x` has the sum of x over the rows with both a and b.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, product

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.shapes import shape_of
from fedlogit.common.formulas.expressions import Factor
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.format2.minimum_rows import measurements
from fedlogit.worker.disclosure.sets import RowSet, cell, of_numbers, sides_of

_MOST_FACTORS = 4


def product_sets(study: Study, columns: Mapping[str, Floats]) -> Iterator[RowSet]:
    """A crossing counts if a measurement is summed over it, or if the analyst can move a cut of it.

    Two levels that only a row's weight or residual is summed over are left out: most tables of two
    categories have some small cell.
    """
    if study.summarises or study.validation:
        return
    measured, crossings = measurements(study, columns), _crossings(study)
    sides = {f: sides_of(study, f, columns) for f in {f for some in crossings for f in some}}
    for some, summed in crossings.items():
        # The number of sets may not depend on which columns are measurements at this site.
        shown = any(map(_has_cuts, some)) or not measured.isdisjoint(summed)
        for parts in product(*(sides[factor] for factor in some)):
            each = replace(cell(*parts), refuses=False)
            yield each if shown else replace(each, members=None)
    # Weights of 1 and 2, less the study without them, are a level of their own.
    for weight in of_numbers(study.weights, columns[study.weights]) if study.weights else ():
        for factor in filter(_has_cuts, (study.parsed.outcome, *study.parsed.factors)):
            for side in sides_of(study, factor, columns):
                yield replace(cell(side, weight), refuses=False)


def _crossings(study: Study) -> dict[tuple[Factor, ...], set[str]]:
    """Factors that are multiplied, with the numeric columns that they are multiplied by."""
    formula = study.parsed
    terms = [t.factors for t in formula.terms] + [(f,) for f in (formula.outcome, *formula.offsets)]
    named = {frozenset(some) for term in terms for some in _subsets(term)}
    # These multiply every product: weights, a squared residual, or an offset's variance.
    weighted = (
        study.weights or study.sandwich or (formula.offsets and not get_family(study.family).linear)
    )
    found: dict[tuple[Factor, ...], set[str]] = {}
    for first, second in combinations(terms, 2):
        both = sorted({*first, *second}, key=lambda factor: factor.name)
        in_matrix = formula.outcome not in both
        for some in _subsets(tuple(both)):
            rest = [factor for factor in both if factor not in some]
            summed = {name for f in rest if _is_number(study, f) for name in f.variables}
            analyst_controlled = any(map(_has_cuts, some)) and (rest or (weighted and in_matrix))
            apart = len({factor.variables for factor in some}) == len(some)
            if (summed or analyst_controlled) and apart and frozenset(some) not in named:
                found.setdefault(some, set()).update(summed)
    return found


def _subsets(factors: tuple[Factor, ...]) -> Iterator[tuple[Factor, ...]]:
    return (some for size in range(2, _MOST_FACTORS + 1) for some in combinations(factors, size))


def _has_cuts(factor: Factor) -> bool:
    shape = shape_of(factor)
    return bool(shape and shape.cuts)


def _is_number(study: Study, factor: Factor) -> bool:
    shape = shape_of(factor)
    return bool(shape and shape.curve and not factor.levels(study.variables))
