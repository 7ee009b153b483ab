"""The sets of rows whose totals a study's sums give the coordinator, directly or by subtraction.

Their names, number and order follow from the study alone, so that they are the same at every site.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, product

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, listed, quoted
from fedlogit.common.disclosure.guard import Stage
from fedlogit.common.disclosure.plain import all_factors, formulas
from fedlogit.common.disclosure.shapes import Cut, shape_of
from fedlogit.common.formulas.expressions import Factor
from fedlogit.common.formulas.steps import run
from fedlogit.common.studies.study import Study

Members = NDArray[np.bool_]

#: So many rows show at once that nearly every measurement has no usual value.
SAMPLE_ROWS = 255
_FEW = 20


@dataclass(frozen=True)
class RowSet:
    """Rows that a sum is taken over. A site function yields these from its `over`."""

    #: Completes "the rows ...", as "in fold 2" does. It must hold no data.
    name: str
    #: None where this site's rows show that there is no such set, as of a measurement.
    members: Members | None
    stage: Stage = "products"
    #: What it is compared with in earlier studies: the sets of its family that lie nearest to its
    #: position. By default, the one of its name.
    family: str = ""
    position: Cut | None = None
    #: The columns that make it.
    variables: frozenset[str] = frozenset()
    #: For a set of Table 1, what is summed over it. It needs only `min_cell` rows, and is set
    #: against the totals of the same thing alone.
    summed: str = ""
    #: False if a person may approve it however few its rows are.
    refuses: bool = True
    #: What the analyst is told in place of a name that would place a patient between two cuts.
    told: str = ""
    #: Drawn by lot, as a fold is. It is set against earlier totals, but not against the sets that
    #: come with it: `residual_rows` would make the last small cells of a partition seem
    #: smaller still.
    by_lot: bool = False
    #: Members that are not among the study's rows, by their numbers in the site's release history.
    further: NDArray[np.int64] | None = None

    @property
    def chosen(self) -> bool:
        return not self.summed


def sample(values: Floats) -> Floats:
    return values[:: max(len(values) // SAMPLE_ROWS, 1)]


def spread(members: Members | None, among: Members) -> Members | None:
    """From the members of a set among some rows, to those among all."""
    if members is None:
        return None
    found = among.copy()
    found[among] = members
    return found


def study_sets(study: Study, columns: Mapping[str, Floats], n: int) -> list[RowSet]:
    """`columns` has the study's variables on its complete rows."""
    if study.summarises:  # it has no design, and its functions name their own sets
        return []
    sets = [RowSet("in the study", np.ones(n, bool), "rows")]
    sets += (side for factor in all_factors(study) for side in sides_of(study, factor, columns))
    sets += cut_sets(study, all_factors(study), columns)
    for name in filter(None, (study.weights, study.extend.risk_column if study.extend else None)):
        sets += of_numbers(name, columns[name])
    crossed = {
        frozenset(some): some
        for formula in formulas(study)
        for term in formula.terms
        for size in range(2, min(len(term.factors), 4) + 1)
        for some in combinations(term.factors, size)
    }
    for factors in crossed.values():
        sets += cells_of(study, factors, columns)
    return list({each.name: each for each in sets}.values())


def cut_sets(
    study: Study, factors: Iterable[Factor], columns: Mapping[str, Floats]
) -> Iterator[RowSet]:
    """The sides of these factors' cuts, and the gaps between those of one column."""
    cuts: dict[str, set[Cut]] = {}
    for shape in filter(None, map(shape_of, factors)):
        if not (shape.variable in study.variables and study.variables[shape.variable].levels):
            cuts.setdefault(shape.variable, set()).update(shape.cuts)
    for name, own in cuts.items():
        yield from (side for cut in sorted(own) for side in _of_cut(name, columns[name], cut))
        yield from _gaps(name, columns[name], sorted(own))


def cells_of(
    study: Study, factors: Iterable[Factor], columns: Mapping[str, Floats]
) -> list[RowSet]:
    """Every crossing of the factors' levels, or of the sides of their cuts."""
    return [cell(*parts) for parts in product(*(sides_of(study, f, columns) for f in factors))]


