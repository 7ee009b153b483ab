"""A site's counts and sums for Table 1, and for pooled quantiles.

They are over the rows with an outcome, or with `everyone` over all that are included.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.errors import DataError, FedlogitError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.description import has_classes, summarised
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.ring import WIDE
from fedlogit.worker.disclosure.sets import RowSet, cut_sets
from fedlogit.worker.queries.registry import Site, answers
from fedlogit.worker.sums.profile import exact_sums, shifted_sums

Members = NDArray[np.bool_]

#: No event, the event, and no outcome.
_CLASSES = 3
_MOST_CLASS_EDGES = 200


def _summarises(study: Study) -> bool:
    return study.summarises


def _values(site: Site, factor: Factor) -> Floats:
    """NaN where one of its variables is missing."""
    if factor not in site.cache:
        columns = {name: site.rows.variables[name] for name in factor.variables}
        known = ~np.logical_or.reduce([np.isnan(values) for values in columns.values()])
        site.cache[factor] = values = np.full(site.rows.n, np.nan)
        values[known] = site.design.values(factor, {k: v[known] for k, v in columns.items()})
    found: Floats = site.cache[factor]
    return found


def _classes(site: Site) -> Floats:
    if not has_classes(site.study):
        return np.zeros(site.rows.n)
    return np.nan_to_num(_values(site, site.study.parsed.outcome), nan=_CLASSES - 1)


def with_outcome(site: Site) -> Members:
    return _classes(site) < _CLASSES - 1


def _groups(site: Site, by_class: bool, everyone: bool) -> list[Members]:
    classes, count = _classes(site), _CLASSES - (not everyone)
    return [classes == i for i in range(count)] if by_class else [classes < count]


def _sorted(site: Site, variable: int, by_class: bool, everyone: bool) -> list[Floats]:
    key = "sorted", variable, by_class, everyone
    if key not in site.cache:
        values = _values(site, summarised(site.study)[variable])
        groups = _groups(site, by_class, everyone)
        site.cache[key] = [np.sort(values[rows & ~np.isnan(values)]) for rows in groups]
    found: list[Floats] = site.cache[key]
    return found


def _unusual(ordered: Floats) -> int:
    """The rows that do not have the commonest value."""
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return len(ordered) - int(np.diff(changes, prepend=0, append=len(ordered)).max())


def _chosen_sets(site: Site, everyone: bool = False) -> Iterator[RowSet]:
    """Those that the analyst can move: the study's rows, and the sides of its cuts."""
    rows = with_outcome(site)
    yield RowSet("in the study", rows, "rows")
    if everyone:
        yield RowSet("without an outcome", ~rows, "levels")
    study = site.study
    factors = [study.parsed.outcome, *summarised(study)] if study.describe else []
    for each in cut_sets(study, factors, site.rows.variables):
        (name,) = each.variables
        assert each.members is not None
        yield replace(each, members=each.members & rows & ~np.isnan(site.rows.variables[name]))


def _column(factor: Factor) -> str:
    return "`".join(map(fold, factor.variables))


def _with_values(site: Site, variable: int, by_class: bool, everyone: bool) -> Iterator[RowSet]:
    factor = summarised(site.study)[variable]
    known, name = ~np.isnan(_values(site, factor)), f"with a value of {quoted(factor.name)}"
    for i, rows in enumerate(_groups(site, by_class, everyone)):
        where = f" in outcome class {i}" if by_class else ""
        yield RowSet(name + where, rows & known, "levels", summed=_column(factor))


def _ranged(site: Site, variable: int, everyone: bool, **_: object) -> Iterator[RowSet]:
    factor = summarised(site.study)[variable]
    if site.study.drops_by_range(factor):
        rows = _groups(site, False, everyone)[0] & ~np.isnan(_values(site, factor))
        yield RowSet(f"within the range of {quoted(factor.name)}", rows, "levels")


