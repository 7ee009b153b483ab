"""Reading the TOML and JSON files that people type, and saying where they went wrong.

Messages never repeat a value, since a settings file may hold a password.
"""

import codecs
import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from fedlogit.common.base.key_lines import KeyPath, json_line, toml_line
from fedlogit.common.base.spelling import hint, listed, printable, quoted
from fedlogit.common.errors import InputError

M = TypeVar("M", bound=BaseModel)
PathLike = str | os.PathLike[str]

_MAX_BYTES = 256 * 2**20
_MAX_FAULTS = 5
#: UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SLIPS = (
    (r"^\s*```", "remove the lines of back-quotes around the text"),
    (r"(^|\s)(//|/\*)", "remove the comment: JSON has none, and TOML's start with #"),
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes (")'),
    ("[\u2212\u2013]", "use a plain hyphen (-) for minus"),
    ("[\u00a0\u202f\u200b\ufeff]", "the line holds a no-break or invisible space"),
    (r"\\", "write a path with / in place of \\"),
    (r"[=:]\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"[=:]\s*-?\d+,\d", "write a number with a decimal point and no commas"),
    (r"[=:]\s*-?\.\d", "write a 0 before the decimal point"),
    (r"=\s*(?!true|false)[^\W\d]", "text needs quotes"),
)
_PLAIN = {
    "missing": "is required",
    "tuple_type": "must be a list, in square brackets",
    "list_type": "must be a list, in square brackets",
    "dict_type": "must be a table of keys and values",
    "model_type": "must be a table of keys and values",
    "string_type": "must be text, in quotes",
    "int_type": "must be a whole number",
    "int_parsing": "must be a whole number",
    "int_from_float": "must be a whole number",
    "float_type": "must be a number",
    "float_parsing": "must be a number",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
}


@dataclass(frozen=True)
class Document:
    """Data not yet validated, and where it came from."""

    data: Any
    where: str
    line: Callable[[KeyPath], int | None] = lambda path: None

    def place(self, path: KeyPath) -> str:
        line = self.line(path)
        return f"{self.where}, line {line}" if line else self.where

    def check_format(self, newest: int) -> None:
        found = self.data.get("format") if isinstance(self.data, Mapping) else None
        if isinstance(found, int) and found > newest:
            raise InputError(
                f"{self.place(['format'])}: format {found} is newer than this version reads "
                f"({newest}); upgrade fedlogit"
            )

    def validate(self, cls: type[M]) -> M:
        field = cls.model_fields.get("format")
        if field and get_origin(field.annotation) is Literal:
            self.check_format(max(get_args(field.annotation)))
        try:
            result = cls.model_validate(self.data)
        except ValidationError as error:
            # A mistyped key also leaves the right one missing; the cause goes first.
            faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            lines = [f"{self.place(f['loc'])}: {_explain(cls, f)}" for f in faults[:_MAX_FAULTS]]
            if len(faults) > _MAX_FAULTS:
                lines.append(f"and {len(faults) - _MAX_FAULTS} more")
            raise InputError("\n".join(lines)) from None
        for path in _booleans_as_numbers(self.data, result, ()):
            raise InputError(f"{self.place(path)}: {_dotted(path)} must be a number")
        return result


def load_toml(path: PathLike, cls: type[M]) -> M:
    return read_toml(path).validate(cls)


def load_json(path: PathLike, cls: type[M]) -> M:
    return read_json(path).validate(cls)


def validated(cls: type[M], data: Any, where: str) -> M:
    return Document(data, where).validate(cls)


def read_toml(path: PathLike) -> Document:
    text, where = read_text(path), printable(str(path))
    try:
        return Document(tomllib.loads(text), where, partial(toml_line, text))
    except (ValueError, RecursionError) as error:
        cause, _, position = str(error).partition(" (at ")
        found = re.match(r"line (\d+)", position)
        line = int(found[1]) if found else text.rstrip().count("\n") + 1
        raise _syntax_error(where, text, line, "TOML", cause) from None


def read_json(path: PathLike) -> Document:
    text, where = read_text(path), printable(str(path))
    if not text.strip():
        raise InputError(f"{where} is empty")

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
            raise InputError(f"{where}: the key {listed(twice)} is given twice")
        return dict(pairs)

    try:
        return Document(json.loads(text, object_pairs_hook=unique), where, partial(json_line, text))
    except json.JSONDecodeError as error:
        trailing = text[: error.pos].rstrip().endswith(",") and text[error.pos :][:1] in ("]", "}")
        cause = "a comma before the closing bracket" if trailing else error.msg
        raise _syntax_error(where, text, error.lineno, "JSON", cause) from None
    except (ValueError, RecursionError):
        raise InputError(f"{where}: not valid JSON: too deeply nested, or a huge number") from None


def read_text(path: PathLike) -> str:
    where = printable(str(path))
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {where}: {error.strerror}") from None
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{where} is too large to be a settings, study or model file")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # A guessed code page could turn a level into another word.
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{where}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _syntax_error(where: str, text: str, line: int, language: str, cause: str) -> InputError:
    typed = "".join(text.split("\n")[line - 1 : line])
    advice = next((f"; {advice}" for slip, advice in _SLIPS if re.search(slip, typed)), "")
    return InputError(f"{where}, line {line}: not valid {language}: {printable(cause)}{advice}")


def _dotted(path: KeyPath) -> str:
    """Items of a list are counted from 1."""
    steps = (f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in path)
    return quoted("".join(steps).removeprefix("."))


def _explain(cls: type[BaseModel], fault: ErrorDetails) -> str:
    path, kind = fault["loc"], fault["type"]
    if kind == "extra_forbidden":
        key, valid = str(path[-1]), _keys(cls, path[:-1])
        advice = hint(key, valid) or f"; the keys are {listed(valid, most=30)}"
        if len(path) > 1 and key in cls.model_fields:
            advice = "; it belongs at the top, before any table"
        inside = f" in {_dotted(path[:-1])}" if len(path) > 1 else ""
        return f"unknown key {quoted(key)}{inside}{advice}"
    message = printable(fault["msg"])
    if kind == "value_error":
        message = message.removeprefix("Value error, ")
        return f"{_dotted(path)}: {message}" if path else message
    field = cls.model_fields.get(str(path[0])) if len(path) == 1 else None
    if kind == "string_pattern_mismatch" and field and field.description:
        message = f"must be {field.description}"
    if kind == "literal_error" and fault["input"] == fault["ctx"]["expected"]:
        message += ", without quotes"
    message = _PLAIN.get(kind) or re.sub(r"^\w+ should", "must", message)
    return f"{_dotted(path) if path else 'the content'} {message}"


def _keys(cls: type[BaseModel], path: KeyPath) -> list[str]:
    """The keys of the table at this path. The keys of dicts and lists are stepped over."""
    steps = iter(path)
    for key in steps:
        if str(key) not in cls.model_fields:
            break
        for inner, depth in _tables(cls.model_fields[str(key)].annotation, 0):
            cls = inner
            for _ in range(depth):
                next(steps, None)
            break
    return [field.alias or name for name, field in cls.model_fields.items()]


def _tables(annotation: Any, depth: int) -> Iterator[tuple[type[BaseModel], int]]:
    origin = get_origin(annotation)
    if origin is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, depth
    for argument in get_args(annotation):
        yield from _tables(argument, depth + (origin in (dict, list, tuple)))


def _booleans_as_numbers(given: Any, made: Any, path: tuple[str | int, ...]) -> Iterator[KeyPath]:
    """pydantic reads `min_rows = true` as 1, which would all but switch the rule off."""
    if isinstance(given, bool) and type(made) in (int, float):
        yield path
    elif isinstance(given, Mapping) and isinstance(made, BaseModel | Mapping):
        values = dict(made)
        for key, value in given.items():
            yield from _booleans_as_numbers(value, values.get(key), (*path, key))
    elif isinstance(given, list | tuple) and isinstance(made, list | tuple):
        for i, (value, result) in enumerate(zip(given, made, strict=False)):
            if type(value) is not float:
                yield from _booleans_as_numbers(value, result, (*path, i))
