"""An origin's tables as a study sees them: a row for each patient, and the derived columns."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError, FedlogitError
from fedlogit.worker.reading.coding.dates import DateReader
from fedlogit.worker.reading.coding.ids import doubt_rounding
from fedlogit.worker.reading.dataset import Origin
from fedlogit.worker.reading.identity.hashing import NO_KEYS, id_hashes
from fedlogit.worker.reading.shaping.derived import Derived
from fedlogit.worker.reading.shaping.redcap import by_record
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import Keys
from fedlogit.worker.reading.tables.spelling import listed, shown
from fedlogit.worker.reading.tables.table import Chunk, Ints, Table, as_series
from fedlogit.worker.reading.tables.views import Without


@dataclass(frozen=True)
class _Ids:
    """Those of one version of a part."""

    stamp: str
    title: str
    hashes: Keys
    rows: Ints
    #: By `latest_by`. All 0 without it.
    recency: Floats
    #: The rows without an id, which only a private study goes on without.
    nameless: Ints


class Patients:
    def __init__(self, origin: Origin, settings: DataSettings, within: str | None = None) -> None:
        """`within` is the column of sites, each of which may number its patients from 1."""
        self._origin, self._settings = origin, settings
        self._within = (within,) if within else ()
        self._keeps_latest = settings.repeats == "latest" or (settings.row_by_row and settings.id)
        self._stamps: dict[str, str] = {}
        self._folder = ""
        self._ids: dict[str, _Ids] = {}
        #: By part, the rows that a later one replaces. None until `_ids` have been compared.
        self._replaced: dict[str, Ints] | None = None

    def parts(self) -> dict[str, str]:
        self._stamps = self._origin.parts()
        if self._keeps_latest:  # Any file may replace rows of any other.
            self._folder = hashlib.sha256(ascii(self._stamps).encode()).hexdigest()[:16]
        return {part: stamp + self._folder for part, stamp in self._stamps.items()}

    def stamp(self, part: str) -> str:
        if not self._stamps and self._settings.id:
            self.parts()
        return self._origin.stamp(part) + self._folder

    def check_unchanged(self, part: str, stamp: str) -> None:
        self._origin.check_unchanged(part, stamp[: len(stamp) - len(self._folder)])

    def failure(self, error: OSError) -> FedlogitError:
        return self._origin.failure(error)

    def open(self, part: str, wanted: Sequence[str]) -> Table:
        settings = self._settings
        in_file = settings.file_columns(wanted)
        table = self._records(part, in_file)
        if settings.id and len(replaced := self._compared(part, table, in_file)[part]):
            order = f"by {shown(settings.latest_by)}" if settings.latest_by else _ORDER
            table.warn(
                f"{table.title}: {len(replaced):,} of its rows, such as row {replaced[0]}, "
                f"were left out, as a later row has the same id ({order})."
            )
            table = Without(table, replaced)
            table.first_line = table.first_line or int(self._ids[part].rows[0])
        if settings.id and len(nameless := self._ids[part].nameless):
            table.warn(f"{table.title}: a private study left out row {nameless[0]}, with no id.")
            table = Without(table, nameless)
        derives = any(local.derived for local in settings.variables.values())
        return Derived(table, settings, wanted) if derives else table

    def _records(self, part: str, wanted: Sequence[str]) -> Table:
        return by_record(self._origin.open(part, wanted), self._settings)

    def _compared(self, part: str, table: Table, wanted: Sequence[str]) -> dict[str, Ints]:
        stamps = self._stamps | {part: self._origin.stamp(part)}
        for gone in self._ids.keys() - stamps.keys():
            del self._ids[gone]
            self._replaced = None

        def opened(name: str) -> Table:
            return table if name == part else self._records(name, wanted)

        for name, stamp in stamps.items():
            known = self._ids.get(name)
            same = known and known.stamp == stamp and (name != part or known.title == table.title)
            if not same or self._settings.sql:
                self._replaced = None
                try:
                    found = _read_ids(opened(name), stamp, self._settings, self._within)
                finally:
                    self._origin.check_unchanged(name, stamp)
                self._ids[name] = found
        if self._replaced is None:
            names = sorted(stamps, key=_natural)
            ids = [self._ids[name] for name in names]
            owner = np.repeat(np.arange(len(ids)), [len(each.rows) for each in ids])
            rows = np.concatenate([each.rows for each in ids])
            earlier, later = _pairs(ids)
            if len(earlier) and not self._keeps_latest:
                one, other = earlier[later.argmin()], later.min()
                raise _repeated(
                    opened(names[owner[other]]),
                    int(rows[other]),
                    f"{ids[owner[one]].title}, row {rows[one]}",
                    len(earlier),
                    self._settings,
                )
            earlier.sort()
            self._replaced = {n: rows[earlier[owner[earlier] == i]] for i, n in enumerate(names)}
        return self._replaced


_ORDER = "by position, with files in the order of their names; `latest_by` can name a date column"


def _natural(name: str) -> list[tuple[str, int]]:
    """export_9 comes before export_10."""
    return [(text, int(n or -1)) for text, n in re.findall(r"(\D*)(\d*)", name.casefold())]


def _pairs(ids: Sequence[_Ids]) -> tuple[Ints, Ints]:
    """Among all parts' rows, each that is not the latest of its id, and the next of that id."""
    hashes = np.concatenate([each.hashes for each in ids])
    if np.diff(np.sort(hashes)).all():
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order = np.lexsort((np.concatenate([each.recency for each in ids]), hashes))
    same = hashes[order[1:]] == hashes[order[:-1]]
    return order[:-1][same], order[1:][same]


