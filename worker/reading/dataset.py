"""The one implementation of Source: tables from any origin, coded as a study needs them."""

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError, FedlogitError, InputError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.cleaning.units import recorded_units
from fedlogit.worker.reading.coding.coding import Coder, coder
from fedlogit.worker.reading.coding.outcome import levels_from_event
from fedlogit.worker.reading.coding.value_counts import ValueCounts
from fedlogit.worker.reading.identity.hashing import NO_KEYS, row_hashes, table_ids
from fedlogit.worker.reading.identity.repeats import Screen, Searched, all_differ, search
from fedlogit.worker.reading.remembered import Remembered, Version
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import Batch, Keys, NotReadyError, Source
from fedlogit.worker.reading.tables.spelling import find_name, fold, section
from fedlogit.worker.reading.tables.table import Chunk, Ints, Table


class Origin(Protocol):
    """Where tables come from: files, a frame, a query, or one site's share of another origin."""

    def parts(self) -> dict[str, str]: ...

    def stamp(self, part: str) -> str: ...

    def check_unchanged(self, part: str, stamp: str) -> None: ...

    def open(self, part: str, wanted: Sequence[str]) -> Table: ...

    def failure(self, error: OSError) -> FedlogitError: ...


@dataclass
class _Held:
    """An opened table, and any chunks that inference parsed and the next reading can use."""

    stamp: str
    table: Table
    chunks: list[Chunk] | None = None
    indexes: frozenset[int] = frozenset()
    numeric: frozenset[int] = frozenset()


