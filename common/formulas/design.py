"""From a formula and a data dictionary to the design matrix.

Nothing here depends on the data, so every site builds the same columns.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy
from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import DataError, InputError
from fedlogit.common.formulas.contrasts import blocks
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.formula import Formula
from fedlogit.common.formulas.levels import check_only_compared
from fedlogit.common.formulas.steps import NotFiniteError, require_finite, run
from fedlogit.common.formulas.survival import NO_ENTRY, time_faults
from fedlogit.common.models.base import Fault, Outcome, get_family
from fedlogit.common.models.families import FamilyName

INTERCEPT = "Intercept"
Locate = Callable[[int], str]
#: Rows worked on at a time, so that checks and products find their operands in the cache.
_BLOCK = 65_536
_UNDECLARED = Variable()


class Part(NamedTuple):
    """One of the things that are multiplied to make a design column."""

    label: str
    factor: Factor
    #: The index of the level that it indicates. None for a numeric factor.
    level: int | None = None
    #: The level that it is compared with, if any.
    reference: str | None = None


class Design:
    """`references` gives the index of a variable's reference level, where it is not the first."""

    def __init__(
        self,
        formula: Formula,
        variables: Mapping[str, Variable],
        family: FamilyName = "binomial",
        *,
        references: Mapping[str, int] | None = None,
    ) -> None:
        self.formula = formula
        self.family = get_family(family, _classes(formula, variables, family))
        self.intercept = self.formula.intercept
        self.outcome_needs = outcome_needs(self.formula, variables, family)
        self.predictor_needs = [column_need(name, variables) for name in self.formula.predictors]
        #: Of each categorical factor.
        self.levels = _factor_levels(self.formula, variables)
        self._variables = variables
        self._bound: dict[Factor, Factor] = {}
        #: What each column is the product of.
        self.parts: list[tuple[Part, ...]] = [()] if self.intercept else []
        self.term_columns: dict[str, list[int]] = {}
        self._lay_out(references or {})
        self.names = [":".join(part.label for part in parts) or INTERCEPT for parts in self.parts]
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"two terms would be named {listed(twice)}; rename the column")
        self.parameters = self.family.parameters(self.names)
        if len(self.parameters) > MAX_TERMS:
            raise _too_wide(formula.outcome.name)

    def places(self, columns: Iterable[int]) -> list[int]:
        """Among the parameters, the coefficients of these columns."""
        names = {self.names[j] for j in columns}
        own = enumerate(self.parameters)
        return [i for i, each in own if each.kind == "coefficient" and each.term in names]

    def _lay_out(self, references: Mapping[str, int]) -> None:
        def choices(factor: Factor, drops: bool) -> list[Part]:
            if factor not in self.levels:
                return [Part(column.name, column) for column in factor.columns]
            levels, order = self.levels[factor], factor.level_order(self._variables)
            reference = levels[references.get(factor.subject, order[0])] if drops else None
            return [
                Part(f"{factor.name}[{'T.' if drops else ''}{levels[i]}]", factor, i, reference)
                for i in order
                if levels[i] != reference
            ]

        for term in self.formula.terms:
            if prod(len(self.levels.get(f, f.columns)) for f in term.factors) > MAX_TERMS:
                raise _too_wide(term.name)
        for term, runs in blocks(self.formula, self.levels):
            first = len(self.parts)
            for entries in runs:
                # The first factor varies fastest.
                cells = product(*(choices(*entry) for entry in reversed(entries)))
                self.parts += [cell[::-1] for cell in cells]
            if len(self.parts) > MAX_TERMS:
                raise _too_wide(term.name)
            self.term_columns[term.name] = list(range(first, len(self.parts)))

    def without(self, names: Collection[str]) -> Self:
        """The same design, less these columns."""
        kept = [j for j, name in enumerate(self.names) if name not in names]
        place, design = {j: i for i, j in enumerate(kept)}, copy(self)
        design.parts, design.names = [self.parts[j] for j in kept], [self.names[j] for j in kept]
        design.parameters = self.family.parameters(design.names)
        design.term_columns = {
            term: [place[j] for j in columns if j in place]
            for term, columns in self.term_columns.items()
        }
        return design

    def matrix(
        self,
        columns: Mapping[str, Floats],
        n: int,
        *,
        overrides: Mapping[str, Floats] | None = None,
        locate: Locate | None = None,
    ) -> Floats:
        """One row for each design column. `overrides` replaces numeric factors, by their names."""
        factors, overrides = self.formula.factors, overrides or {}
        if unknown := overrides.keys() - {f.name for f in factors if f not in self.levels}:
            raise ValueError(f"not numeric factors of the formula: {listed(unknown)}")
        out = np.empty((len(self.parts), n))
        for start in range(0, n, _BLOCK):
            rows = slice(start, min(start + _BLOCK, n))
            values: dict[str, Floats] = {}
            for name, parts, target in zip(self.names, self.parts, out[:, rows], strict=True):
                for factor in (part.factor for part in parts):
                    if factor.name in overrides:
                        values[factor.name] = overrides[factor.name][rows]
                    elif factor.name not in values:
                        values[factor.name] = self._values(factor, columns, rows, locate)
                _multiply(parts, values, target)
                if len(parts) > 1 or name in overrides:
                    _check(target, name, start, locate)
        return out

    def vectors(
        self, columns: Mapping[str, Floats], n: int, locate: Locate | None = None
    ) -> list[Floats]:
        """The rows of `matrix`. A variable that is a term as it stands is not copied."""
        factors = {part.factor.name: part.factor for parts in self.parts for part in parts}
        values = {name: self.values(factor, columns, locate) for name, factor in factors.items()}
        vectors = []
        for name, parts in zip(self.names, self.parts, strict=True):
            if len(parts) == 1 and parts[0].level is None:
                vectors.append(np.ascontiguousarray(values[parts[0].factor.name]))
            elif not parts:
                vectors.append(_ones(n))
            else:
                vectors.append(np.empty(n))
                _multiply(parts, values, vectors[-1])
                _check(vectors[-1], name, 0, locate)
        return vectors

    def offset(self, columns: Mapping[str, Floats], locate: Locate | None = None) -> Floats | None:
        total: Floats | None = None
        for factor in self.formula.offsets:
            values = self.values(factor, columns, locate)
            with np.errstate(over="ignore"):
                total = values.copy() if total is None else total + values
            _check(total, factor.name, 0, locate)
        return total

    def response(self, columns: Mapping[str, Floats], locate: Locate | None = None) -> Floats:
        """For a plain outcome, this is the column itself and not a copy."""
        if status := self.formula.competing:
            return (self.values(status, columns, locate) > 0).astype(np.float64)
        values = self.values(self.formula.outcome, columns, locate)
        self._refuse(self.family.faults(values), locate)
        return values

    def _refuse(self, faults: Iterable[Fault], locate: Locate | None) -> None:
        outcome = self.formula.outcome
        for rows, what, kind in faults:
            if rows.any():
                place = _place(int(rows.argmax()), locate)
                message = f"{place}: the outcome {quoted(outcome.name)} {what}"
                raise DataError(message, kind=kind, column=outcome.name)

    def outcome_columns(
        self, columns: Mapping[str, Floats], locate: Locate | None = None
    ) -> Floats | None:
        """Of Surv(): the starts, the stops, and then each column in strata(), by rows.

        Without entry times, each start is `NO_ENTRY`. The status is the `response`.
        """
        if not self.family.several_columns:
            return None
        outcome = self.formula.outcome
        times = [self.values(part, columns, locate) for part in outcome.inner[:-1]]
        self._refuse(time_faults(outcome, times), locate)
        starts = [np.full(len(times[0]), NO_ENTRY)] * (len(times) == 1)
        return np.array([*starts, *times, *(columns[f.name] for f in self.formula.strata)])

    def values(
        self, factor: Factor, columns: Mapping[str, Floats], locate: Locate | None = None
    ) -> Floats:
        """One factor's, for complete rows. Those of a category are its levels' indices."""
        return self._values(factor, columns, slice(0, None), locate)

    def where_defined(self, factor: Factor, columns: Mapping[str, Floats]) -> Floats:
        """As `values`, but NaN where those would be an error, so that no row can raise one."""
        values = run(self._ready(factor).steps, columns.__getitem__, strict=False)
        levels = factor.levels(self._variables)
        defined = (values >= 0) & (values < len(levels)) if levels else np.isfinite(values)
        return np.where(defined, values, np.nan)

    def matrix_where_defined(self, columns: Mapping[str, Floats], n: int) -> Floats:
        """As `matrix`. A row that would be an error has a value that is not finite."""
        factors = {part.factor.name: part.factor for parts in self.parts for part in parts}
        values = {name: self.where_defined(factor, columns) for name, factor in factors.items()}
        out = np.empty((len(self.parts), n))
        for parts, target in zip(self.parts, out, strict=True):
            _multiply(parts, values, target)
        for own in values.values():
            out[:, np.isnan(own)] = np.nan
        return out

    def _ready(self, factor: Factor) -> Factor:
        if factor not in self._bound:
            self._bound[factor] = factor.bound(self._variables)
        return self._bound[factor]

    def _values(
        self, factor: Factor, columns: Mapping[str, Floats], rows: slice, locate: Locate | None
    ) -> Floats:
        try:
            values = self._ready(factor).evaluate(lambda name: columns[name][rows])
        except NotFiniteError as fault:
            row = rows.start + fault.row
            detail = f", where {factor.describe(columns, row)}"
            raise _not_finite(factor.name, row, locate, detail) from None
        # An index beyond the levels would match no indicator, and so pass for the reference.
        levels = self.levels.get(factor)
        if levels and len(values) and not 0 <= values.min() <= values.max() < len(levels):
            name = factor.variables[0]
            message = f"{quoted(name)} has a level that the model does not have"
            raise DataError(message, kind="an undeclared level", column=name)
        return values