def _read_ids(table: Table, stamp: str, settings: DataSettings, within: Sequence[str]) -> _Ids:
    columns = [_place(table, name, "id", settings).index for name in settings.id]
    columns += [table.index(name, settings) for name in within]
    by = _place(table, settings.latest_by, "latest_by", settings) if settings.latest_by else None
    recency = _Recency(by, settings) if by else None
    hashes, rows, times = [NO_KEYS], [np.empty(0, np.int64)], [np.empty(0)]
    nameless = rows.copy()
    for chunk in table.chunks(sorted({*columns, *([by.index] if by else [])})):
        for index in columns:
            doubt_rounding(Place(table, index, table.names[index]), chunk.columns[index])
        own, numbers = (
            id_hashes([chunk.columns[index] for index in columns]),
            np.asarray(chunk.rows),
        )
        if len(empty := numbers[own == 0]) and len(
            empty := np.setdiff1d(empty, table.empty_rows if table.pads_rows else [])
        ):
            nameless.append(empty.astype(np.int64))
            if not settings.row_by_row:
                raise DataError(
                    f"{table.title}, row {empty[0]} has no id in "
                    f"{listed([*settings.id, *within])}. Fill it in, or remove the row.",
                    kind="a row without an id",
                )
        hashes.append(own[own != 0])
        rows.append(numbers[own != 0])
        times.append((recency(chunk) if recency else np.zeros(len(own)))[own != 0])
    found = np.concatenate(hashes), np.concatenate(rows), np.concatenate(times)
    return _Ids(stamp, table.title, *found, np.concatenate(nameless))


def _place(table: Table, name: str, setting: str, settings: DataSettings) -> Place:
    try:
        return Place(table, table.index(name, settings), name)
    except DataError as error:  # The analyst is told only names that the study gave.
        message = f"`{setting}` in the data settings: {error}"
        raise DataError(message, kind="a mistyped name in the site's data settings") from None


class _Recency:
    """A column of dates, or of numbers such as a version. A row without one is the oldest."""

    def __init__(self, place: Place, settings: DataSettings) -> None:
        local = settings.variable(place.name)
        spelling = local.dates or settings.dates
        missing, self._row_by_row = [*settings.missing, *local.missing], settings.row_by_row
        self._dates = DateReader(
            place, spelling, missing, row_by_row=self._row_by_row, zone=settings.time_zone
        )
        self._index = place.index

    def __call__(self, chunk: Chunk) -> Floats:
        text = as_series(chunk.columns[self._index]).cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False)
        # Eight digits or more are a date, as another file may spell it with dashes.
        if (numbers.is_null() == (text.fill_null("") == "")).all() and (numbers < 10**7).all():
            return numbers.fill_null(-np.inf).to_numpy()
        try:
            moments = self._dates(chunk)
        except DataError as error:
            raise DataError(str(error), kind=error.kind) from None
        seconds = (moments.times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        found = np.nan_to_num(seconds - np.nan_to_num(moments.offsets), nan=-np.inf)
        small = (numbers < 10**7).fill_null(False).to_numpy() & self._row_by_row
        return np.where(small, numbers.to_numpy(), found)


def _repeated(table: Table, row: int, first: str, count: int, settings: DataSettings) -> DataError:
    indexes = [table.index(name, settings) for name in settings.id]
    values = [
        as_series(chunk.columns[index])[int(at)]
        for chunk in table.chunks(sorted(set(indexes)))
        for at in np.flatnonzero(np.asarray(chunk.rows) == row)
        for index in indexes
    ]
    return DataError(
        f"{table.title}, row {row} repeats the id {listed(values)} of {first}, so that patient "
        f"would count twice. In all, {count:,} row{' does' if count == 1 else 's do'} so. Remove "
        'the repeats, or set `repeats = "latest"` in the data settings to use the latest row '
        "of each id.",
        kind="a repeated id",
    )