@answers(when=_summarises, opening=True, over=_chosen_sets)
def table_counts(site: Site, everyone: bool = False) -> Floats:
    """The classes' sizes. Then each variable's missing rows, and the rows of each of its levels.

    Numbers have instead: the rows away from their usual value, whether any is neither 0 nor 1,
    and if not the ones.
    """
    counts = np.bincount(_classes(site).astype(np.intp), minlength=_CLASSES).tolist()
    rows = sum(counts[: _CLASSES - (not everyone)])
    for i, factor in enumerate(summarised(site.study)):
        (values,) = _sorted(site, i, False, everyone)
        counts.append(rows - len(values))
        if levels := factor.levels(site.study.variables):
            if len(values) and values[-1] >= len(levels):
                kind = "an undeclared level"
                raise DataError(f"{quoted(factor.name)} has {kind}", kind=kind, column=factor.name)
            counts += np.bincount(values.astype(np.intp), minlength=len(levels)).tolist()
        else:
            flag = bool(np.isin(values, (0, 1)).all())
            counts += [_unusual(values), not flag, flag * np.count_nonzero(values)]
    return np.array(counts, np.float64)


def _lines(site: Site, variable: int, lines: list[list[int]], everyone: bool) -> list[Members]:
    """Line 0 is the missing values, and the levels follow. A measurement has just one more."""
    values = _values(site, summarised(site.study)[variable])
    codes = np.nan_to_num(values + 1, nan=0)
    return [np.isin(codes, line) & _groups(site, False, everyone)[0] for line in lines]


def _of_lines(
    site: Site, variable: int, lines: list[list[int]], everyone: bool
) -> Iterator[RowSet]:
    """These are set against other tables only. A model drops a row or two of most levels."""
    factor = summarised(site.study)[variable]
    name, summed = quoted(factor.name), f"`lines of {_column(factor)}"
    for line, rows in zip(lines, _lines(site, variable, lines, everyone), strict=True):
        yield RowSet(f"in line {line} of {name}", rows, "levels", summed=summed)
    for i, rows in enumerate(_groups(site, True, everyone)):
        yield RowSet(
            f"in outcome class {i} of {name}", rows, "levels", summed=summed, refuses=False
        )
    yield from _ranged(site, variable, everyone)


@answers(when=has_classes, over=_of_lines)
def lines_by_class(site: Site, variable: int, lines: list[list[int]], everyone: bool) -> Floats:
    """For a category or a flag: each of these sets of its lines, by class."""
    factor = summarised(site.study)[variable]
    (values,) = _sorted(site, variable, False, everyone)
    if not (factor.levels(site.study.variables) or np.isin(values, (0, 1)).all()):
        raise FedlogitError("a measurement's values are not counted one by one")
    groups = _groups(site, True, everyone)
    rows = _lines(site, variable, lines, everyone)
    return np.array([np.count_nonzero(line & group) for line in rows for group in groups], float)


@answers(when=has_classes, over=_ranged)
def class_sizes(site: Site, variable: int, everyone: bool) -> Floats:
    """For a measurement: each class's rows with a value, and those away from its usual one."""
    groups = _sorted(site, variable, True, everyone)
    return np.array([[len(values), _unusual(values)] for values in groups], float).ravel()


@answers(mode="exact", when=_summarises, over=_with_values)
def table_sums(site: Site, variable: int, by_class: bool, everyone: bool) -> list[Fraction | int]:
    """Each group's sum, and sum of squares."""
    totals: list[Fraction | int] = []
    for values in _sorted(site, variable, by_class, everyone):
        if not np.abs(values).max(initial=0) < np.sqrt(WIDE.limit / (16 * max(len(values), 1))):
            name, kind = summarised(site.study)[variable].name, "values too large to sum"
            raise DataError(f"{quoted(name)} has {kind}; rescale it", kind=kind, column=name)
        centred = np.roll(values, len(values) // 2)  # the first value is the origin of the sums
        totals += exact_sums(shifted_sums(centred[None], None)[0], len(values))[:2]
    return totals


@answers(when=_summarises)
def values_below(
    site: Site, variable: int, decimals: int, edges: Ints, by_class: bool, everyone: bool
) -> Floats:
    """Edges are in units of 10 ** -decimals."""
    if by_class and len(edges) > _MOST_CLASS_EDGES:
        raise FedlogitError("too many groups are to be counted by outcome")
    groups = _sorted(site, variable, by_class, everyone)
    bounds = (edges - 0.5) / 10.0**decimals
    return np.concatenate([values.searchsorted(bounds) for values in groups], dtype=np.float64)