_ONES: WeakValueDictionary[int, Floats] = WeakValueDictionary()


def _ones(n: int) -> Floats:
    """All designs of one length share their intercept."""
    if (ones := _ONES.get(n)) is None:
        ones = _ONES[n] = np.ones(n)
        ones.flags.writeable = False
    return ones


def _multiply(parts: tuple[Part, ...], values: Mapping[str, Floats], out: Floats) -> None:
    if not parts:
        out.fill(1.0)
    for i, (_, factor, level, _) in enumerate(parts):
        operand = values[factor.name] if level is None else values[factor.name] == level
        if i:
            with np.errstate(all="ignore"):
                out *= operand
        else:
            np.copyto(out, operand)


def _check(values: Floats, term: str, start: int, locate: Locate | None) -> None:
    try:
        require_finite(values)
    except NotFiniteError as fault:
        raise _not_finite(term, start + fault.row, locate) from None


def _place(row: int, locate: Locate | None) -> str:
    return locate(row) if locate else f"usable row {row + 1}"


def _not_finite(term: str, row: int, locate: Locate | None, detail: str = "") -> DataError:
    message = f"{_place(row, locate)}: the term {quoted(term)} is infinite or undefined{detail}"
    return DataError(message, kind="an infinite or undefined value", column=term)


