"""Stata, SPSS and SAS files. What the file itself declares missing is missing."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from fedlogit.worker.reading.settings import DataSettings
from fedlogit.worker.reading.spelling import key
from fedlogit.worker.reading.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Table,
    damaged,
    from_objects,
    library,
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


class StatFile(Table):
    def __init__(self, path: Path, title: str, form: str, settings: DataSettings) -> None:
        super().__init__(title, [])
        self._path, self._program = path, _READERS[form][0]
        self._reader = getattr(library("pyreadstat", self._program, "stats"), _READERS[form][1])
        self._options = {"encoding": settings.encoding} if form != ".por" else {}
        self._head, meta = self._read(row_limit=SAMPLE_ROWS)
        self.names = list(meta.column_names)
        self._types = meta.readstat_variable_types
        for name, labels in meta.variable_value_labels.items():
            named = {key(str(code)): label for code, label in labels.items() if label.strip()}
            self.labels[self.names.index(name)] = named
        if form == ".xpt" and _is_cut(path, sum(meta.variable_storage_width.values())):
            raise damaged(title, self._program, EOFError("it ends in the middle of a row"))

    def _read(self, **options: object) -> tuple[dict[str, list[Any]], Any]:
        try:
            columns, meta = self._reader(
                str(self._path), output_format="dict", **self._options, **options
            )
        except Exception as error:  # It has two of its own, and lets those of dates and text out.
            fault = damaged(self.title, self._program, error)
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                fault.args = (f"{fault} If it is whole, set `encoding` in the data settings.",)
            raise fault from None
        return columns, meta

    def _cells(self, columns: dict[str, list[Any]], index: int) -> Cells:
        cells = from_objects(columns.pop(self.names[index]))
        # As a single, Stata's 0.1 keeps its spelling, and so matches a level or a code.
        single = self._types[self.names[index]] == "float" and cells.dtype == pl.Float64
        return cells.cast(pl.Float32) if single else cells

    def sample(self, index: int) -> Cells:
        return self._cells(dict(self._head), index)

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        columns, _ = self._read(usecols=[self.names[index] for index in indexes])
        return sliced({index: self._cells(columns, index) for index in indexes}, 1)


def _is_cut(path: Path, row_bytes: int) -> bool:
    """A transport file states no row count, and one that is cut short reads without complaint."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while (card := file.read(_CARD)) and not card.startswith(b"HEADER RECORD*******OBS"):
            pass
        file.seek(size - (size - file.tell()) % max(row_bytes, 1))
        return size % _CARD != 0 or bool(file.read().strip(b" \0"))
