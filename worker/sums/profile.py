"""A site's part of the opening profile, laid out as `common.profile.Profile` reads it."""

import secrets
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.row_choice import excluded
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.ring import WIDE
from fedlogit.worker.sums.blocks import Matrix, blocks, in_parallel, over_spans
from fedlogit.worker.sums.rows import Rows

#: By the `address` of each column that outlasts the designs which share it: its sums, once known.
ColumnSums = dict[tuple[int, int], Floats | None]

_STRETCH = 2**16


def address(column: Floats) -> tuple[int, int]:
    return column.ctypes.data, len(column)


def _count(hits: NDArray[np.bool_]) -> NDArray[np.integer]:
    """For each column. Summing the booleans themselves takes several times as long."""
    return np.asarray(np.bitwise_count(np.packbits(hits, axis=1)).sum(axis=1))


def shifted_sums(x: Matrix, weights: Floats | None, shared: ColumnSums | None = None) -> Floats:
    """A row for each column: an origin, the sum and squares from there, its zeros and its ones.

    The origin is one of the values, so that a large mean does not swamp the squares.
    """
    if isinstance(x, list):
        return np.array(in_parallel(partial(_column_sums, weights=weights, shared=shared), x))
    origins = np.array([column[0] if len(column) else 0.0 for column in x])

    def add(span: slice) -> Floats:
        total = np.zeros((4, len(x)))
        with np.errstate(over="ignore", invalid="ignore"):
            for at, space in blocks(x, span):
                block = x[:, at]
                counts = _count(block == 0), _count(block == 1)
                z = np.subtract(block, origins[:, None], out=space)
                weighted = z if weights is None else z * weights[at]
                total += weighted.sum(axis=1), np.vecdot(weighted, z), *counts
        return total

    return np.column_stack([origins, np.sum(over_spans(x, add), axis=0).T])


def _column_sums(column: Floats, weights: Floats | None, shared: ColumnSums | None) -> Floats:
    """They are the same to the last bit whichever design the column is in."""
    key = address(column)
    kept = shared if shared and weights is None and key in shared else {}
    if (total := kept.get(key)) is None:
        total = np.array([column[0] if len(column) else 0.0, 0, 0, 0, 0])
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(column), _STRETCH):
                values = column[at := slice(start, start + _STRETCH)]
                z = values - total[0]
                weighted = z if weights is None else z * weights[at]
                counts = np.count_nonzero(values == 0), np.count_nonzero(values == 1)
                total[1:] += weighted.sum(), np.dot(weighted, z), *counts
        kept[key] = total
    return total


def exact_sums(sums: Floats, weight: int) -> list[Fraction | int]:
    """From one row of `shifted_sums` to the sum and squares from zero, and the counts."""
    c, s1, s2 = map(Fraction, sums[:3])
    return [s1 + weight * c, s2 + 2 * c * s1 + weight * c * c, int(sums[3]), int(sums[4])]


def local_profile(
    rows: Rows,
    study: Study,
    *,
    guarded: bool = False,
    patients: bool = False,
    shared: ColumnSums | None = None,
) -> list[Fraction | int]:
    """With `patients`, the counts of rows, zeros and ones are weighted too."""
    design = study_design(study)
    sums = np.vstack([shifted_sums(x, rows.weights, shared) for x in (rows.x, rows.y[None])])
    weight = rows.n if rows.weights is None else int(rows.weights.sum())
    n = weight if patients else rows.n
    if patients and rows.weights is not None:
        sums[:, 3:] = [[rows.weights @ (x == value) for value in (0, 1)] for x in (*rows.x, rows.y)]
    totals: list[Fraction | int] = [n, weight, rows.dropped]
    names = [*design.names, design.formula.outcome.name]
    for name, column in zip(names, sums, strict=True):
        origin, _, squares = column[:3].tolist()
        if not 4 * (squares + weight * origin * origin) < WIDE.limit:
            kind = "values too large to sum"
            raise DataError(f"`{name}` has {kind}; rescale it", kind=kind, column=name)
        totals += exact_sums(column, weight)
        # A status can only be 0, 1 or 2, and the pooled counts say which is the event.
        status = design.family.several_columns and name == names[-1]
        if guarded and totals[-2] + totals[-1] < n and not status:
            # The zeros of (id - 17) * (sbp - 150) would tell whether patient 17 has that pressure.
            totals[-2:] = (2**64 + secrets.randbits(128) for _ in range(2))
    losses = [rows.missing.get(need.name, 0) for need in study_needs(study)]
    count = len(design.family.levels)
    classes = [
        int(rows.weights @ own if patients and rows.weights is not None else own.sum())
        for own in (rows.y == level for level in range(count))
    ]
    if not study.include:
        return [*totals, *losses, *classes]
    steps = excluded(rows.missing, study)
    if not guarded:
        return [*totals, *losses, *steps, 0, *classes]
    # These counts are within sets that the analyst chose, so they wait for `flow_counts`.
    totals[2] = 0
    return [*totals, *[0] * len(losses + steps), sum(steps) + rows.dropped, *classes]
