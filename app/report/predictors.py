"""A model's predictors as a reader thinks of them: `age`, and not `age` and `I(age^2)`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import run
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.wording import Wording

_POSITIVE = np.geomspace(1e-9, 1e12, 4001)
_GRID = np.concatenate([-_POSITIVE[::-1], _POSITIVE])
_PROBES = np.array([1e-4, 0.3, 1, 7, 60, 900, 1e5])
#: A normal variable has 90% of its values within this many SDs of its mean.
_REACH = 1.645


@dataclass(frozen=True, eq=False)
class Categories:
    """Its values are those that its factor takes: a level's index, or 0 and 1."""

    label: str
    factors: tuple[Factor]
    #: By value, the reference first.
    names: Mapping[float, str]

    @property
    def reference(self) -> float:
        return self.shown[0]

    @property
    def shown(self) -> list[float]:
        return list(self.names)

    def name(self, value: float) -> str:
        return self.names[value]

    def column(self, factor: Factor, values: Floats) -> Floats:
        return values


@dataclass(frozen=True, eq=False)
class Amount:
    """A numeric variable, with every factor that is a function of it alone."""

    variable: str
    factors: tuple[Factor, ...]
    found: StudyResult

    @property
    def label(self) -> str:
        return self._words.label(self.variable)

    @property
    def _words(self) -> Wording:
        return Wording(self.found.variables)

    @property
    def columns(self) -> list[Factor]:
        return [column for factor in self.factors for column in factor.columns]

    def name(self, value: float) -> str:
        return self._words.value(self.variable, value)

    def column(self, factor: Factor, values: Floats) -> Floats:
        return run(factor.steps, lambda _: values, strict=False)

    @cached_property
    def slope(self) -> float | None:
        """The rise in its one column for each unit, if that is a straight line."""
        return self._steady(np.concatenate([-_PROBES, _PROBES]), lambda x: x + 1)

    @cached_property
    def doubling(self) -> float | None:
        """The rise in its one column when it doubles, if that is a logarithm."""
        return self._steady(_PROBES, lambda x: 2 * x)

    def _steady(self, start: Floats, move: Callable[[Floats], Floats]) -> float | None:
        column, *others = self.columns
        rises = self.column(column, move(start)) - self.column(column, start)
        steady = not others and rises[0] != 0 and np.allclose(rises, rises[0], rtol=1e-6, atol=0)
        return float(np.median(rises)) if steady else None

    @cached_property
    def span(self) -> tuple[float, float] | None:
        """Where most patients lie, as far as the result says. It has no minimum or maximum."""
        entry = self.found.variables.get(self.variable)
        allowed = (entry and entry.range) or (-math.inf, math.inf)
        ends = [*self._usual(), *self.knots] or allowed
        low, high = max(min(ends), allowed[0]), min(max(ends), allowed[1])
        if not 0 < high - low < 1e15:
            return None
        grid = np.linspace(low, high, 201)
        grid = grid[np.isfinite([self.column(each, grid) for each in self.columns]).all(axis=0)]
        return (float(grid[0]), float(grid[-1])) if len(grid) > 1 else None

    @property
    def knots(self) -> list[float]:
        own = (f for f in self.factors if f.inner and f.inner[0].steps == (self.variable,))
        return [knot for factor in own if isinstance(factor.knots, tuple) for knot in factor.knots]

    def _usual(self) -> tuple[float, ...]:
        """The values at which its columns are near their means, judged by the simplest first."""
        inside = np.full(len(_GRID), True)
        for column in sorted(self.columns, key=lambda column: len(column.steps)):
            spread = self.found.spreads.get(column.name)
            if spread is None or spread.binary:
                continue
            if slope := replace(self, factors=(column,)).slope:
                (origin,) = self.column(column, np.zeros(1))
                return _bounds((spread.mean - origin) / slope, spread.sd / abs(slope))
            values = self.column(column, _GRID)
            inside &= np.abs(values - spread.mean) <= _REACH * spread.sd
            if np.allclose(values, values[::-1]):  # as for a square
                inside &= _GRID > 0
            if inside.any() and not (inside[0] or inside[-1]):
                return float(_GRID[inside][0]), float(_GRID[inside][-1])
        return ()

    @cached_property
    def shown(self) -> list[float]:
        """A low, a middle and a high round value."""
        assert self.span
        low, high = self.span
        logs = low > 0 and any(replace(self, factors=(c,)).doubling for c in self.columns[:1])
        values = (np.geomspace if logs else np.linspace)(low, high, 9)[[1, 4, 7]]
        # Each may move by under an eighth of the span, so they stay within it, and in order.
        room = values * (1 - (low / high) ** 0.125) if logs else np.full(3, (high - low) / 8)
        return [_rounded(value, within) for value, within in zip(values, room, strict=True)]

    @property
    def reference(self) -> float:
        return self.shown[1]


Predictor = Categories | Amount


def _rounded(value: float, within: float) -> float:
    power = 10.0 ** math.floor(math.log10(2 * within))
    step = power * (5 if 2 * within >= 5 * power else 1)
    return float(f"{round(value / step) * step:.12g}") + 0.0


def _bounds(mean: float, sd: float) -> tuple[float, float]:
    """A skewed variable's mean is within two SDs of 0, though it has no value below that."""
    low = mean - _REACH * sd
    return max(low, 0) if mean > sd / 2 else low, mean + _REACH * sd


def predictors(found: StudyResult, design: Design) -> dict[Factor, Predictor]:
    """By each factor of the design's parts. One that cannot be moved by itself has none."""
    by_variable: dict[str, list[Factor]] = {}
    for factor in design.formula.factors:
        for name in factor.variables:
            by_variable.setdefault(name, []).append(factor)
    known: dict[Factor, Predictor] = {}
    for factors in by_variable.values():
        alone = all(by_variable[name] == factors for f in factors for name in f.variables)
        if alone and (predictor := _predictor(found, design, factors)):
            known |= {column: predictor for factor in factors for column in factor.columns}
    return known


def _predictor(found: StudyResult, design: Design, factors: Sequence[Factor]) -> Predictor | None:
    words, first = Wording(found.variables), factors[0]
    name, label = first.variables[0], words.factor(first)
    if len(factors) == 1:
        if levels := design.levels.get(first):
            parts = (part for column in design.parts for part in column if part.factor == first)
            reference = next((part.reference for part in parts if part.reference), None)
            order = sorted(first.level_order(found.variables), key=lambda i: levels[i] != reference)
            return Categories(
                label, (first,), {i: words.level(first.subject, levels[i]) for i in order}
            )
        if first.is_binary:
            return Categories(label, (first,), {0: "no", 1: "yes"})
        spread = found.spreads.get(first.name)
        if first.kind == "column" and spread and spread.binary:
            return Categories(label, (first,), {i: words.level(name, str(i)) for i in (0, 1)})
    entry = found.variables.get(name)
    if len(first.variables) > 1 or (entry and entry.levels):
        return None
    return Amount(name, tuple(factors), found)
