"""The steps that an expression compiles to, and how they are run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold

COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC = (np.logical_and, np.logical_or, np.logical_not)


class NotFiniteError(ArithmeticError):
    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class Text:
    """A quoted level. Case and spacing are ignored, as in the data."""

    key: str
    value: str = field(compare=False)

    @classmethod
    def of(cls, value: str) -> "Text":
        return cls(fold(value), value)


@dataclass(frozen=True)
class IfElse:
    nin: ClassVar = 3

    def __call__(self, test: Floats, yes: Floats, no: Floats) -> Floats:
        return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


@dataclass(frozen=True)
class Among:
    """Whether a categorical column holds one of these levels."""

    nin: ClassVar = 1
    indices: tuple[int, ...]

    def __call__(self, values: Floats) -> Floats:
        return np.isin(values, self.indices).astype(np.float64)


@dataclass(frozen=True)
class Bands:
    """R's `cut`: the index of a value's band, or NaN outside them all."""

    nin: ClassVar = 1
    breaks: tuple[float, ...]
    #: Whether a band holds its upper end.
    right: bool = True
    #: Whether the one outer end that would be open is closed too.
    closed: bool = False

    def __call__(self, values: Floats) -> Floats:
        breaks = np.array(self.breaks)
        band = breaks[1:-1].searchsorted(values, "left" if self.right else "right")
        inside = (values >= breaks[0]) & (values <= breaks[-1])
        if not self.closed:
            inside &= values != breaks[0 if self.right else -1]
        return np.where(inside, band, np.nan)


@dataclass(frozen=True)
class Spline:
    """One curved column of a restricted cubic spline, scaled as in rms (Harrell 2015, eq. 2.25)."""

    nin: ClassVar = 1
    knots: tuple[float, ...]
    #: The knot at which it starts to rise.
    start: int

    def __call__(self, values: Floats) -> Floats:
        knots = self.knots
        unit = (knots[-1] - knots[0]) ** (2 / 3)

        def cube(knot: float) -> Floats:
            beyond = np.maximum(values - knot, 0) / unit
            return np.asarray(beyond * beyond * beyond)

        own, before, last = knots[self.start], knots[-2], knots[-1]
        tail = (before - own) * cube(last) - (last - own) * cube(before)
        return np.asarray(cube(own) + tail / (last - before))


Operation = np.ufunc | IfElse | Among | Bands | Spline
#: In postfix order: a variable's name, a constant, or a function of the values before it.
Step = str | float | Text | Operation


def run(steps: Sequence[Step], column: Callable[[str], Floats], *, strict: bool = True) -> Floats:
    """Unless `strict`, what is missing or undefined becomes NaN, and spreads as R's NA does."""
    stack: list[Floats] = []
    for step in steps:
        assert not isinstance(step, Text), "levels are looked up first"
        if isinstance(step, str | float):
            stack.append(column(step) if isinstance(step, str) else np.array(step))
        else:
            operands = stack[-step.nin :]
            with np.errstate(all="ignore"):
                result = np.asarray(step(*operands), dtype=np.float64)
            stack[-step.nin :] = [result if strict else _with_gaps(step, operands, result)]
        if strict:  # at every step, as a comparison would turn log(-1) into a plausible 0
            require_finite(stack[-1])
    return stack[0]


def _with_gaps(step: Operation, operands: list[Floats], result: Floats) -> Floats:
    if step is np.isnan or isinstance(step, IfElse):
        return result
    unknown = ~np.isfinite(result)
    for values in operands:
        unknown = unknown | np.isnan(values)
    if step is np.logical_or:
        unknown = unknown & ~((np.abs(operands[0]) > 0) | (np.abs(operands[1]) > 0))
    elif step is np.logical_and:
        unknown = unknown & (operands[0] != 0) & (operands[1] != 0)
    return np.where(unknown, np.nan, result)


def require_finite(values: Floats) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        raise NotFiniteError(int(finite.argmin()))
