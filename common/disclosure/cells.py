"""The groups of rows that a design's sums single out, which the rule `min_cell` bears on."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.expressions import Factor
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.study import Study

#: A factor, and which of its levels if it has any.
_Indicator = tuple[Factor, int | None]


def cells(
    study: Study, design: Design, rows: int, zeros: Sequence[int], ones: Sequence[int]
) -> list[tuple[int, str]]:
    """Each cell's size and name.

    For a 0/1 column these are its two sides. A column that is nearly always 0, or nearly always
    1, exposes the other rows just the same.
    """
    names = [*design.names, design.formula.outcome.name]
    found = []
    for j in range(design.intercept, len(names)):
        binary = zeros[j] + ones[j] == rows
        for count, other, value in (zeros[j], "1", 0), (ones[j], "0", 1):
            found.append(
                (rows - count, f"where `{names[j]}` is {other if binary else f'not {value}'}")
            )
    if design.family.several_columns and ones[-1] == rows:  # nobody need be censored
        found.pop()
    for term in design.formula.terms:
        columns = design.term_columns[term.name]
        levels = design.levels.get(term.factors[0], ()) if len(term.factors) == 1 else ()
        # The reference level has no column, yet is the intercept less the other levels.
        if len(columns) < len(levels):
            count = rows - sum(ones[j] for j in columns)
            found.append((count, f"in the reference level of `{term.factors[0].subject}`"))
    return [*found, *_crossed_cells(design, rows, zeros, ones)]


def class_cells(design: Design, counts: Sequence[int]) -> list[tuple[int, str]]:
    """Each level of the outcome, for a family that models each."""
    name, levels = design.formula.outcome.name, design.family.levels
    return [(n, f"in the level `{v}` of `{name}`") for v, n in zip(levels, counts, strict=True)]


def _crossed_cells(
    design: Design, rows: int, zeros: Sequence[int], ones: Sequence[int]
) -> Iterator[tuple[int, str]]:
    """The cells of an interaction that have no column, but are a difference of columns."""
    binary = {
        frozenset((part.factor, part.level) for part in parts): ones[j]
        for j, parts in enumerate(design.parts)
        if zeros[j] + ones[j] == rows
    }

    @cache
    def count(present: frozenset[_Indicator], absent: tuple[tuple[_Indicator, ...], ...]) -> float:
        if not absent:
            return binary.get(present, math.nan)
        first, rest = absent[0], absent[1:]
        return count(present, rest) - sum(count(present | {each}, rest) for each in first)

    for term in design.formula.terms:
        columns = design.term_columns[term.name]
        if len(term.factors) < 2 or any(zeros[j] + ones[j] < rows for j in columns):
            continue
        if 2 ** len(term.factors) > MAX_TERMS:  # its lower terms cannot all be there
            continue
        parts = {part for j in columns for part in design.parts[j]}
        sides = [tuple({(f, p.level) for p in parts if p.factor == f}) for f in term.factors]
        for cell in product(*([*side, None] for side in sides)):
            absent = (side for side, at in zip(sides, cell, strict=True) if not at)
            size = count(frozenset(filter(None, cell)), tuple(absent))
            if size > 0:  # an empty cell shows no row
                yield int(size), f"in a cell of `{term.name}`"


def pooled_counts(
    profile: Profile, study: Study, design: Design, *, skip_empty: bool = False
) -> Pooled:
    """`skip_empty` is for a fit that leaves out the columns of empty cells, which show no row."""
    found = cells(study, design, profile.rows, profile.zeros, profile.ones)
    found = [cell for cell in found if cell[0] or not skip_empty]
    count, name = min(
        [*found, *class_cells(design, profile.classes), *_minorities(profile, design)]
    )
    return Pooled(
        rows=profile.rows,
        terms=len(design.parameters),
        smallest_cell=count,
        smallest_cell_name=name,
    )


def _minorities(profile: Profile, design: Design) -> Iterator[tuple[int, str]]:
    """The zeros and ones of a column that has one other value, as with codes of 1 and 2."""
    n = profile.rows
    for j, name in enumerate(design.names if profile.weight == n else ()):
        few, ones = profile.zeros[j] + profile.ones[j], profile.ones[j]
        if 0 < few < n and profile.sd[j] > 0:
            mean = (n * profile.mean[j] - ones) / (n - few)
            squares = n * (profile.sd[j] ** 2 + profile.mean[j] ** 2)
            if (squares - ones) / (n - few) < mean * mean * (1 + 1e-9):
                yield few, f"where `{name}` is {'1' if ones else '0'}"
