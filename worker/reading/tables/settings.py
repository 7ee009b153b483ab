"""How one site's data are laid out. These settings are the site's own and never travel."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from fedlogit.common.base.schema import Record, added
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.compiler import Compiler
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import Text
from fedlogit.common.formulas.tokens import Tokens
from fedlogit.worker.reading.tables.spelling import find_name, fold


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float | date) else value


#: People type `-99` as readily as `"-99"`.
Code = Annotated[str, BeforeValidator(_as_text)]
#: One name, or a list of them.
Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]
DateSpelling = Literal["day-first", "month-first", "year-first", "excel", "sas"]
Unit = Literal["years", "months", "weeks", "days", "hours"]


def fixed_date(text: str) -> date | None:
    """One end of an interval may be a date, written 2024-12-31, in place of a column."""
    return date.fromisoformat(text) if re.fullmatch(r"\d{4}-\d\d-\d\d", text) else None


@lru_cache(maxsize=256)
def parse_expression(text: str) -> Factor:
    tokens = Tokens(text, "expression")
    compiler = Compiler(tokens, gaps=True)
    piece = compiler.number(depth=1)
    if tokens.next.kind != "end":
        raise tokens.unexpected("an operator")
    if any(isinstance(step, Text) for step in compiler.steps):
        raise InputError("an expression holds no text; turn words into numbers with `codes`")
    factor = Factor(text, piece.text, "arithmetic", tuple(compiler.steps))
    if not factor.variables:
        raise InputError("an expression must use a column")
    return factor.bound({})


class LocalVariable(Record):
    """How this site records one of a study's variables."""

    column: str | None = None
    #: The site's value to the study's. Other values pass unchanged.
    codes: dict[str, Code] = {}
    missing: tuple[Code, ...] = ()
    #: Arithmetic on other variables. Its own name in it stands for the file's column.
    expression: str | None = None
    #: Two variables that hold dates, the earlier first.
    between: tuple[Code, Code] | None = None
    #: Dates of events. The earliest that a row has ends the interval, in place of the second date.
    events: Names = added(())
    #: A variable that has `events`. This one is then 0 without an event, or else its place there.
    status_of: str | None = added(None)
    unit: Unit | None = None
    #: False: with the fraction, and not only completed units.
    whole: bool = True
    negative: Literal["error", "allow", "missing"] = "error"
    dates: DateSpelling | None = None
    #: Of a REDCap record's rows, those that give the value.
    redcap_event: Names = ()
    redcap_instance: Literal["first", "last"] | None = None

    @field_validator("expression")
    @classmethod
    def _parses(cls, text: str | None) -> str | None:
        try:
            return text if text is None or parse_expression(text) else None
        except InputError as error:
            raise ValueError(str(error)) from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.status_of and (self.between or self.expression or self.column or self.picks_rows):
            raise ValueError("`status_of` cannot go with `between`, `expression` or `column`")
        if self.events and self.between is None:
            raise ValueError("`events` needs `between`, with the dates of entry and last contact")
        if any(map(fixed_date, self.events)):
            raise ValueError("`events` must name columns")
        if self.between is None:
            if self.model_fields_set & {"unit", "whole", "negative"}:
                raise ValueError("`unit`, `whole` and `negative` need `between`")
        elif self.expression or self.column or self.picks_rows:
            raise ValueError("`between` cannot go with `expression`, `column` or REDCap's keys")
        elif self.unit is None:
            raise ValueError('`between` needs a `unit`, such as "years" or "days"')
        elif not self.inputs:
            raise ValueError("`between` must name a column")
        return self

    @property
    def derived(self) -> bool:
        return bool(self.expression or self.between or self.status_of)

    @property
    def picks_rows(self) -> bool:
        return bool(self.redcap_event or self.redcap_instance)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The variables that it is derived from."""
        if self.expression:
            return parse_expression(self.expression).variables
        if self.status_of:
            return (self.status_of,)
        return (*(end for end in self.between or () if fixed_date(end) is None), *self.events)


class Query(Record):
    query: str = Field(min_length=1)
    url: SecretStr | None = None
    #: The name of an environment variable that holds the URL.
    url_env: str | None = None
    refresh_seconds: float = Field(300, gt=0, allow_inf_nan=False)


_AS_IT_IS = LocalVariable()


class DataSettings(Record):
    format: Literal[1] = 1
    encoding: str | None = None
    separator: str | None = None
    #: False: a double quote is an ordinary character.
    quotes: bool = True
    decimal: Literal[".", ","] | None = None
    thousands: Literal[".", ",", " ", "'", ""] | None = None
    #: Counted from 1, as a spreadsheet does.
    header_row: int | None = Field(None, ge=1, le=1000)
    #: Whether each row begins with a name that has no column in the header, as R writes it.
    row_names: bool | None = None
    #: Which of a file's tables: a sheet, a data set, a data frame or a file in an archive.
    sheet: Annotated[int, Field(ge=1)] | str | None = None
    #: What to do with rows that look like totals.
    summary_rows: Literal["drop", "keep"] | None = None
    #: Whether a cell that is merged downwards gives its value to every row, or to the first.
    merged_cells: Literal["fill", "first"] | None = None
    #: Whether a spreadsheet's 55% is 55 or 0.55.
    percent_cells: Literal["shown", "stored"] | None = None
    #: Which of a folder's files are data, such as "export_*.csv".
    pattern: str | None = None
    #: Codes that mean "missing" in every column.
    missing: tuple[Code, ...] = ()
    #: The column, or columns, that tell one patient from another.
    id: Names = ()
    #: With `id`, "latest" keeps one row of each. Without, "allow" ends the search for equal rows.
    repeats: Literal["error", "latest", "allow"] | None = None
    #: The column of dates or numbers that says which row is the latest.
    latest_by: str | None = None
    dates: DateSpelling | None = None
    #: The site's own clock, such as "Europe/Berlin", on which days are counted.
    time_zone: str | None = added(None)
    #: False: the rows of a REDCap record stay apart.
    redcap: bool = True
    #: The event that gives a record's value, for each column that has values in it.
    redcap_event: Names = ()
    #: By the study's name.
    variables: dict[str, LocalVariable] = {}
    sql: Query | None = None
    quiet_seconds: float = Field(1, ge=0, allow_inf_nan=False)
    wait_for_close: bool = True
    #: See `RowByRow`. No file can set it.
    row_by_row: ClassVar[bool] = False

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError("not a known encoding; examples: utf-8, cp1252, shift_jis") from None
        return name

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        import polars as pl

        try:
            pl.Series([0]).cast(pl.Datetime).dt.convert_time_zone(
                "UTC" if zone is None else zone or "?"
            )
        except pl.exceptions.PolarsError:
            raise ValueError("not a known time zone; examples: Europe/Berlin, UTC") from None
        return zone

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator in ("tab", "\\t"):
            return "\t"
        if separator is not None and (
            len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0'
        ):
            raise ValueError('must be one ASCII character, such as ";", or "tab"')
        return separator

    @model_validator(mode="after")
    def _marks_differ(self) -> "DataSettings":
        if self.decimal and self.decimal == self.thousands:
            raise ValueError("`decimal` and `thousands` must differ")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.repeats and bool(self.id) == (self.repeats == "allow"):
            raise ValueError(
                f'`repeats = "{self.repeats}"` {"cannot go with" if self.id else "needs"} `id`'
            )
        if self.latest_by and self.repeats != "latest":
            raise ValueError('`latest_by` needs `repeats = "latest"`')
        for name in (*self.id, *filter(None, [self.latest_by])):
            if self.variable(name).derived:
                raise ValueError(
                    f"`id` and `latest_by` name the file's columns, and `{name}` is derived"
                )
        for name, local in self.variables.items():
            if local.expression and (local.column or local.picks_rows) and not self.converts(name):
                raise ValueError(f"`{name}` names a column that its `expression` does not use")
            if local.status_of and not self.variable(local.status_of).events:
                raise ValueError(f"`status_of` of `{name}` must name a variable that has `events`")
            if local.between and any(
                self.as_recorded(name).variable(n).derived for n in local.inputs
            ):
                raise ValueError(
                    f"`between` of `{name}` names a derived variable, which is no date"
                )
            self._leaves(name, ())
        return self

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def for_privacy(self) -> "DataSettings":
        return RowByRow.model_construct(self.model_fields_set, **dict(self))

    def variable(self, name: str) -> LocalVariable:
        keys = list(self.variables)
        found = find_name(name, keys)
        return self.variables[keys[found[0]]] if found else _AS_IT_IS

    def column(self, name: str) -> str:
        """What the variable's column is called in a table, where ours have their own names."""
        local = self.variable(name)
        if local.derived:
            return f"{fold(name)} (derived)"
        picks = (*local.redcap_event, *filter(None, [local.redcap_instance]))
        return (local.column or name) + (f" ({', '.join(picks)})" if picks else "")

    def converts(self, name: str) -> bool:
        """Whether it is derived from the column of its own name, as for another unit."""
        return bool(find_name(name, self.variable(name).inputs))

    def as_recorded(self, name: str) -> "DataSettings":
        """These settings, but with `name` as the file has it."""
        own = self.variable(name)
        if not own.derived:
            return self
        plain = own.model_copy(update={"expression": None, "between": None, "status_of": None})
        variables = {key: plain if v is own else v for key, v in self.variables.items()}
        return self.model_copy(update={"variables": variables})

    def recorded_columns(self, name: str) -> list[str]:
        """The columns that a derived variable comes from in the end."""
        return [self.as_recorded(leaf).column(leaf) for leaf in self._leaves(name, ())]

    def file_columns(self, wanted: Iterable[str]) -> list[str]:
        """What a file must have, for a table with these columns."""
        names = {fold(self.column(name)): name for name in self.variables}
        found = [self.variable(name).column or name for name in self.id]
        for column in wanted:
            leaves = self._leaves(names[fold(column)], ()) if fold(column) in names else ()
            found += [self.variable(leaf).column or leaf for leaf in leaves] or [column]
        return list(dict.fromkeys(found))

    def own_columns(self, names: Iterable[str]) -> list[int]:
        """Where a table has the file's columns. Those that we add must not make a row another."""
        variables = self.variables.items()
        added = {self.column(name) for name, local in variables if local.derived}
        added |= {self.as_recorded(name).column(name) for name, v in variables if v.picks_rows}
        return [index for index, name in enumerate(names) if name not in added]

    def _leaves(self, name: str, above: tuple[str, ...]) -> list[str]:
        if fold(name) in above[:-1]:
            raise ValueError(f"`{name}` and `{above[-1]}` are derived from each other")
        if fold(name) in above or not self.variable(name).derived:
            return [name]
        inputs = self.variable(name).inputs
        return list(
            dict.fromkeys(n for each in inputs for n in self._leaves(each, (*above, fold(name))))
        )


class RowByRow(DataSettings):
    """For a private study: no row decides how another is read, and none raises an error.

    What cannot be read is missing, and only the site is warned.
    """

    row_by_row: ClassVar[bool] = True