def cell(*parts: RowSet) -> RowSet:
    """The rows that are in all the parts."""
    known = [part.members for part in parts if part.members is not None]
    placed = next((part for part in parts if part.position), None)
    families = (part.family if part is placed else fold(part.name) for part in parts)
    variables = frozenset().union(*(part.variables for part in parts))
    crossed = " by ".join(map(quoted, sorted(variables)))
    crossed += "".join(f" {part.name}" for part in parts if part.by_lot)
    return RowSet(
        " and ".join(part.name for part in parts),
        np.logical_and.reduce(known) if len(known) == len(parts) else None,
        family=" and ".join(sorted(families)),
        position=placed.position if placed else None,
        variables=variables,
        by_lot=any(part.by_lot for part in parts),
        told=f"in a cell of {crossed}" if any(p.stage == "cuts" or p.told for p in parts) else "",
    )


def sides_of(study: Study, factor: Factor, columns: Mapping[str, Floats]) -> list[RowSet]:
    if (shape := shape_of(factor)) is None:  # a person has approved it
        return of_numbers(factor.name, _values(study, factor, columns))
    name, values = shape.variable, columns[shape.variable]
    declared = study.variables.get(name)
    if declared and declared.levels and factor.kind not in ("column", "C"):
        # Its levels in groups. One that no value of the factor tells apart is not summed alone.
        each = _values(study, factor, {name: np.arange(len(declared.all_levels), dtype=float)})
        groups = (np.flatnonzero(each == value) for value in np.unique(each))
        return [
            _set(
                name,
                f"is {listed((declared.all_levels[i] for i in own), 40)}",
                np.isin(values, own),
                "levels",
            )
            for own in groups
        ]
    if declared and declared.levels and factor != study.parsed.outcome:
        return [
            _set(name, f"is {quoted(level)}", values == i, "levels")
            for i, level in enumerate(declared.levels)
        ]
    if not shape.cuts:
        return of_numbers(name, values)
    cuts = sorted(shape.cuts)
    below, above = _of_cut(name, values, cuts[0])[0], _of_cut(name, values, cuts[-1])[1]
    return [below, *_gaps(name, values, cuts), above]


def _values(study: Study, factor: Factor, columns: Mapping[str, Floats]) -> Floats:
    if study.impute:
        return run(factor.bound(study.variables).steps, columns.__getitem__, strict=False)
    return factor.bound(study.variables).evaluate(columns.__getitem__)


def _set(name: str, what: str, members: Members | None, stage: Stage) -> RowSet:
    return RowSet(f"where {quoted(name)} {what}", members, stage, variables=frozenset({name}))


def _below(values: Floats, cut: Cut) -> Members:
    return values <= cut.value if cut.closed else values < cut.value


def _of_cut(name: str, values: Floats, cut: Cut) -> list[RowSet]:
    below, signs = _below(values, cut), ("<=", ">") if cut.closed else ("<", ">=")
    return [
        RowSet(
            f"where {quoted(name)} {sign} {cut.value:.15g}", members, "cuts",
            f"{fold(name)} {sign[0]}", cut, frozenset({name}),
        )
        for sign, members in zip(signs, (below, ~below & ~np.isnan(values)), strict=True)
    ]  # fmt: skip


def _gaps(name: str, values: Floats, cuts: list[Cut]) -> Iterator[RowSet]:
    for low, high in pairwise(cuts):
        start, end = (">" if low.closed else ">="), ("<=" if high.closed else "<")
        between = f"{start} {low.value:.15g} and {end} {high.value:.15g}"
        yield _set(name, between, _below(values, high) & ~_below(values, low), "cuts")


def of_numbers(name: str, values: Floats) -> list[RowSet]:
    """A column with two values is a level. One that mostly has one value singles out the rest."""
    if (gaps := np.isnan(values)).any():  # a value that is yet to be imputed is in no set
        return [
            replace(s, members=spread(s.members, ~gaps)) for s in of_numbers(name, values[~gaps])
        ]
    odd: Members | None = None
    usual: Members | None = None
    seen, counts = np.unique(sample(values), return_counts=True)
    if len(values) <= SAMPLE_ROWS or 4 * counts.max() > counts.sum():
        ones = values == 1
        if any(((values == other) | ones).all() for other in (0, 2)):
            odd, usual = ones, ~ones  # alike at every site, whichever is its commoner value
        elif (away := values != seen[counts.argmax()]).sum() <= max(len(values) // 2, _FEW):
            odd = away
            usual = ~away if len(np.unique(values[away])) < 2 else None
    return [
        _set(name, "is 1 (or not its usual value)", odd, "levels"),
        _set(name, "is not 1 (or is its usual value)", usual, "levels"),
    ]
