"""A REDCap export with a row for each event and repeating instrument, as a row for each record."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.identity.hashing import cell_hashes, id_hashes, id_text
from fedlogit.worker.reading.tables.settings import DataSettings, LocalVariable
from fedlogit.worker.reading.tables.spelling import (
    find_name,
    fold,
    listed,
    section,
    shown,
    toml_string,
)
from fedlogit.worker.reading.tables.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Ints,
    Table,
    as_series,
    sliced,
)
from fedlogit.worker.reading.tables.views import View

#: As in an export of raw data, and in one of labels.
_EVENT = ("redcap_event_name", "Event Name")
_INSTRUMENT = ("redcap_repeat_instrument", "Repeat Instrument")
_INSTANCE = ("redcap_repeat_instance", "Repeat Instance")
#: REDCap puts them straight after the record's id. Elsewhere, `Event Name` may be anybody's.
_FIRST_COLUMNS = 5


def by_record(table: Table, settings: DataSettings) -> Table:
    """The table itself, unless it is such an export."""
    event, instrument, instance = (_position(table, n) for n in (_EVENT, _INSTRUMENT, _INSTANCE))
    if not settings.redcap or (event is None and None in (instrument, instance)):
        return table
    return _Records(table, settings, event, instance)


def _position(table: Table, names: tuple[str, str]) -> int | None:
    found = find_name(names[0], table.names) or find_name(names[1], table.names[:_FIRST_COLUMNS])
    return found[0] if found else None


class _Records(View):
    """Each column has the one value that a record's rows give it, or else cannot be used."""

    def __init__(
        self, table: Table, settings: DataSettings, event: int | None, instance: int | None
    ) -> None:
        super().__init__(table)
        self.pads_rows = self.cheap = False
        self.names, self.labels = list(table.names), dict(table.labels)
        #: For each column, the one beneath and which of its rows count.
        self._sources = [(index, LocalVariable()) for index in range(len(table.names))]
        for name, local in settings.variables.items():
            if local.picks_rows and (found := find_name(local.column or name, table.names)):
                self.labels[len(self.names)] = table.labels.get(found[0], {})
                self.names.append(settings.as_recorded(name).column(name))
                self._sources.append((found[0], local))
        # R's row names or pandas' index may have come before the record's id.
        first = next((i for i, name in enumerate(table.names) if name.strip()), 0)
        ids = [table.index(name, settings) for name in settings.id] or [first]
        columns, rows = _whole(table, {*ids, *(i for i in (event, instance) if i is not None)})
        hashes = id_hashes([columns[index] for index in ids])
        used = (hashes != 0) | ~np.isin(rows, table.empty_rows if not hashes.all() else [])
        self._row_by_row = settings.row_by_row
        if self._row_by_row:
            used &= hashes != 0
        if (nameless := used & (hashes == 0)).any():
            raise DataError(
                f"{table.title}, row {rows[nameless.argmax()]} has no record id in column "
                f"{shown(table.names[ids[0]])}. If another column has it, give that as `id` in "
                "the data settings.",
                kind="a row without an id",
            )
        self.first_line = table.first_line or (int(rows[0]) if len(rows) else None)
        self._ids, self._lines, self._used = id_text(columns[ids[0]]), rows, used
        _, firsts, records = np.unique(hashes, return_index=True, return_inverse=True)
        #: For each row beneath, where its record's first row is.
        self._leader: Ints = firsts[records]
        self._leaders = np.sort(firsts[used[firsts]])
        nothing = pl.repeat(None, len(rows), dtype=pl.String, eager=True)
        self._events = (
            nothing if event is None else columns[event].cast(pl.String).str.strip_chars()
        )
        numbers = nothing if instance is None else columns[instance].cast(pl.String)
        self._instances = numbers.cast(pl.Float64, strict=False).fill_null(0).to_numpy()
        self._default = settings.redcap_event if event is not None else ()
        if len(self._leaders) < used.sum():
            self.warn(
                f"{table.title} is a REDCap export with several rows for a record. Its "
                f"{used.sum():,} rows were merged into {len(self._leaders):,}, one for each "
                f"{shown(table.names[ids[0]])}."
            )

    def sample(self, index: int) -> Cells:
        cells = as_series(self.beneath.sample(self._sources[index][0]))
        return cells.filter(cell_hashes(cells) != 0)[:SAMPLE_ROWS]

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        columns, _ = _whole(self.beneath, {self._sources[index][0] for index in indexes})
        merged = {i: self._merged(i, columns[self._sources[i][0]]) for i in indexes}
        for chunk in sliced(merged, 0):
            yield Chunk(chunk.columns, self._lines[self._leaders[chunk.rows]])

    def _merged(self, index: int, cells: pl.Series) -> pl.Series:
        source, local = self._sources[index]
        if source in self.beneath.faults:
            self.faults[index] = self.beneath.faults[source]
        if source in self.beneath.cautions:
            self.cautions[index] = self.beneath.cautions[source]
        hashes = cell_hashes(cells)
        given = self._used & (hashes != 0)
        if local.redcap_event:
            given &= self._in_events(index, local.redcap_event)
        elif self._default:
            # A column that these events never hold, such as an outcome, is taken from the others.
            within = given & self._in_events(index, self._default)
            held = np.isin(self._leader, self._leader[within]) if self._row_by_row else within.any()
            given = np.where(held, within, given)
        at = np.flatnonzero(given)
        if local.redcap_instance:
            numbers = self._instances[at] * (1 if local.redcap_instance == "first" else -1)
            best = np.full(len(given), np.inf)
            np.minimum.at(best, self._leader[at], numbers)
            at = at[numbers == best[self._leader[at]]]
        chosen = np.full(len(given), len(given))
        np.minimum.at(chosen, self._leader[at], at)
        if len(odd := at[hashes[at] != hashes[chosen[self._leader[at]]]]):
            self.faults[index] = self._conflict(
                source, int(chosen[self._leader[odd[0]]]), int(odd[0])
            )
            if self._row_by_row:
                chosen[self._leader[odd]] = len(given)
        return cells.clone().extend_constant(None, 1).gather(chosen[self._leaders])

    def _in_events(self, index: int, events: Sequence[str]) -> NDArray[np.bool_]:
        known = {fold(name): name for name in self._events.drop_nulls().unique(maintain_order=True)}
        names = [known[fold(event)] for event in events if fold(event) in known]
        if not names:
            self.faults[index] = DataError(
                f"{self.title} has no event {shown(events[0])}, which `redcap_event` in the data "
                f"settings names. Its events are {listed([*known.values()]) or 'none'}.",
                kind="no such REDCap event",
            )
        return self._events.is_in(names).fill_null(False).to_numpy()

    def _conflict(self, source: int, one: int, other: int) -> DataError:
        name, event = self.names[source], self._events[one]
        setting = (
            '`redcap_instance = "first"` or `"last"`'
            if event == self._events[other]
            else f"`redcap_event = {toml_string(event or '')}`, or another event,"
        )
        return DataError(
            f"{self.title}, rows {self._lines[one]} and {self._lines[other]}: the REDCap record "
            f"{shown(self._ids[one])} has two values of {shown(name)}. To choose, put {setting} "
            f"under {section(name)} in the data settings. To use every row as it is, set "
            "`redcap = false`.",
            kind="several values for one REDCap record",
        )


def _whole(table: Table, indexes: set[int]) -> tuple[dict[int, pl.Series], Ints]:
    chunks = list(table.chunks(sorted(indexes)))
    columns = {}
    for index in indexes:
        pieces = [as_series(chunk.columns[index]).alias("cells").to_frame() for chunk in chunks]
        joined = pl.concat(pieces, how="vertical_relaxed") if pieces else None
        columns[index] = pl.Series(dtype=pl.String) if joined is None else joined.to_series()
    return columns, np.concatenate([np.empty(0, np.int64), *(chunk.rows for chunk in chunks)])
