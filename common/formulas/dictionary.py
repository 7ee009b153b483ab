"""The data dictionary: what a study says about each column."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import field_serializer, field_validator, model_validator

from fedlogit.common.base.limits import MAX_LEVELS
from fedlogit.common.base.schema import Record, added
from fedlogit.common.base.spelling import fold, hint, quoted


def _as_text(value: Any) -> Any:
    """A code as a data file would spell it. What is no code is left for pydantic to refuse."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip() if isinstance(value, str | int | float) else value


class Variable(Record):
    #: The first is the reference. Without levels a predictor is numeric.
    levels: tuple[str, ...] | None = None
    #: For a binary outcome, the value that counts as 1. Default: the second level, or else
    #: 1, yes or true.
    event: str | None = None
    #: Codes that mean "missing", beside blanks and the usual spellings of NA.
    missing: tuple[str, ...] = ()
    #: The lowest and highest allowed value.
    range: tuple[float, float] | None = None
    out_of_range: Literal["error", "missing"] = "error"
    #: Further levels that the data may hold, but that `include` leaves no row with.
    excluded: tuple[str, ...] = added(())
    #: What codes mean. A site whose file labels them otherwise is stopped.
    labels: dict[str, str] = added({})
    #: What a report calls it, and what it is measured in. No site is sent these.
    label: str | None = added(None, min_length=1, max_length=200)
    unit: str | None = added(None, min_length=1, max_length=50)

    def __hash__(self) -> int:
        return hash((self.levels, self.event, self.missing, self.range))

    @property
    def all_levels(self) -> tuple[str, ...]:
        return (*self.levels, *self.excluded) if self.levels else ()

    @field_validator("levels", "missing", "excluded", mode="before")
    @classmethod
    def _codes(cls, codes: Any) -> Any:
        if isinstance(codes, set | frozenset):
            raise ValueError("must be a list, as a set has no order")
        if isinstance(codes, list | tuple | range | np.ndarray):
            return tuple(map(_as_text, codes))
        return (_as_text(codes),) if isinstance(codes, str | int | float) else codes

    @field_validator("event", mode="before")
    @classmethod
    def _code(cls, code: Any) -> Any:
        return _as_text(code)

    @field_validator("labels", mode="before")
    @classmethod
    def _labelled_codes(cls, labels: Any) -> Any:
        return {_as_text(c): v for c, v in labels.items()} if isinstance(labels, dict) else labels

    @field_validator("levels")
    @classmethod
    def _distinct(cls, levels: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if levels is not None and not 2 <= len(levels) <= MAX_LEVELS:
            raise ValueError(f"must list from 2 to {MAX_LEVELS} levels, not {len(levels)}")
        seen: dict[str, str] = {}
        for level in levels or ():
            if not level:
                raise ValueError("a blank is a missing value, and cannot be a level")
            if fold(level) in seen:
                raise ValueError(
                    f"{quoted(seen[fold(level)])} and {quoted(level)} are one level, "
                    "as case and spacing are ignored"
                )
            seen[fold(level)] = level
        return levels

    @field_validator("range")
    @classmethod
    def _ordered(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and not bounds[0] <= bounds[1]:
            raise ValueError("must be two numbers, the lowest first")
        return bounds

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        codes = self.levels or (() if self.event is None else (self.event,))
        if self.event is not None and fold(self.event) not in map(fold, codes):
            raise ValueError(
                f"the event {quoted(self.event)} is not among the levels{hint(self.event, codes)}"
            )
        if self.excluded and len(set(map(fold, self.all_levels))) < len(codes + self.excluded):
            raise ValueError("`excluded` needs `levels`, and must not repeat any")
        missing = set(map(fold, self.missing))
        for code in codes:
            if fold(code) in missing:
                raise ValueError(f"{quoted(code)} cannot be both a level and a missing value")
        return self

    @field_serializer("range", when_used="json-unless-none")
    def _without_infinity(self, bounds: tuple[float, float]) -> tuple[float, float]:
        """JSON has none, and `range = [0, inf]` must survive saving."""
        return max(bounds[0], -sys.float_info.max), min(bounds[1], sys.float_info.max)


def unlabelled(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    blank = {"label": None, "unit": None}
    return {name: variable.model_copy(update=blank) for name, variable in variables.items()}


@dataclass(frozen=True)
class Need:
    """A column that a reader must deliver as float64, with NaN where it is missing.

    A categorical column holds its level's index, a binary one 0 or 1, a weight a whole number
    from 0, a risk a number from 0 to 1, an id a number that only equal ids share, and a date the
    days since 1970-01-01.
    """

    name: str
    kind: Literal["numeric", "categorical", "binary", "weight", "risk", "id", "date"]
    variable: Variable
    #: A row without a value is not dropped for that.
    optional: bool = False
    #: Its missing values will be imputed, so a site need not have the column at all.
    imputed: bool = False
    #: What to deliver it under, where one reading codes the same column in two ways.
    alias: str = ""

    @property
    def key(self) -> str:
        return self.alias or self.name
