"""A site's counts and sums for Table 1, and for pooled quantiles."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.errors import DataError, FedlogitError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.queries.description import (
    MOST_CLASS_EDGES,
    ClassSizes,
    LinesByClass,
    TableCounts,
    TableSums,
    ValuesBelow,
    classes_in,
)
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.description import class_count, has_classes, summarised
from fedlogit.common.wire.ring import WIDE
from fedlogit.worker.disclosure.sets import RowSet, cut_sets
from fedlogit.worker.queries.registry import Site, answers, study_rows
from fedlogit.worker.sums.profile import exact_sums, shifted_sums

Members = NDArray[np.bool_]


def _values(site: Site, factor: Factor) -> Floats:
    """NaN where one of its variables is missing."""
    if factor not in site.cache:
        columns = {name: site.rows.variables[name] for name in factor.variables}
        known = ~np.logical_or.reduce([np.isnan(values) for values in columns.values()])
        site.cache[factor] = values = np.full(site.rows.n, np.nan)
        values[known] = site.design.values(factor, {k: v[known] for k, v in columns.items()})
    found: Floats = site.cache[factor]
    return found


def _own_classes(site: Site) -> Floats:
    """NaN for a row that is in none."""
    study = site.study
    if factor := study.by_factor:
        values = _values(site, factor)
        if not np.isin(values[~np.isnan(values)], range(class_count(study, site.sites))).all():
            kind = "an undeclared level"
            message = f"{quoted(factor.name)} has {kind}; give its `levels`, or group it with cut()"
            raise DataError(message, kind=kind, column=factor.name)
        return values
    if not has_classes(study):
        return np.full(site.rows.n, site.sites.index(site.name) if study.by else 0, np.float64)
    return _values(site, study.parsed.outcome) - (site.basis.event - 1)


def _classes(site: Site) -> Ints:
    count, columns = class_count(site.study, site.sites), site.view.classes
    found = np.nan_to_num(_own_classes(site), nan=count).astype(np.int64)
    if columns is None:
        return found
    if site.guarded or len(columns) != count + 1:
        raise FedlogitError("the table's columns may not be asked for in this way")
    return np.array([classes_in(site) - 1 if own < 0 else own for own in columns])[found]


def _weights(site: Site) -> Floats | None:
    name = site.study.weights
    return site.rows.variables[name] if name and site.view.weighted else None


def _count(site: Site, rows: Members) -> float:
    weights = _weights(site)
    return float(np.count_nonzero(rows) if weights is None else weights[rows].sum())


def with_outcome(site: Site) -> Members:
    return _classes(site) < classes_in(site) - 1


def _groups(site: Site, by_class: bool, everyone: bool) -> list[Members]:
    classes, count = _classes(site), classes_in(site) - (not everyone)
    return [classes == i for i in range(count)] if by_class else [classes < count]


def _ordered(
    site: Site, variable: int, by_class: bool, everyone: bool
) -> list[tuple[Floats, Floats | None]]:
    """Each group's values in order, with their weights."""
    key = "sorted", variable, by_class, everyone, site.view.classes, site.view.weighted
    if key not in site.cache:
        values, weights = _values(site, summarised(site.study)[variable]), _weights(site)
        groups = [rows & ~np.isnan(values) for rows in _groups(site, by_class, everyone)]
        site.cache[key] = [
            (
                np.sort(values[rows]),
                None if weights is None else weights[rows][values[rows].argsort()],
            )
            for rows in groups
        ]
    found: list[tuple[Floats, Floats | None]] = site.cache[key]
    return found


def _sorted(site: Site, variable: int, by_class: bool, everyone: bool) -> list[Floats]:
    return [values for values, _ in _ordered(site, variable, by_class, everyone)]


def _size(values: Floats, weights: Floats | None) -> int:
    return len(values) if weights is None else int(weights.sum())


def _unusual(ordered: Floats) -> int:
    """The rows that do not have the commonest value."""
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return len(ordered) - int(np.diff(changes, prepend=0, append=len(ordered)).max())


def _chosen_sets(site: Site, query: TableCounts) -> Iterator[RowSet]:
    """Those that the analyst can move: the study's rows, and the sides of its cuts."""
    rows = with_outcome(site)
    yield RowSet("in the study", rows, "rows")
    if query.everyone:
        yield RowSet("without an outcome", ~rows, "levels")
    study = site.study
    factors = [study.parsed.outcome, *summarised(study)] if study.describe else []
    for each in cut_sets(study, factors, site.rows.variables):
        (name,) = each.variables
        assert each.members is not None
        yield replace(each, members=each.members & rows & ~np.isnan(site.rows.variables[name]))


