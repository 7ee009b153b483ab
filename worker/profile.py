"""A site's part of the opening profile, laid out as `common.profile.Profile` reads it."""

from fractions import Fraction

import numpy as np

from fedlogit.common.design import study_design, study_needs
from fedlogit.common.errors import DataError
from fedlogit.common.ring import WIDE
from fedlogit.common.schema import Floats
from fedlogit.common.study import Study
from fedlogit.worker.blocks import over_spans
from fedlogit.worker.rows import Rows


def _shifted_sums(values: Floats, weights: Floats | None, origin: float) -> list[float]:
    # Taken from one of the values, so that a large mean does not swamp the squares.
    shifted = values - origin
    weighted = shifted if weights is None else shifted * weights
    zeros, ones = np.count_nonzero(values == 0), np.count_nonzero(values == 1)
    return [weighted.sum(), float(weighted @ shifted), int(zeros), int(ones)]


def local_profile(rows: Rows, study: Study) -> list[Fraction | int]:
    design = study_design(study)
    columns = [*rows.x, rows.y]
    origins = [float(values[0]) if rows.n else 0.0 for values in columns]

    def add(span: slice) -> Floats:
        weights = None if rows.weights is None else rows.weights[span]
        with np.errstate(over="ignore"):
            pairs = zip(columns, origins, strict=True)
            return np.array([_shifted_sums(v[span], weights, origin) for v, origin in pairs])

    sums = np.sum(over_spans(rows.x, add), axis=0)
    weight = rows.n if rows.weights is None else int(rows.weights.sum())
    totals: list[Fraction | int] = [rows.n, weight, rows.dropped]
    names = [*design.names, design.formula.outcome.name]
    for name, origin, (first, second, zeros, ones) in zip(names, origins, sums, strict=True):
        if not 4 * (second + weight * origin * origin) < WIDE.limit:
            kind = "values too large to sum"
            raise DataError(f"`{name}` has {kind}; rescale it", kind=kind, column=name)
        c, s1, s2 = Fraction(origin), Fraction(first), Fraction(second)
        totals += [s1 + weight * c, s2 + 2 * c * s1 + weight * c * c, int(zeros), int(ones)]
    return totals + [rows.missing.get(need.name, 0) for need in study_needs(study)]
