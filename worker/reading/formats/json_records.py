"""JSON: a list of records, a record on each line, or an object that holds such a list."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import polars as pl

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats import limits
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.frames import Columns
from fedlogit.worker.reading.formats.header import EMPTY
from fedlogit.worker.reading.formats.text_stream import whole_text
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import find_name
from fedlogit.worker.reading.tables.table import Table, from_objects, parsing

_NEXT = re.compile(r"\S")


def open_json(content: Content, settings: DataSettings, wanted: Sequence[str]) -> Table:
    title = content.title
    # A key may be in one record alone, so a private study must not hear that it is in none.
    table = partial(_from_records, title, wanted if settings.row_by_row else ())
    with parsing(title, "JSON"):
        values = list(_values(whole_text(content, settings.encoding)))
        top = values[0]
        if len(values) > 1 or isinstance(top, list):
            records = (r for value in values for r in (value if type(value) is list else [value]))
            return table(records)
        if {"columns", "data"} <= top.keys():  # pandas' orient="split"
            rows = (dict(zip(top["columns"], row, strict=True)) for row in top["data"])
            return table(rows)
        if isinstance(top.get("schema"), dict) and isinstance(top.get("data"), list):
            return _with_factors(table(top["data"]), top["schema"].get("fields"))
        lists = {
            name: partial(table, value)
            for name, value in top.items()
            if isinstance(value, list) and value and isinstance(value[0], dict)
        }
        if lists:
            return choose(lists, title, "list", settings, wanted)
        return table(_by_column(top))


def _with_factors(table: Columns, fields: Any) -> Table:
    """A Table Schema, as pandas and the R package write it, lists the levels of each factor."""
    for field in fields if isinstance(fields, list) else ():
        match field:
            case {"name": str(name), "constraints": {"enum": list(levels)}} if name in table.names:
                at = table.names.index(name)
                cells, words = table.cells[at], [each for each in levels if isinstance(each, str)]
                # A value that the schema lacks must not be lost, so such a column stays text.
                if cells.dtype == pl.String and {*cells.drop_nulls().unique()} <= {*words}:
                    table.cells[at] = cells.cast(pl.Enum(list(dict.fromkeys(words))))
    return table


def _values(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(), 0
    while start := _NEXT.search(text, at):
        value, at = decoder.raw_decode(text, start.start())
        yield value


def _by_column(top: dict[str, Any]) -> Iterable[dict[str, Any]]:
    """Columns as lists or, as pandas writes by default, as objects. Anything else is one record."""
    if all(isinstance(column, list) for column in top.values()):
        return (dict(zip(top, row, strict=True)) for row in zip(*top.values(), strict=True))
    if all(isinstance(column, dict) for column in top.values()):
        rows = dict.fromkeys(row for column in top.values() for row in column)
        return ({name: column.get(row) for name, column in top.items()} for row in rows)
    return [top]


def _from_records(title: str, always: Sequence[str], records: Iterable[Any]) -> Columns:
    columns: dict[str, list[Any]] = {}
    height = filled = 0
    for height, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise DataError(
                f"{title}: item {height} is not a record of names and values. Export the table "
                "as a list of records, one for each patient.",
                kind="a file of an unknown format",
            )
        for name, value in _flat(record, ""):
            filled += 1
            column = columns.setdefault(name, [])
            if len(column) != height - 1:
                limits.check_extent(title, height, len(columns), filled)
                column[height - 1 :] = [None] * (height - 1 - len(column))
            column.append(value)
    columns |= {name: [] for name in always if not find_name(name, list(columns))}
    if not columns:
        raise DataError(f"{title} is empty.", kind=EMPTY)
    limits.check_extent(title, height, len(columns), filled)
    cells = [from_objects(column + [None] * (height - len(column))) for column in columns.values()]
    return Columns(title, list(columns), cells)


def _flat(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
