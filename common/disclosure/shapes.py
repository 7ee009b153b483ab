"""The few shapes that a factor of a plain study may have.

This is a list of what is allowed, which a person can review. Whatever is not on it has no shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeGuard

import numpy as np

from fedlogit.common.formulas.expressions import Factor
from fedlogit.common.formulas.levels import number
from fedlogit.common.formulas.steps import LOGIC, Bands, IfElse, Spline, Step, Text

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
_SYMMETRIC = (np.add, np.multiply, np.minimum, np.maximum)
#: What a spline may be of, each with its inverse.
_CURVES: dict[Step, np.ufunc] = {np.log: np.exp, np.log1p: np.expm1, np.sqrt: np.square}


class Cut(NamedTuple):
    """Parts the rows below `value` from those above."""

    value: float
    #: Whether the rows at `value` count as below.
    closed: bool


@dataclass(frozen=True)
class Shape:
    variable: str
    #: The same in any units: "itself", "square", "cube", a logarithm or root with its shift, a
    #: spline, or "clipped" at its cuts. None for a factor that only tells a row's level, or on
    #: which side of its cuts it lies.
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


_Value = _Scaled | float | Text | None


@lru_cache(maxsize=2048)
def shape_of(factor: Factor) -> Shape | None:
    if factor.kind == "cbind":
        return None
    if factor.kind == "Surv":
        return shape_of(factor.inner[-1])
    *inner, last = factor.steps
    found = _spline(inner, last) if isinstance(last, Spline) else _value(factor.steps)
    return found.shape if isinstance(found, _Scaled) else None


def shapes_of_condition(condition: Factor) -> list[Shape | None]:
    """Of each part that `&` joins. A plain condition narrows one column after another."""
    shapes, pending = [], [condition.steps]
    while pending:
        steps = pending.pop()
        if steps[-1] is np.logical_and:
            start, wanted = len(steps) - 1, 1  # back to where the right operand begins
            while wanted:
                start -= 1
                wanted += getattr(steps[start], "nin", 0) - 1
            pending += steps[:start], steps[start:-1]
        else:
            found = _value(steps)
            shapes.append(found.shape if _is_step(found) else None)
    return shapes


def _value(steps: Sequence[Step]) -> _Value:
    exact = (*_MIRRORED, *LOGIC, np.isnan, np.negative)
    if len(steps) > _MAX_STEPS and any(isinstance(s, np.ufunc) and s not in exact for s in steps):
        return None
    stack: list[_Value] = []
    for step in steps:
        if isinstance(step, str):
            stack.append(_Scaled(Shape(step)))
        elif isinstance(step, float | Text):  # a column of numbers can be compared with '1234'
            stack.append(step if (value := number(step)) is None else value)
        elif isinstance(step, IfElse) or step in LOGIC:
            stack[-step.nin :] = [_of_steps(stack[-step.nin :])]
        elif isinstance(step, Bands):
            cuts = (Cut(value, step.right) for value in step.breaks[1:-1])
            stack.append(_cut(stack.pop(), tuple(cuts)))
        elif isinstance(step, np.ufunc):
            stack[-step.nin :] = [_bounded(_apply(step, stack[-step.nin :]))]
        else:
            return None
    return stack[0]


def _is_step(value: _Value) -> TypeGuard[_Scaled]:
    return isinstance(value, _Scaled) and value.shape.curve is None


def _cut(x: _Value, cuts: tuple[Cut, ...]) -> _Value:
    """Only of the column as it is: after arithmetic, rounding would decide where a cut falls."""
    if isinstance(x, _Scaled) and x.linear and (x.scale, x.shift) == (1, 0):
        return _Scaled(Shape(x.shape.variable, None, cuts))
    return None


def _of_steps(operands: list[_Value]) -> _Value:
    """Logic or a choice among constants, which only the levels or cuts of one column decide."""
    shapes = [x.shape for x in operands if _is_step(x)]
    constants = sum(isinstance(x, float) for x in operands)
    if len({s.variable for s in shapes}) != 1 or len(shapes) + constants < len(operands):
        return None
    return _Scaled(replace(shapes[0], cuts=tuple(sorted({c for s in shapes for c in s.cuts}))))


def _clipped(x: _Scaled, function: np.ufunc, constant: float) -> _Value:
    if not (x.linear or x.shape.curve == "clipped"):
        return None
    cut = Cut((constant - x.shift) / x.scale, (function is np.maximum) == (x.scale > 0))
    return replace(x, shape=Shape(x.shape.variable, "clipped", (*x.shape.cuts, cut)))


def _spline(inner: Sequence[Step], spline: Spline) -> _Value:
    x, knots = _value(inner), np.array(spline.knots)
    if not isinstance(x, _Scaled):
        return None
    if x.linear:
        knots = (knots - x.shift) / x.scale
    elif len(inner) == 2 and inner[1] in _CURVES:
        with np.errstate(over="ignore"):
            knots = _CURVES[inner[1]](knots)
    else:
        return None
    cuts = tuple(Cut(knot, True) for knot in knots.tolist())
    return _Scaled(Shape(x.shape.variable, f"spline {spline.start} at {knots.tolist()}", cuts))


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
        case [_Scaled() as x, Text()]:
            return _cut(x, ())
        case [_Scaled() as x] if function is np.isnan:
            return _cut(x, ())
        case [_Scaled() as x]:
            return _of_one(function, x)
        case [_Scaled() as x, float() as constant]:
            return _with_constant(function, x, constant)
        case [float() as constant, _Scaled() as x] if function is np.subtract:
            return _Scaled(x.shape, -x.scale, constant - x.shift)
        case [float() as constant, _Scaled() as x] if function in (*_SYMMETRIC, *_MIRRORED):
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
    if function in (np.minimum, np.maximum):
        return _clipped(x, function, constant)
    if function in _MIRRORED:
        equality = function in (np.equal, np.not_equal)
        sides = (False, True) if equality else (function in (np.less_equal, np.greater),)
        return _cut(x, tuple(Cut(constant, side) for side in sides))
    return None
