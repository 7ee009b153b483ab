"""The few shapes that a factor of a plain study may have.

This is a list of what is allowed, which a person can review. Whatever is not on it has no shape.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fedlogit.common.formulas.expressions import Factor

# Beyond these, rounding would turn a change of units into a step at a place of one's choosing.
_LARGEST = 1e6
_MAX_STEPS = 15
# log(x + 1e-300) makes an outlier of each zero.
_LEAST_SHIFT = 1e-3
_POWERS = {2.0: "square", 3.0: "cube"}
_MIRRORED: dict[np.ufunc, np.ufunc] = {
    np.less: np.greater,
    np.less_equal: np.greater_equal,
    np.greater: np.less,
    np.greater_equal: np.less_equal,
    np.equal: np.equal,
    np.not_equal: np.not_equal,
}


class Cut(NamedTuple):
    """Parts the rows below `value` from those above."""

    value: float
    #: Whether the rows at `value` count as below.
    closed: bool


@dataclass(frozen=True)
class Shape:
    variable: str
    #: The same in any units: "itself", "square", "cube", or a logarithm or root with its shift.
    #: None for a factor that only tells on which side of its cuts a row lies.
    curve: str | None = "itself"
    cuts: tuple[Cut, ...] = ()


@dataclass(frozen=True)
class _Scaled:
    """scale * shape + shift."""

    shape: Shape
    scale: float = 1.0
    shift: float = 0.0

    @property
    def linear(self) -> bool:
        return self.shape.curve == "itself" and not self.shape.cuts

    def curved(self, curve: str) -> "_Scaled":
        return _Scaled(replace(self.shape, curve=curve))


_Value = _Scaled | float | None


@lru_cache(maxsize=2048)
def shape_of(factor: Factor) -> Shape | None:
    stack: list[_Value] = []
    for step in factor.steps if len(factor.steps) <= _MAX_STEPS else ():
        if isinstance(step, np.ufunc):
            stack[-step.nin :] = [_bounded(_apply(step, stack[-step.nin :]))]
        elif isinstance(step, str | float):
            stack.append(_Scaled(Shape(step)) if isinstance(step, str) else step)
        else:
            return None
    return stack[0].shape if stack and isinstance(stack[0], _Scaled) else None


def _bounded(value: _Value) -> _Value:
    if not isinstance(value, _Scaled):
        return value
    scale = abs(value.scale)
    moderate = 1 / _LARGEST <= scale <= _LARGEST and abs(value.shift) <= _LARGEST * scale
    return value if moderate else None


def _apply(function: np.ufunc, operands: list[_Value]) -> _Value:
    if all(isinstance(operand, float) for operand in operands):
        return float(function(*np.array(operands)))
    if any(x is None or (isinstance(x, _Scaled) and x.shape.curve is None) for x in operands):
        return None
    match operands:
        case [_Scaled() as x]:
            return _of_one(function, x)
        case [_Scaled() as x, float() as constant]:
            return _with_constant(function, x, constant)
        case [float() as constant, _Scaled() as x] if function is np.subtract:
            return _Scaled(x.shape, -x.scale, constant - x.shift)
        case [float() as constant, _Scaled() as x] if function in (np.add, np.multiply, *_MIRRORED):
            return _with_constant(_MIRRORED.get(function, function), x, constant)
        case [_Scaled() as x, other] if function is np.multiply and x == other and x.linear:
            return x.curved("square")
    return None


def _of_one(function: np.ufunc, x: _Scaled) -> _Value:
    if function is np.negative:
        return _Scaled(x.shape, -x.scale, -x.shift)
    if function not in (np.log, np.log1p, np.sqrt) or not x.linear or x.scale < 0:
        return None
    shift = (x.shift + (function is np.log1p)) / x.scale
    if shift != 0 and shift < _LEAST_SHIFT:
        return None
    return x.curved(f"{'root' if function is np.sqrt else 'log'} {shift!r}")


def _with_constant(function: np.ufunc, x: _Scaled, constant: float) -> _Value:
    if function in (np.add, np.subtract):
        return replace(x, shift=float(function(x.shift, constant)))
    if function in (np.multiply, np.divide) and constant:
        factor = float(function(1.0, constant))
        return _Scaled(x.shape, x.scale * factor, x.shift * factor)
    if function is np.power and x.linear and constant in _POWERS:
        return x.curved(_POWERS[constant])
    if function is np.power and constant == 0.5:
        return _of_one(np.sqrt, x)
    # Only on the column as it is: after arithmetic, rounding would decide where the cut falls.
    if function in _MIRRORED and x.linear and (x.scale, x.shift) == (1, 0):
        equality = function in (np.equal, np.not_equal)
        sides = (False, True) if equality else (function in (np.less_equal, np.greater),)
        return _Scaled(Shape(x.shape.variable, None, tuple(Cut(constant, s) for s in sides)))
    return None
