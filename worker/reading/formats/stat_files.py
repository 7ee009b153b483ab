"""Stata, SPSS and SAS files. What the file itself declares missing is missing."""

import io
import struct
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.libraries import library
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import find_name, key, shown
from fedlogit.worker.reading.tables.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Table,
    damaged,
    from_objects,
    sliced,
)

_READERS = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}
_CARD = 80  # A SAS transport file is written in records of this many bytes.
_MEMBER, _ROWS = b"HEADER RECORD*******MEMB", b"HEADER RECORD*******OBS"
_ANY_BYTE = "ISO-8859-1"


def open_stat_file(
    content: Content, form: str, settings: DataSettings, wanted: Sequence[str]
) -> Table:
    if form == ".xpt" and len(parts := _data_sets(content)) > 1:
        tables = {name: partial(StatFile, part, form, settings) for name, part in parts.items()}
        return choose(tables, content.title, "data set", settings, wanted)
    table = StatFile(content, form, settings)
    if (weight := table.weight()) and not find_name(weight, wanted):
        table.warn(
            f"{table.title} was saved with SPSS's weighting by {shown(weight)} switched on, but "
            "each row is counted once here. If that column holds numbers of patients, give it as "
            "the study's `weights`."
        )
    return table


class StatFile(Table):
    def __init__(self, content: Content, form: str, settings: DataSettings) -> None:
        super().__init__(content.title, [])
        self._content, self._form, self._program = content, form, _READERS[form][0]
        self._reader = getattr(library("pyreadstat", self._program), _READERS[form][1])
        self._encoding = settings.encoding
        self._head: dict[str, list[Any]] = {}
        try:
            self._meta = self._read(self._encoding, metadataonly=True)[1]
        except DataError:
            # A label may have been cut off in the middle of a letter.
            self._meta, self._encoding = self._read(_ANY_BYTE, metadataonly=True)[1], _ANY_BYTE
            self.warn(
                f"{self.title} has names or labels that are not valid text, so it was read as "
                "Latin-1. If its letters look wrong, set `encoding` in the data settings."
            )
        self.names = list(self._meta.column_names)
        for name, labels in self._meta.variable_value_labels.items():
            named = {key(str(code)): label for code, label in labels.items() if label.strip()}
            self.labels[self.names.index(name)] = named
        if form == ".xpt" and _is_cut(content, sum(self._meta.variable_storage_width.values())):
            raise damaged(self.title, self._program, EOFError("it ends in the middle of a row"))

    def weight(self) -> str | None:
        """SPSS's header gives it as a place among the row's eight-byte slots, from 1."""
        if self._form != ".sav":
            return None
        start = self._content.read(80)
        order = "<" if start[64] in (2, 3) else ">"
        slot = struct.unpack_from(f"{order}i", start, 76)[0]
        for name in self.names if slot > 0 else ():
            if slot <= 1:
                return name
            slot -= -(-self._meta.variable_storage_width[name] // 8)
        return "a variable" if slot > 0 else None

    def _read(self, encoding: str | None, **options: object) -> tuple[dict[str, list[Any]], Any]:
        path = self._content.path
        source = str(path) if path else io.BytesIO(self._content.read())
        options |= {"encoding": encoding} if self._form != ".por" else {}
        try:
            columns, meta = self._reader(source, output_format="dict", **options)
        except Exception as error:  # It has two of its own, and lets those of dates and text out.
            fault = damaged(self.title, self._program, error)
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                fault.args = (f"{fault} If it is whole, set `encoding` in the data settings.",)
            raise fault from None
        return columns, meta

    def _columns(self, names: list[str], rows: int = 0) -> dict[str, list[Any]]:
        """One bad date or byte fails a whole reading, so the column that has it is sought out."""
        try:
            return self._read(self._encoding, usecols=names, row_limit=rows)[0]
        except DataError:
            read = partial(self._read, _ANY_BYTE, row_limit=rows)
            raw = read(usecols=names, disable_datetime_conversion=True)[0]

        def dated(some: list[str]) -> dict[str, list[Any]]:
            try:
                return read(usecols=some)[0]
            except DataError:
                if half := len(some) // 2:
                    return dated(some[:half]) | dated(some[half:])
            advice = "a date that cannot exist. Correct it, or make it missing."
            self._enter_fault(some[0], advice, "an impossible date")
            return {some[0]: raw[some[0]]}

        return {name: self._recoded(name, values) for name, values in dated(names).items()}

    def _recoded(self, name: str, values: list[Any]) -> list[Any]:
        if self._meta.readstat_variable_types[name] != "string":
            return values
        encoding = self._encoding or self._meta.file_encoding or "utf-8"
        try:
            return [value and value.encode(_ANY_BYTE).decode(encoding) for value in values]
        except (UnicodeError, LookupError):
            advice = "text that is not valid. Correct it, or set `encoding` in the data settings."
            self._enter_fault(name, advice, "text in an unknown encoding")
            return values

    def _enter_fault(self, name: str, problem: str, kind: str) -> None:
        message = f"{self.title}, column {shown(name)} has {problem}"
        self.faults[self.names.index(name)] = DataError(message, kind=kind)

    def _cells(self, columns: dict[str, list[Any]], index: int) -> Cells:
        cells = from_objects(columns.pop(self.names[index]))
        single = self._meta.readstat_variable_types[self.names[index]] == "float"
        return cells.cast(pl.Float32) if single and cells.dtype == pl.Float64 else cells

    def sample(self, index: int) -> Cells:
        self._head = self._head or self._columns(self.names, SAMPLE_ROWS)
        return self._cells(dict(self._head), index)

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        columns = self._columns([self.names[index] for index in indexes])
        return sliced({index: self._cells(columns, index) for index in indexes}, 1)


def _data_sets(content: Content) -> dict[str, Content]:
    """Each as a transport file of its own. pyreadstat would read on into the next as rows."""
    data = content.read()
    starts, at = [], -1
    while (at := data.find(_MEMBER, at + 1)) >= 0:
        starts += [at] * (at % _CARD == 0)
    parts: dict[str, Content] = {}
    for start, end in zip(starts, [*starts[1:], len(data)], strict=True) if starts[1:] else ():
        size = 32 if data.startswith(b"V8", start + len(_MEMBER)) else 8
        name = data[start + 2 * _CARD + 8 :][:size].decode("latin-1").strip(" \0")
        name += f" ({len(parts) + 1})" * (name in parts)
        own = data[start:end]
        # Whole files may have been joined, each with its library's header.
        if own[-3 * _CARD :].startswith(data[:_CARD]):
            own = own[: -3 * _CARD]
        parts[name] = replace(
            content,
            title=f"{content.title}, data set {shown(name)}",
            open=partial(io.BytesIO, data[: starts[0]] + own),
            path=None,
        )
    return parts


def _is_cut(content: Content, row_bytes: int) -> bool:
    """A transport file states no row count, and one that is cut short reads without complaint."""
    with content.open() as file:
        while (card := file.read(_CARD)) and not card.startswith(_ROWS):
            pass
        start, size = file.tell(), file.seek(0, io.SEEK_END)
        file.seek(size - (size - start) % max(row_bytes, 1))
        return size % _CARD != 0 or bool(file.read().strip(b" \0"))