def _too_wide(term: str) -> InputError:
    return InputError(f"with {quoted(term)} the model passes the limit of {MAX_TERMS} coefficients")


def column_need(name: str, variables: Mapping[str, Variable]) -> Need:
    variable = variables.get(name, _UNDECLARED)
    if variable.excluded:
        variable = variable.model_copy(update={"levels": variable.all_levels, "excluded": ()})
    return Need(name, "categorical" if variable.levels else "numeric", variable)


def check_arithmetic(
    factors: Iterable[Factor], variables: Mapping[str, Variable], categorical: Iterable[str]
) -> None:
    """A `categorical` variable may have no levels yet. It too can only be compared."""
    waiting = {name for name in categorical if not variables.get(name, _UNDECLARED).levels}
    for factor in factors:
        if waiting.isdisjoint(factor.variables):
            factor.bound(variables)
        else:
            check_only_compared(factor.steps, waiting)


def _factor_levels(
    formula: Formula, variables: Mapping[str, Variable]
) -> dict[Factor, tuple[str, ...]]:
    check_arithmetic(formula.computed, variables, ())
    found = {}
    for factor in formula.factors:
        name = factor.variables[0]
        if levels := factor.levels(variables):
            found[factor] = levels
        elif factor.kind == "C":
            raise InputError(
                f"{quoted(factor.name)} needs the `levels` of {quoted(name)} under `variables`, "
                "so that every site builds the same columns"
            )
    return found


def _outcome(formula: Formula, variables: Mapping[str, Variable]) -> Outcome:
    factor = formula.outcome
    first = column_need(factor.variables[0], variables).variable
    levels, has_event = first.levels or (), first.event is not None
    return Outcome(factor.name, factor.kind, factor.is_binary, factor.variables, levels, has_event)


def _classes(
    formula: Formula, variables: Mapping[str, Variable], family: FamilyName
) -> tuple[str, ...]:
    """The levels of the outcome, for a family that models each."""
    name = formula.outcome.name
    if not get_family(family).classes or formula.outcome.kind != "column":
        return ()
    if not (levels := variables.get(name, _UNDECLARED).levels):
        raise InputError(
            f"the family {family} needs the `levels` of the outcome {quoted(name)} under "
            "`variables`, so that every site has them in the same order"
        )
    return levels


def outcome_needs(
    formula: Formula, variables: Mapping[str, Variable], family: FamilyName
) -> list[Need]:
    if formula.outcome.kind == "Surv" and not get_family(family).several_columns:
        raise InputError(f"Surv() needs the family cox, and not {family}")
    kinds = {} if formula.competing else get_family(family).coding(_outcome(formula, variables))
    needs = (column_need(name, variables) for name in formula.outcome.variables)
    return [replace(need, kind=kinds.get(need.name, need.kind)) for need in needs]
