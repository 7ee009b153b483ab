"""A formula's factor: a column, arithmetic on columns, categories or a spline."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.levels import bind, find_level
from fedlogit.common.formulas.steps import (
    COMPARISONS,
    LOGIC,
    Bands,
    IfElse,
    Spline,
    Step,
    Text,
    require_finite,
    run,
)


@dataclass(frozen=True)
class Factor:
    """Factors are equal when they differ only in spelling, as I(x^2) and I(x ** 2.0) do."""

    #: As formulaic names it.
    name: str = field(compare=False)
    #: Text that parses back to this factor.
    source: str = field(compare=False)
    #: "C" is a variable's own categories, and "groups" are made by the formula, as with cut().
    kind: Literal["column", "C", "arithmetic", "offset", "groups", "rcs", "cbind", "Surv"]
    steps: tuple[Step, ...]
    #: Of groups, whose steps give an index into these.
    labels: tuple[str, ...] = ()
    #: The levels that come first: a reference, by name or by position from 1, or all of them.
    order: tuple[Text | int, ...] = ()
    #: Of a spline: where they are, or how many are yet to be placed.
    knots: tuple[float, ...] | int = ()
    #: What a spline is of, the two counts of cbind(), or the times and the status of Surv().
    inner: tuple["Factor", ...] = ()

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @property
    def is_comparison(self) -> bool:
        """Whether R would hold it as TRUE and FALSE."""
        logical = (*COMPARISONS.values(), *LOGIC, np.isnan)
        return self.kind in ("arithmetic", "offset") and self.steps[-1] in logical

    @property
    def is_binary(self) -> bool:
        """Whether its very form makes it 0 or 1."""
        if self.kind == "Surv":
            return self.inner[-1].is_binary
        flags = ((1.0, 0.0, IfElse()), (0.0, 1.0, IfElse()))
        return self.is_comparison or self.kind == "cbind" or self.steps[-3:] in flags

    @cached_property
    def columns(self) -> tuple["Factor", ...]:
        """A spline's, as R names them, the straight one first. Any other factor is its own."""
        if self.kind != "rcs":
            return (self,)
        (x,), knots = self.inner, () if isinstance(self.knots, int) else self.knots
        found = [replace(x, name=self.name + x.name)]
        for start in range(len(knots) - 2):
            name = found[-1].name + "'"
            found.append(Factor(name, name, "arithmetic", (*x.steps, Spline(knots, start))))
        return tuple(found)

    def levels(self, variables: Mapping[str, Variable]) -> tuple[str, ...]:
        """Its categories, by the index that `evaluate` gives. A numeric factor has none."""
        if self.kind in ("column", "C") and self.variables[0] in variables:
            return variables[self.variables[0]].levels or ()
        return self.labels

    def level_order(self, variables: Mapping[str, Variable]) -> list[int]:
        """The indices of its levels, the reference first."""
        levels, name = self.levels(variables), self.subject
        known = levels if self.labels else variables[name].all_levels
        first = []
        for level in self.order:
            if isinstance(level, int) and level > len(levels):
                raise InputError(
                    f"in {quoted(self.name)} a number is a level's position, and there are only "
                    f"{len(levels)}; put a level in quotes"
                )
            first.append(level - 1 if isinstance(level, int) else find_level(level, known, name))
        rest = [i for i in range(len(levels)) if i not in first]
        if len(first) > 1 and rest:
            absent = listed(levels[i] for i in rest)
            raise InputError(f"{quoted(self.name)} lacks {absent}; leave rows out with `include`")
        if first and len(first) < 2 and first[0] >= len(levels):
            raise InputError(f"no included row has the reference level of {quoted(self.name)}")
        return [*(i for i in dict.fromkeys(first) if i < len(levels)), *rest]

    @property
    def subject(self) -> str:
        """What a table calls it: `cp` for C(cp)."""
        return self.variables[0] if self.kind in ("column", "C") else self.name

    def bound(self, variables: Mapping[str, Variable]) -> "Factor":
        """With the levels that it names looked up, ready to evaluate. Raises InputError."""
        if self.kind in ("column", "C"):
            return self
        return replace(self, steps=bind(self.steps, variables))

    def evaluate(self, column: Callable[[str], Floats]) -> Floats:
        """The values, which may be the column itself. Raises NotFiniteError."""
        if IfElse() not in self.steps:
            return run(self.steps, column)
        values = run(self.steps, column, strict=False)  # the branch not taken may be undefined
        require_finite(values)
        return values

    def describe(self, columns: Mapping[str, Floats], row: int) -> str:
        values = ", ".join(f"{quoted(name)} is {columns[name][row]:g}" for name in self.variables)
        banded = isinstance(self.steps[-1], Bands)
        return values + "; the breaks must cover every value, as -Inf and Inf do" * banded
