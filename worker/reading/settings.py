"""How one site's data are laid out. These settings are the site's own and never travel."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from fedlogit.common.base.schema import Record
from fedlogit.worker.reading.spelling import find_name


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float) else value


#: People type `-99` as readily as `"-99"`.
Code = Annotated[str, BeforeValidator(_as_text)]
#: One name, or a list of them.
Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]


class LocalVariable(Record):
    """How this site records one of a study's variables."""

    column: str | None = None
    #: The site's value to the study's. Other values pass unchanged.
    codes: dict[str, Code] = {}
    missing: tuple[Code, ...] = ()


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
    sheet: Annotated[int, Field(ge=1)] | str | None = None
    #: Which of a folder's files are data, such as "export_*.csv".
    pattern: str | None = None
    #: Codes that mean "missing" in every column.
    missing: tuple[Code, ...] = ()
    #: The column, or columns, that tell one patient from another.
    id: Names = ()
    #: By the study's name.
    variables: dict[str, LocalVariable] = {}
    sql: Query | None = None
    quiet_seconds: float = Field(1, ge=0, allow_inf_nan=False)
    wait_for_close: bool = True

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError("not a known encoding; examples: utf-8, cp1252, shift_jis") from None
        return name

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

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    def variable(self, name: str) -> LocalVariable:
        keys = list(self.variables)
        found = find_name(name, keys)
        return self.variables[keys[found[0]]] if found else _AS_IT_IS

    def column(self, name: str) -> str:
        return self.variable(name).column or name