class Dataset:
    def __init__(self, origin: Origin, settings: DataSettings) -> None:
        self.origin, self.settings = origin, settings
        #: Levels that only incomplete rows have. Unlike a study's `missing`, no model keeps them.
        self.left_out: dict[str, tuple[str, ...]] = {}
        #: With all other sites', as can be done on one machine, so the sites need not.
        self.labels_compared = False
        #: For a worker, whose only way to its operator is the log.
        self.logs_warnings = False
        #: The same data with `RowByRow` settings.
        self.twin: Callable[[], Dataset] | None = None
        self._held: dict[str, _Held] = {}
        self.remembered = Remembered()
        #: By part, what its last whole reading saw, which may since have been replaced.
        self._read: dict[str, Version] = {}
        self._outcomes: dict[tuple[str, str], tuple[str, ValueCounts]] = {}

    def parts(self) -> dict[str, str]:
        parts = self.origin.parts()
        self.remembered.note_listing(parts)
        self._read = {part: version for part, version in self._read.items() if part in parts}
        return parts

    def read(self, part: str, needs: Sequence[Need]) -> Iterator[Batch]:
        try:
            screen = Screen()
            for batch in self.batches(part, needs, keep=False):
                screen.add(batch.columns)
                yield batch
            held = self._held[part]
            version = self.remembered.version(part, held.stamp, held.table.title)
            self._read[part], version.screen = version, screen
            if self.settings.sql:  # These very rows cannot be had again.
                self._identify(version, held.table)
        finally:
            self._held.pop(part, None)
        if self.logs_warnings:
            self.remembered.log_new_warnings(self._repeats)

    def keys(self, part: str) -> Keys:
        keys = self._identified(part).keys
        assert keys is not None
        return keys

    def ids(self, part: str) -> Keys | None:
        return self._identified(part).ids if self.settings.id else None

    def labels(self) -> dict[str, Mapping[str, str]]:
        return {} if self.labels_compared else self.remembered.labels()

    def warnings(self) -> list[str]:
        """About all that has been read. They may hold values, and so stay at the site."""
        return self.remembered.warnings(self._repeats)

    def _repeats(self) -> list[str]:
        return [] if self.settings.id else repeated_rows({"": self})

    @contextmanager
    def reopened(self, part: str, version: Version | None) -> Iterator[Table]:
        """The table that was read before."""
        try:
            with self.table(part, version.needs if version else ()) as table:
                if version and version.stamp != self._held[part].stamp:
                    raise NotReadyError(f"{part} has changed since it was read")
                yield table
        finally:
            self._held.pop(part, None)

    def _identified(self, part: str) -> Version:
        version = self._read.get(part)
        if version is None or version.keys is None:
            with self.reopened(part, version) as table:
                version = version or self.remembered.versions[part]
                self._identify(version, table)
        return version

    def _identify(self, version: Version, table: Table) -> None:
        settings = self.settings
        if settings.id:
            version.ids = table_ids(table, [table.index(name, settings) for name in settings.id])
        version.keys = row_hashes(table, settings.own_columns(table.names))

    def batches(
        self, part: str, needs: Sequence[Need], *, keep: bool, beside: Sequence[Need] = ()
    ) -> Iterator[Batch]:
        """The columns in `beside` are not read, but help to find the sheet and the header."""
        known = [*needs, *beside]
        needs = [self._completed(self._forgiving(need), known) for need in needs]
        with self.table(part, known) as table:
            present = self.present(table, needs)
            coders = self.coders(part, table, present)
            version = self.remembered.versions[part]
            version.counted.clear()
            for need in present:
                version.units[need.name] = recorded_units(table, need, known, self.settings)
            for chunk in self.chunks(part, table, present, keep=keep):
                columns = {name: code(chunk) for name, code in coders.items()}
                absent = (need.key for need in needs if need.key not in coders)
                columns |= {name: np.full(len(chunk.rows), np.nan) for name in absent}
                batch = _without_padding(table, columns, chunk.rows)
                yield replace(batch, warn=table.warn, count=version.count)

    def present(self, table: Table, needs: Sequence[Need]) -> list[Need]:
        """A table may lack a column that is to be imputed, unless the settings give its name."""

        def may_lack(need: Need) -> bool:
            return need.imputed and self.settings.column(need.name) == need.name

        return [need for need in needs if not may_lack(need) or table.has([need.name])]

    def coders(self, part: str, table: Table, needs: Sequence[Need]) -> dict[str, Coder]:
        """Inside `table` only."""
        coders = {n.key: coder(self.place(table, n), n, self.settings) for n in needs}
        for need in needs:
            for warning in self.remembered.note_labels(part, need, coders[need.key].meanings):
                table.warn(warning)
        return coders

    def place(self, table: Table, need: Need) -> Place:
        return Place(table, table.index(need.name, self.settings), need.name)

    @contextmanager
    def table(self, part: str, needs: Sequence[Need]) -> Iterator[Table]:
        """The part's table. Whatever goes wrong in a part that was changing is put down to that."""
        wanted = [self.settings.column(need.name) for need in needs]
        try:
            stamp = self.origin.stamp(part)
            try:
                held = self._held.get(part)
                if held is None or held.stamp != stamp or not held.table.has(wanted):
                    held = self._held[part] = _Held(stamp, self.origin.open(part, wanted))
                known = self.remembered.version(part, stamp, held.table.title)
                known.needs = needs or known.needs
                self._check_settings(held.table, needs)
                try:
                    yield held.table
                finally:
                    known.warnings += [w for w in held.table.warnings if w not in known.warnings]
            except DataError:
                self.origin.check_unchanged(part, stamp)
                raise
            self.origin.check_unchanged(part, stamp)
        except OSError as error:
            raise self.origin.failure(error) from None

    def chunks(
        self, part: str, table: Table, needs: Sequence[Need], *, keep: bool
    ) -> Iterator[Chunk]:
        """Inside `table` only. With `keep`, the next call does not parse them again."""
        held = self._held[part]
        at = [(table.index(need.name, self.settings), need) for need in needs]
        indexes = frozenset(index for index, _ in at) or frozenset({0})
        numeric = indexes - {index for index, need in at if _wants_text(need, table, index)}
        if (
            held.chunks is not None
            and indexes <= held.indexes
            and held.numeric & indexes <= numeric
        ):
            chunks = list(held.chunks)
            held.chunks = held.chunks if keep else None
            while chunks:
                yield chunks.pop(0)  # Freed one by one, as the design matrix grows.
            return
        kept = []
        for chunk in table.chunks(sorted(indexes), numeric):
            self.origin.check_unchanged(part, held.stamp)
            if keep and not table.cheap:
                kept.append(chunk)
            yield chunk
        if kept:
            held.chunks, held.indexes, held.numeric = kept, indexes, numeric

    def _check_settings(self, table: Table, needs: Sequence[Need]) -> None:
        """A mistyped name in the settings would leave the site's codes unapplied."""
        entries = list(self.settings.variables)
        bare = {fold(n.name): n.name for n in needs if not find_name(n.name, entries)}
        for entry in entries:
            if not (
                self.settings.variable(entry).picks_rows or table.has([self.settings.column(entry)])
            ):
                for near in difflib.get_close_matches(fold(entry), bare, n=1, cutoff=0.8):
                    raise DataError(
                        f"the data settings have {section(entry)}, but {table.title} has no "
                        f"such column. Did you mean `{bare[near]}`?",
                        kind="a mistyped name in the site's data settings",
                        column=bare[near],
                    )

    def _forgiving(self, need: Need) -> Need:
        declared = need.variable.levels or ()
        gaps = [level for level in self.left_out.get(need.name, ()) if level not in declared]
        missing = (*need.variable.missing, *gaps)
        return replace(need, variable=need.variable.model_copy(update={"missing": missing}))

    def _completed(self, need: Need, known: Sequence[Need]) -> Need:
        """An outcome with only an `event` gets its other level from all of the site's parts."""
        undeclared = need.kind == "binary" and not need.variable.levels
        if not undeclared or need.variable.event is None or self.settings.row_by_row:
            return need
        counters, current = [], {}
        for part, stamp in self.parts().items():
            entry = self._outcomes.get((part, repr(need)))
            if entry is None or entry[0] != stamp:
                with self.table(part, known) as table:
                    entry = stamp, ValueCounts(self.place(table, need), need, self.settings)
                    for chunk in self.chunks(part, table, [need], keep=False):
                        entry[1].add(chunk)
                self._held.pop(part, None)
            current[part, repr(need)] = entry
            counters.append(entry[1])
        self._outcomes = current
        levels = levels_from_event(need, counters)
        return replace(need, variable=need.variable.model_copy(update={"levels": levels}))


