"""Finding the line of a key, which neither tomllib nor json records."""

import json
import re
import tomllib
from collections.abc import Sequence
from itertools import islice
from typing import Any

KeyPath = Sequence[str | int]
#: Parses to try before a message goes without its line.
_ATTEMPTS = 200
_SEPARATORS = re.compile(r"[\s,:]*")


def toml_line(text: str, path: KeyPath) -> int | None:
    """The first line that names the key and by whose statement's end the file holds it."""
    while path and not isinstance(path[-1], str):
        path = path[:-1]
    if not path:
        return None
    lines = text.split("\n")
    key = re.compile(rf"""^[^#]*(?<![\w-]){re.escape(str(path[-1]))}["']?\s*[=.\]]""")
    starts = (i for i, line in enumerate(lines) if key.search(line))
    for start in islice(starts, _ATTEMPTS):
        for end in range(start + 1, min(start + _ATTEMPTS, len(lines)) + 1):
            try:
                data = tomllib.loads("\n".join(lines[:end]))
            except tomllib.TOMLDecodeError:
                continue
            if _holds(data, path):
                return start + 1
            break
    return toml_line(text, path[:-1])


def _holds(data: Any, path: KeyPath) -> bool:
    try:
        for key in path:
            data = data[key]
    except (LookupError, TypeError):
        return False
    return True


def json_line(text: str, path: KeyPath) -> int | None:
    """The line of the deepest part of the path that the (valid) text holds."""
    at, line = _skip(text, 0), None
    for key in path:
        member = _member(text, at, key)
        if member is None:
            break
        at, line = member, text.count("\n", 0, member) + 1
    return line


def _skip(text: str, at: int) -> int:
    match = _SEPARATORS.match(text, at)
    return match.end() if match else at


def _member(text: str, start: int, wanted: str | int) -> int | None:
    if text[start] not in "{[":
        return None
    decode, at, index = json.JSONDecoder().raw_decode, _skip(text, start + 1), 0
    while text[at] not in "}]":
        key = index
        if text[start] == "{":
            key, end = decode(text, at)
            at = _skip(text, end)
        if key == wanted:
            return at
        at, index = _skip(text, decode(text, at)[1]), index + 1
    return None
