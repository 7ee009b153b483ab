"""The range of each term, from the declared ranges alone.

No guarantee rests on these: they tell where to look, and each row is clipped whatever it holds.
"""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.studies.study import Study

_POINTS = 20_000


def _points(variable: Variable) -> Floats:
    if variable.levels or variable.range is None:
        return np.arange(len(variable.all_levels) or 2, dtype=float)
    low, high = variable.range
    near = (high - low) * 10.0 ** -np.arange(3, 7)  # log() is steep beside an end
    return np.concatenate([np.linspace(low, high, 257), low + near, high - near])


def factor_range(study: Study, design: Design, factor: Factor) -> tuple[float, float]:
    generator, columns = np.random.default_rng(0), {}
    for name in factor.variables:
        points = _points(study.variables.get(name, Variable()))
        ends = generator.choice([points.min(), points.max()], _POINTS)
        inner = generator.permutation(np.resize(points, _POINTS))
        columns[name] = np.concatenate([ends, inner])
    values = design.where_defined(factor, columns)
    if np.isnan(values).all():
        raise InputError(f"{quoted(factor.name)} is undefined throughout the declared range")
    return float(np.nanmin(values)), float(np.nanmax(values))


def column_ranges(study: Study, design: Design) -> Floats:
    """The lowest and the highest value, by design column."""
    numeric = {part.factor for parts in design.parts for part in parts if part.level is None}
    known = {factor: factor_range(study, design, factor) for factor in numeric}
    found = np.ones((len(design.parts), 2))
    for ends, parts in zip(found, design.parts, strict=True):
        for part in parts:
            corners = np.outer(ends, known[part.factor] if part.level is None else (0.0, 1.0))
            ends[:] = corners.min(), corners.max()
    return found
