"""Combinations of levels that no patient has, and the columns of an interaction that they cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.formulas.design import Design, Part
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.stats.linalg import aliased_columns
from fedlogit.common.studies.profile import Profile

_NAMED = 5


@dataclass(frozen=True)
class EmptyCells:
    #: Each in words.
    cells: list[str]
    #: The columns for which R's glm gives NA.
    aliased: list[str]

    @property
    def cause(self) -> str:
        more = len(self.cells) - _NAMED
        rest = f", nor {more} other combinations" if more > 0 else ""
        return f"no patient has {', nor '.join(self.cells[:_NAMED])}{rest}"

    @property
    def warning(self) -> str:
        return (
            f"N{self.cause[1:]}. So {listed(self.aliased)} cannot be estimated and is left out "
            "(R's glm gives NA). A prediction or a comparison for such a patient assumes no "
            "interaction there, and rests on no data."
        )


def absent_levels(design: Design, rows: int, ones: Sequence[int]) -> list[str]:
    """In words. `ones` counts the ones of each column, and a reference level has the rest."""
    found = []
    for term in design.formula.terms:
        factor, columns = term.factors[0], design.term_columns[term.name]
        if len(term.factors) == 1 and factor in design.levels:
            counts = {design.parts[j][0].level: ones[j] for j in columns}
            found += [
                f"{quoted(factor.name)} = {quoted(level)}"
                for i, level in enumerate(design.levels[factor])
                if not counts.get(i, rows - sum(counts.values()))
            ]
    return found


def empty_cells(design: Design, profile: Profile) -> EmptyCells | None:
    """The profile's totals of the indicators give each cell's size, so nothing is asked."""
    cells: list[str] = []
    lost: set[frozenset[Part]] = set()
    for term in design.formula.terms:
        if len(term.factors) > 1:
            own, columns = _in_table(design, profile, term.factors)
            if not columns <= lost:
                cells += own
                lost |= columns
    # Where no man has the diagnosis, no slope of age can be had for such men either.
    aliased = [
        name
        for name, parts in zip(design.names, design.parts, strict=True)
        if any(column <= set(parts) for column in lost)
    ]
    return EmptyCells(cells, aliased) if aliased else None


def _in_table(
    design: Design, profile: Profile, factors: tuple[Factor, ...]
) -> tuple[list[str], set[frozenset[Part]]]:
    """The empty cells of the factors' cross table, and the columns that they alias."""
    position = {parts[0].factor: j for j, parts in enumerate(design.parts) if len(parts) == 1}
    levels = {f: design.levels.get(f, ("0", "1")) for f in factors}
    if prod(map(len, levels.values())) > 2 * MAX_TERMS or not all(
        f in design.levels or (f in position and profile.is_binary(position[f])) for f in factors
    ):
        return [], set()
    at = [j for j, parts in enumerate(design.parts) if all(p.factor in levels for p in parts)]
    indices = product(*(range(len(own)) for own in levels.values()))
    table = [dict(zip(factors, cell, strict=True)) for cell in indices]
    members = np.array([[_has(cell, design.parts[j]) for j in at] for cell in table], float)
    sizes, _, rank, _ = np.linalg.lstsq(members.T, np.array(profile.ones)[at], rcond=None)
    if rank < len(table):
        return [], set()
    empty = sizes < 0.5
    # A level that nobody has at all is a mistake in the study, and `check_profile` names it.
    shaped = ~empty.reshape([len(own) for own in levels.values()])
    axes = set(range(len(factors)))
    if not all(shaped.any(axis=tuple(axes - {axis})).all() for axis in axes):
        return [], set()
    occupied = members[~empty]
    columns = {frozenset(design.parts[at[j]]) for j in aliased_columns(occupied.T @ occupied)}
    words = [
        " with ".join(f"{quoted(f.name)} = {quoted(levels[f][i])}" for f, i in table[c].items())
        for c in np.flatnonzero(empty)
    ]
    return words, {column for column in columns if len(column) > 1}


def _has(cell: dict[Factor, int], parts: tuple[Part, ...]) -> bool:
    return all(cell[part.factor] == (1 if part.level is None else part.level) for part in parts)
