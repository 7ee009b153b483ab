"""The conditions of `include`, which say who is in a study."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.limits import MAX_FORMULA_CHARS
from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.compiler import Compiler
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import run
from fedlogit.common.formulas.tokens import Tokens

MAX_CONDITIONS = 30


@lru_cache(maxsize=256)
def parse_condition(text: str) -> Factor:
    """Its name is the text as typed."""
    if len(text) > MAX_FORMULA_CHARS:
        raise InputError(f"a condition is longer than the limit of {MAX_FORMULA_CHARS} characters")
    tokens = Tokens(text, "condition")
    compiler = Compiler(tokens, gaps=True)
    piece = compiler.number(depth=1)
    if tokens.next.kind != "end":
        raise tokens.unexpected("`&` or `|`")
    condition = Factor(text.strip(), piece.text, "arithmetic", tuple(compiler.steps))
    if not (condition.is_comparison and condition.variables):
        raise InputError(
            f"the condition {quoted(text)} must compare a variable with something, "
            "as in age >= 18 or sex == 'female'"
        )
    return condition


def narrowing(
    conditions: Sequence[Factor], variables: Mapping[str, Variable], columns: Mapping[str, Floats]
) -> Iterator[NDArray[np.bool_]]:
    """After each condition, the rows that have met all so far. An unknown answer is a no."""
    kept: NDArray[np.bool_] = np.ones((), bool)
    for condition in conditions:
        kept = kept & (
            run(condition.bound(variables).steps, columns.__getitem__, strict=False) == 1
        )
        yield kept


def possible_levels(
    name: str, conditions: Sequence[Factor], variables: Mapping[str, Variable]
) -> list[str]:
    """The variable's levels that an included row can have, whatever its other values."""
    levels = variables[name].all_levels
    codes, unknown = np.arange(len(levels), dtype=np.float64), np.full(len(levels), np.nan)
    possible = np.ones(len(levels), bool)
    for condition in conditions:
        # is.na() would take "could be anything" for "missing".
        if condition.variables == (name,) or np.isnan not in condition.steps:
            steps = condition.bound(variables).steps
            possible &= run(steps, lambda v: codes if v == name else unknown, strict=False) != 0
    return [level for level, can in zip(levels, possible, strict=True) if can]
