"""Opening a site's data."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import polars as pl

from fedlogit.common.errors import DataError, InputError
from fedlogit.worker.reading.cleaning.screened import Screened
from fedlogit.worker.reading.dataset import Dataset, Origin
from fedlogit.worker.reading.formats.files import Files
from fedlogit.worker.reading.formats.frames import Frame, is_frame
from fedlogit.worker.reading.formats.sql import QueryResult, refresh_stamp
from fedlogit.worker.reading.shaping.patients import Patients
from fedlogit.worker.reading.shaping.splitting import split
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import Source
from fedlogit.worker.reading.tables.table import Table
from fedlogit.worker.reading.tables.views import InMemory


def open_source(
    data: object, settings: DataSettings | None = None, *, watch: bool = False
) -> Source:
    """`data` is a file, a folder, a polars or pandas frame, or None for the settings' query.

    With `watch`, files are read only once they have stopped changing, and warnings are logged.
    """
    dataset = open_dataset(data, settings, watch=watch)
    dataset.logs_warnings = watch
    return dataset


def split_source(
    data: object, column: str, settings: DataSettings | None = None
) -> dict[str, Source]:
    """A source for each value of `column`, in order of first appearance."""
    settings = settings or DataSettings()
    whole = Patients(_origin(data, settings, watch=False), settings, within=column)
    return dict(split(Dataset(whole, settings), column))


def open_dataset(
    data: object, settings: DataSettings | None = None, *, watch: bool = False
) -> Dataset:
    settings = settings or DataSettings()
    dataset = Dataset(Patients(_origin(data, settings, watch), settings), settings)

    def twin() -> Dataset:
        other = open_dataset(data, settings.for_privacy(), watch=watch)
        other.logs_warnings = watch
        return other

    dataset.twin = cache(twin)
    return dataset


def _origin(data: object, settings: DataSettings, watch: bool) -> Origin:
    if (query := settings.sql) is not None:
        if data is not None:
            raise InputError("the data settings name a SQL query, so give no data file as well")
        stamp = refresh_stamp(query) if watch else lambda: "fixed"
        # Rows are left out by their numbers, which another run of the query might change.
        return _Single(
            "query", lambda w: Screened(InMemory(QueryResult(query)), settings, w), stamp
        )
    if isinstance(data, str | os.PathLike):
        return Files(Path(os.path.expanduser(data)), settings, watch)
    if data is None:
        raise InputError("there are no data: give a file, or [sql] in the data settings")
    frame = data.collect() if isinstance(data, pl.LazyFrame) else data
    if not is_frame(frame):
        raise InputError(
            f"data must be a path or a polars or pandas DataFrame, not {type(data).__name__}"
        )
    return _Single(
        "frame", lambda w: Screened(Frame(frame), settings, w, blank=True), lambda: "fixed"
    )


class _Single:
    """An origin of one table that cannot change while it is read."""

    def __init__(
        self, name: str, table: Callable[[Sequence[str]], Table], stamp: Callable[[], str]
    ) -> None:
        self._name, self._table, self._stamp = name, table, stamp

    def parts(self) -> dict[str, str]:
        return {self._name: self._stamp()}

    def stamp(self, part: str) -> str:
        return self._stamp()

    def check_unchanged(self, part: str, stamp: str) -> None:
        """A frame is the caller's own, and a query sees one snapshot."""

    def open(self, part: str, wanted: Sequence[str]) -> Table:
        return self._table(wanted)

    def failure(self, error: OSError) -> DataError:
        return DataError(f"the {self._name} cannot be read: {error}", kind="unreadable data")
