"""Design columns of rows that lack some values, which are NaN wherever they depend on one."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design, Locate
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import run


def _multiplied(design: Design, j: int, factors: Mapping[str, Floats]) -> Floats:
    def operand(values: Floats, level: int | None) -> Floats:
        return values if level is None else (values == level) + 0 * values

    operands = [operand(factors[part.factor.name], part.level) for part in design.parts[j]]
    return reduce(np.multiply, operands) if operands else np.ones(1)


def _factors(design: Design, columns: Iterable[int]) -> Iterable[Factor]:
    return {part.factor.name: part.factor for j in columns for part in design.parts[j]}.values()


def matrix_with_gaps(
    design: Design, values: Mapping[str, Floats], n: int, locate: Locate
) -> Floats:
    """An observed value that a term is undefined at is a fault, as in any other study."""

    def observed(factor: Factor) -> Floats:
        rows = np.flatnonzero(~np.isnan(sum(values[name] for name in factor.variables)))
        own, found = {name: values[name][rows] for name in factor.variables}, np.full(n, np.nan)
        found[rows] = design.values(factor, own, lambda row: locate(int(rows[row])))
        return found

    columns = range(len(design.names))
    factors = {factor.name: observed(factor) for factor in _factors(design, columns)}
    return np.stack([np.broadcast_to(_multiplied(design, j, factors), n) for j in columns])


class Columns:
    """The design columns that hold one variable."""

    def __init__(self, design: Design, variables: Mapping[str, Variable], name: str) -> None:
        self._design = design
        self.indices = [
            j
            for j, parts in enumerate(design.parts)
            if any(name in part.factor.variables for part in parts)
        ]
        self._factors = [factor.bound(variables) for factor in _factors(design, self.indices)]
        #: The variables that it is combined with.
        self.others = {other for factor in self._factors for other in factor.variables} - {name}

    def at(self, values: Mapping[str, Floats]) -> list[Floats]:
        """For arrays of any shapes that broadcast. Where a term is undefined, it is NaN."""

        def evaluated(factor: Factor) -> Floats:
            if factor.kind in ("column", "C"):
                return values[factor.variables[0]]
            own = np.broadcast_arrays(*(values[name] for name in factor.variables))
            flat = {name: v.ravel() for name, v in zip(factor.variables, own, strict=True)}
            return run(factor.steps, flat.__getitem__, strict=False).reshape(own[0].shape)

        factors = {factor.name: evaluated(factor) for factor in self._factors}
        return [_multiplied(self._design, j, factors) for j in self.indices]