def _column(factor: Factor) -> str:
    return "`".join(map(fold, factor.variables))


def _with_values(site: Site, query: TableSums) -> Iterator[RowSet]:
    factor = summarised(site.study)[query.variable]
    known, name = ~np.isnan(_values(site, factor)), f"with a value of {quoted(factor.name)}"
    for i, rows in enumerate(_groups(site, query.by_class, query.everyone)):
        where = f" in outcome class {i}" if query.by_class else ""
        yield RowSet(name + where, rows & known, "levels", summed=_column(factor))


def _ranged(site: Site, query: ClassSizes | LinesByClass) -> Iterator[RowSet]:
    factor = summarised(site.study)[query.variable]
    if site.study.drops_by_range(factor):
        rows = _groups(site, False, query.everyone)[0] & ~np.isnan(_values(site, factor))
        yield RowSet(f"within the range of {quoted(factor.name)}", rows, "levels")


@answers(TableCounts, over=_chosen_sets, predictor="none")
def table_counts(site: Site, query: TableCounts) -> Floats:
    counts = np.bincount(_classes(site), _weights(site), classes_in(site)).tolist()
    rows = np.count_nonzero(_groups(site, False, query.everyone)[0])
    for i, factor in enumerate(summarised(site.study)):
        (values,) = _sorted(site, i, False, query.everyone)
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


def _lines(site: Site, query: LinesByClass) -> list[Members]:
    """Line 0 is the missing values, and the levels follow. A measurement has just one more."""
    values = _values(site, summarised(site.study)[query.variable])
    codes = np.nan_to_num(values + 1, nan=0)
    return [np.isin(codes, line) & _groups(site, False, query.everyone)[0] for line in query.lines]


def _of_lines(site: Site, query: LinesByClass) -> Iterator[RowSet]:
    """These are set against other tables only. A model drops a row or two of most levels."""
    factor = summarised(site.study)[query.variable]
    name, summed = quoted(factor.name), f"`lines of {_column(factor)}"
    for line, rows in zip(query.lines, _lines(site, query), strict=True):
        yield RowSet(f"in line {line} of {name}", rows, "levels", summed=summed)
    for i, rows in enumerate(_groups(site, True, query.everyone)):
        yield RowSet(
            f"in outcome class {i} of {name}", rows, "levels", summed=summed, refuses=False
        )
    yield from _ranged(site, query)


@answers(LinesByClass, over=_of_lines, predictor="none")
def lines_by_class(site: Site, query: LinesByClass) -> Floats:
    factor = summarised(site.study)[query.variable]
    (values,) = _sorted(site, query.variable, False, query.everyone)
    if not (factor.levels(site.study.variables) or np.isin(values, (0, 1)).all()):
        raise FedlogitError("a measurement's values are not counted one by one")
    groups = _groups(site, True, query.everyone)
    rows = _lines(site, query)
    return np.array([_count(site, line & group) for line in rows for group in groups], float)


@answers(ClassSizes, over=_ranged, predictor="none")
def class_sizes(site: Site, query: ClassSizes) -> Floats:
    groups = _ordered(site, query.variable, True, query.everyone)
    return np.array([[_size(*own), _unusual(own[0])] for own in groups], float).ravel()


@answers(TableSums, over=_with_values, predictor="none")
def table_sums(site: Site, query: TableSums) -> list[Fraction | int]:
    totals: list[Fraction | int] = []
    for values, weights in _ordered(site, query.variable, query.by_class, query.everyone):
        size = _size(values, weights)
        if not np.abs(values).max(initial=0) < np.sqrt(WIDE.limit / (16 * max(size, 1))):
            name, kind = summarised(site.study)[query.variable].name, "values too large to sum"
            raise DataError(f"{quoted(name)} has {kind}; rescale it", kind=kind, column=name)
        centred = np.roll(values, len(values) // 2)  # the first value is the origin of the sums
        weights = None if weights is None else np.roll(weights, len(values) // 2)
        totals += exact_sums(shifted_sums(centred[None], weights)[0], size)[:2]
    return totals


@answers(ValuesBelow, over=study_rows, predictor="none")
def values_below(site: Site, query: ValuesBelow) -> Floats:
    if query.by_class and len(query.edges) > MOST_CLASS_EDGES:
        raise FedlogitError("too many groups are to be counted by outcome")
    bounds, found = (query.edges - 0.5) / 10.0**query.decimals, []
    for values, weights in _ordered(site, query.variable, query.by_class, query.everyone):
        below = values.searchsorted(bounds)
        found.append(below if weights is None else np.append(0, weights.cumsum())[below])
    return np.concatenate(found, dtype=np.float64)
