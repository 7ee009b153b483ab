"""Small sets that no column shows, but that a combination of a study's columns singles out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.plain import all_factors
from fedlogit.common.disclosure.shapes import shape_of
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.sets import Members, RowSet, sample

#: A count of rows, or None where it is plainly large.
Count = int | None

_BUCKETS = 8
_MANY = 40


def rare_values(study: Study, columns: Mapping[str, Floats]) -> Iterator[tuple[str, list[Count]]]:
    """With k columns of one variable, any k + 1 of its values can be told apart."""
    shapes = {shape_of(factor) for factor in all_factors(study)}
    widths: Counter[str] = Counter()
    for shape in filter(None, shapes):
        widths[shape.variable] += len(shape.cuts) + bool(shape.curve)
    curved = {shape.variable for shape in shapes if shape and shape.curve}
    for name in sorted(name for name in curved if widths[name] > 1):
        counts: list[Count] = [None] * (1 + _BUCKETS)
        if len(np.unique(sample(columns[name]))) <= widths[name] + _MANY:
            values, sizes = np.unique(columns[name][~np.isnan(columns[name])], return_counts=True)
            counts[0] = int(np.sort(sizes)[: -widths[name]].sum())
            if len(values) <= widths[name] + 1:  # sites may have different ones, so go by value
                buckets = np.array([hash(value) % _BUCKETS for value in values.tolist()], int)
                counts[1:] = np.bincount(buckets, sizes, _BUCKETS).astype(int).tolist()
        yield f"with a rare value of {quoted(name)}, which has {widths[name]} columns", counts


def _differ(a: Floats, b: Floats) -> Members:
    """Not where either is missing."""
    return (a < b) | (a > b)


def near_copies(study: Study, columns: Mapping[str, Floats]) -> Iterator[tuple[str, list[Count]]]:
    """Two measurements that agree in all but a few rows, as a raw and a corrected one may."""
    names = [n for n in sorted(columns) if not (n in study.variables and study.variables[n].levels)]
    table = np.array([sample(columns[name]) for name in names])
    measured = np.array([len(np.unique(values)) > 2 for values in table], bool)
    for j, name in enumerate(names[:-1]):
        near = (
            measured & (_differ(table, table[j]).sum(axis=1) < _MANY) & (np.arange(len(names)) > j)
        )
        counts = [
            int(_differ(columns[name], columns[names[k]]).sum()) for k in np.flatnonzero(near)
        ]
        least = min(filter(None, counts), default=0) if counts else None
        yield f"in which {quoted(name)} differs from another column", [least]


def crossings(study: Study, sets: Sequence[RowSet]) -> Iterator[tuple[str, list[Count]]]:
    """Where one row alone is beyond a cut and in another set, the information matrix has its risk.

    The analyst can move a cut until that is so. The outcome's classes are crossed with nothing.
    """
    outcome = set(study.parsed.outcome.variables)
    single = [s for s in sets if s.stage in ("cuts", "levels") and s.variables != outcome]
    few = get_family(study.family).linear or study.validation or len(study.parsed.predictors) < 3
    for cut in (s for s in single if s.stage == "cuts" and not (few or study.summarises)):
        counts = [
            None if s.members is None else int(np.count_nonzero(s.members & cut.members))
            for s in single
            if s.variables != cut.variables and cut.members is not None
        ]
        yield f"{cut.name} and in a level or beyond a cut of another column", counts