def repeated_rows(sites: Mapping[str, Dataset]) -> list[str]:
    """Warnings of rows that are twice among all that these sites have read."""
    parts = [
        (site, dataset, part, version)
        for site, dataset in sites.items()
        for part, version in dataset.remembered.versions.items()
        if dataset.settings.repeats != "allow"
    ]
    screens = [version.screen for *_, version in parts if version.screen]
    screened = np.concatenate([NO_KEYS, *(screen.hashes for screen in screens)])
    if len(screens) == len(parts) and all_differ(screened):
        return []
    # What spoils the search is either the reading's to report, or in a column that it skips.
    with suppress(DataError, NotReadyError), ExitStack() as stack:
        tables = []
        for site, dataset, part, version in parts:
            table = stack.enter_context(dataset.reopened(part, version))
            title = f"site {site} ({table.title})" if len(sites) > 1 else table.title
            tables.append(Searched(title, table, dataset.settings.own_columns(table.names)))
        return list(search(tables, sum(screen.rows for screen in screens)))
    return []


def row_by_row(source: Source) -> Source:
    if isinstance(source, Dataset) and source.settings.row_by_row:
        return source
    twin: Callable[[], Source] | None = getattr(source, "twin", None)
    if twin is None:
        raise InputError("a private study can read only files, frames and queries")
    return twin()


def remarks_to(source: Source) -> Callable[[str], None]:
    """Takes a warning about rows that were read earlier. It stays at the site."""

    def remark(text: str) -> None:
        if isinstance(source, Dataset) and text not in source.remembered.later:
            source.remembered.later.append(text)
            if source.logs_warnings:
                source.remembered.log_new_warnings(source._repeats)

    return remark


def as_dataset(source: Source) -> Dataset:
    if not isinstance(source, Dataset):
        raise InputError("categories can be inferred only from files, frames and queries")
    return source


def _wants_text(need: Need, table: Table, index: int) -> bool:
    if need.kind == "binary" and table.separator and not need.variable.levels:
        return not set(table.sample(index)[:50]) <= {"0", "1", "0.0", "1.0", ""}
    return need.kind in ("categorical", "binary", "id", "date")


def _without_padding(table: Table, columns: dict[str, Floats], rows: range | Ints) -> Batch:
    """Empty rows would count as patients who were dropped."""
    gaps = table.pads_rows and columns and all(np.isnan(v).any() for v in columns.values())
    if gaps and np.logical_and.reduce([np.isnan(v) for v in columns.values()]).any():
        kept = ~np.isin(rows, table.empty_rows)
        columns, rows = {name: v[kept] for name, v in columns.items()}, np.asarray(rows)[kept]
    return Batch(columns, partial(_locate, table.title, rows))


def _locate(title: str, rows: range | Ints, position: int) -> str:
    return f"{title}, row {rows[position]}"
