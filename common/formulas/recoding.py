"""One model's coefficients for another coding of the same terms."""

from itertools import product
from math import prod

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.formula import Factor

#: A product of numeric factors and of indicators of any level but the first.
_Monomial = frozenset[tuple[Factor, int | None]]


def _expanded(design: Design, levels: dict[Factor, int]) -> list[dict[_Monomial, int]]:
    """Each column as a sum of monomials, which are the same for every coding."""

    def expand(factor: Factor, level: int | None) -> list[tuple[int, int | None]]:
        """Signs and levels. Level 0 stands for the constant 1."""
        if level is None:
            return [(1, None)]
        count = levels[factor]
        if level == 0:
            return [(1, 0), *((-1, other) for other in range(1, count))]
        return [(1, level)] if level < count else []

    return [
        {
            frozenset(
                (part.factor, level)
                for part, (_, level) in zip(parts, choice, strict=True)
                if level != 0
            ): prod(sign for sign, _ in choice)
            for choice in product(*(expand(part.factor, part.level) for part in parts))
        }
        for parts in design.parts
    ]


def recoded(coefficients: Floats, source: Design, target: Design) -> Floats:
    """Coefficients for `target` that predict what these do for `source`.

    Both number a variable's levels alike. `source` may have more, which no row then has.
    """
    levels = {factor: len(own) for factor, own in (source.levels | target.levels).items()}
    columns = _expanded(target, levels) + _expanded(source, levels)
    monomials = dict.fromkeys(monomial for column in columns for monomial in column)
    table = np.array([[column.get(m, 0) for column in columns] for m in monomials], float)
    ours, theirs = np.hsplit(table.reshape(len(monomials), len(columns)), [len(target.names)])
    # The change is in whole numbers. Rounding it keeps a large coefficient out of a small one.
    change = np.linalg.lstsq(ours, theirs)[0].round()
    if not np.array_equal(ours @ change, theirs):
        raise InputError("the study's formula must have the same terms as the model")
    return np.asarray(change @ coefficients, np.float64)
