"""Looking up the levels that a formula or a condition names."""

import math
from collections.abc import Container, Mapping, Sequence
from itertools import pairwise

import numpy as np

from fedlogit.common.base.spelling import fold, hint, listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.steps import COMPARISONS, Among, Step, Text

_FLAGS = {"false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0}


def number(level: Text | float) -> float | None:
    """What a column of numbers holds for it."""
    if isinstance(level, float):
        return level
    try:
        value = float(level.key)
    except ValueError:
        return _FLAGS.get(level.key)
    return value if math.isfinite(value) else None


def find_level(level: Text | float, levels: Sequence[str], name: str) -> int:
    if isinstance(level, Text) and level.key in (keys := list(map(fold, levels))):
        return keys.index(level.key)
    numbers, wanted = [number(Text.of(each)) for each in levels], number(level)
    # Among other codes, 1 need not mean yes.
    flags = [fold(each) in _FLAGS for each in levels]
    alike = len(levels) == 2 or (not any(flags) and getattr(level, "key", "") not in _FLAGS)
    if wanted is not None and alike and numbers.count(wanted) == 1:
        return numbers.index(wanted)
    text = level.value if isinstance(level, Text) else f"{level:.15g}"
    advice = hint(text, levels) or f"; its levels are {listed(levels)}"
    raise InputError(f"{quoted(name)} has no level {quoted(text)}{advice}")


def compared_with_text(steps: Sequence[Step]) -> list[str]:
    """The variables that must have levels. '1' and TRUE suit a column of numbers too."""
    return [
        name
        for name, level in pairwise(steps)
        if isinstance(name, str) and isinstance(level, Text)
        if level.key not in ("true", "false") and (level.key in _FLAGS or number(level) is None)
    ]


def bind(steps: Sequence[Step], variables: Mapping[str, Variable]) -> tuple[Step, ...]:
    """The steps for columns as they are read, in which a category is its level's index."""
    for name in compared_with_text(steps):
        if not _levels(name, variables):
            raise InputError(
                f"a comparison with a level needs the `levels` of {quoted(name)} under "
                "`variables`, so that another spelling at some site cannot pass unseen"
            )
    bound: list[Step] = []
    at = 0
    while at < len(steps):
        if test := _level_test(steps[at : at + 3], variables):
            bound += test
            at += 3
            continue
        step, at = steps[at], at + 1
        if _levels(step, variables) and tuple(steps[at : at + 1]) != (np.isnan,):
            raise _no_arithmetic(str(step))
        bound.append(number(step) or 0.0 if isinstance(step, Text) else step)
    return tuple(bound)


def check_only_compared(steps: Sequence[Step], names: Container[str]) -> None:
    def is_test(constant: Step, test: Step) -> bool:
        return isinstance(constant, Text | float) and test in COMPARISONS.values()

    padded: list[Step] = ["", *steps, "", ""]
    for before, name, after, next_after in zip(*(padded[i:] for i in range(4)), strict=False):
        compared = after is np.isnan or is_test(after, next_after) or is_test(before, after)
        if isinstance(name, str) and name in names and not compared:
            raise _no_arithmetic(name)


def _levels(step: Step, variables: Mapping[str, Variable]) -> tuple[str, ...]:
    return variables[step].all_levels if isinstance(step, str) and step in variables else ()


def _level_test(three: Sequence[Step], variables: Mapping[str, Variable]) -> list[Step]:
    """For a categorical variable compared with a constant, on either side."""
    if len(three) < 3 or not isinstance(test := three[2], np.ufunc):
        return []
    flipped = isinstance(three[1], str)
    name, level = three[1::-1] if flipped else three[:2]
    levels = _levels(name, variables)
    if not (levels and isinstance(level, Text | float) and test in COMPARISONS.values()):
        return []
    if test in (np.equal, np.not_equal):
        holds = test(np.arange(len(levels)), find_level(level, levels, str(name)))
    else:
        codes = [None if fold(each) in _FLAGS else number(Text.of(each)) for each in levels]
        if None in codes:
            raise _no_arithmetic(str(name))
        sides = np.array(codes), np.array(number(level))
        holds = test(*sides[::-1] if flipped else sides)
    return [name, Among(tuple(np.flatnonzero(holds).tolist()))]


def _no_arithmetic(name: str) -> InputError:
    return InputError(
        f"{quoted(name)} is categorical, so the formula cannot use it in arithmetic; "
        "compare it with a level by `==`, `!=` or `%in%`"
    )
