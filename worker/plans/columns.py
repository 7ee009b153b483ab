"""The columns of all of a plan's analyses, read in one pass, and how two such readings differ."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.dictionary import Need
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.wire.packing import digest
from fedlogit.worker.plans.records import RowChanges
from fedlogit.worker.reading.identity.hashing import mixed, number_hashes
from fedlogit.worker.reading.tables.source import Batch, NotReadyError, Source
from fedlogit.worker.sums.profile import ColumnSums

#: Ends the key of a column that the site lacks, and that an analysis imputes for all its rows.
_LACKING = "?"


@lru_cache(maxsize=4096)
def key_of(need: Need) -> str:
    """Analyses share a column if they code it alike. As an outcome it may be coded otherwise."""
    variable = need.variable.model_dump(exclude={"label", "unit"}, exclude_defaults=True)
    return digest([need.name, need.kind, variable]).hex()[:24]


@dataclass
class Columns:
    rows: int = 0
    #: By `key_of`: each column's values, and how it was coded.
    values: dict[str, Floats] = field(default_factory=dict)
    needs: dict[str, Need] = field(default_factory=dict)
    #: By the same keys, why a column could not be read. That fails only the analyses that use it.
    faults: dict[str, DataError] = field(default_factory=dict)
    #: A hash of each row's id, if the site has ids.
    ids: Ints | None = None
    #: Each row's number in the site's memory of the rows that it has answered for.
    numbers: Ints | None = None
    labels: dict[str, Mapping[str, str]] = field(default_factory=dict)
    #: The first row of each batch that was read, and where its rows are in the file.
    places: list[tuple[int, Callable[[int], str]]] = field(default_factory=list)
    #: The analyses' profiles have these in common.
    sums: ColumnSums = field(default_factory=dict)

    def _key(self, need: Need) -> str:
        key = key_of(need)
        return key + _LACKING if need.imputed and key + _LACKING in self.values else key

    def has(self, need: Need) -> bool:
        return self._key(need) in self.values

    def accounts_for(self, need: Need) -> bool:
        """It has the column, or knows why it could not be read."""
        return self.has(need) or key_of(need) in self.faults

    def batch(self, needs: Iterable[Need]) -> Batch:
        """All the rows, with no copy. Raises the fault of a column that could not be read."""
        columns = {}
        for need in needs:
            if not self.has(need):
                raise self.faults[key_of(need)]
            columns[need.name] = self.values[self._key(need)]
        return Batch(columns, self._locate)

    def _locate(self, row: int) -> str:
        if not self.places:
            return f"row {row + 1:,} of the plan's frozen rows"
        start, locate = self.places[bisect_right(self.places, row, key=lambda at: at[0]) - 1]
        return locate(row - start)


def read_columns(source: Source, needs: Iterable[Need]) -> Columns:
    """A column with a fault is set aside and the pass begun again, so all come from one version."""
    needs = list(needs)
    wanted = {key_of(need): replace(need, imputed=False) for need in needs}
    imputed = {key_of(need) for need in needs if need.imputed}
    faults: dict[str, DataError] = {}
    while wanted:
        try:
            return replace(_read(source, wanted), faults=faults)
        except DataError as error:
            found = _to_blame(source, wanted, error)
        faults |= found
        for key, fault in found.items():
            need = wanted.pop(key)
            if key in imputed and fault.kind == "no such column":
                wanted[key + _LACKING] = replace(need, imputed=True)
    return Columns(faults=faults)


def _to_blame(source: Source, wanted: Mapping[str, Need], error: DataError) -> dict[str, DataError]:
    named = [key for key, need in wanted.items() if need.name == error.column]
    if len(named) == 1:
        return {named[0]: error}
    found = {}
    for key in named or wanted:
        try:
            _read(source, {key: wanted[key]})
        except DataError as own:
            found[key] = own
    if not found:
        raise error
    return found


def _read(source: Source, wanted: Mapping[str, Need]) -> Columns:
    asked, seen = {}, set()
    for key, need in wanted.items():
        asked[key] = replace(need, alias=f"`{key}") if need.name in seen else need
        seen.add(need.name)
    read, parts = Columns(needs=dict(wanted)), source.parts()
    pieces: dict[str, list[Floats]] = defaultdict(list)
    ids = []
    for part in parts:
        for batch in source.read(part, list(asked.values())):
            for key, need in asked.items():
                pieces[key].append(batch.columns[need.key])
            read.places.append((read.rows, batch.locate))
            read.rows += len(pieces[key][-1])
        ids.append(source.ids(part))
    if len(parts) > 1 and source.parts() != parts:
        raise NotReadyError("the folder changed while it was read")
    for key in wanted:  # one at a time, so that the rows are never in memory twice
        own = pieces.pop(key, [np.empty(0)])
        read.values[key] = own[0].view() if len(own) == 1 else np.concatenate(own)
        read.values[key].flags.writeable = False
    if known := [own for own in ids if own is not None]:
        read.ids = np.concatenate(known).view(np.int64)
    read.labels = {name: own for name, own in source.labels().items() if own}
    return read


def is_unchanged(frozen: Columns, now: Columns) -> bool:
    """Whether today's export has the frozen columns row for row, whatever else has changed."""
    same_ids = frozen.ids is None or now.ids is None or np.array_equal(frozen.ids, now.ids)
    return same_ids and all(_same(own, now.values.get(key)) for key, own in frozen.values.items())


def joined(frozen: Columns, now: Columns) -> dict[str, Floats] | None:
    """The columns that only today's reading has, on the frozen rows. None if they cannot be had.

    Today's reading must have been asked for the frozen columns too.
    """
    new = {key: values for key, values in now.values.items() if key not in frozen.values}
    if is_unchanged(frozen, now):
        return new
    if (at := _matched(frozen, now)) is None:
        return None

    def aligned(values: Floats) -> Floats:
        """A patient who has left the export has no value."""
        return np.append(values, np.nan)[at]

    # A new coding of a frozen column must not bring in values that have changed since.
    recoded = {now.needs[key].name for key in new}
    for key, own in frozen.values.items():
        if frozen.needs[key].name in recoded and not (
            key in now.values and _same(own, aligned(now.values[key]))
        ):
            return None
    return {key: aligned(values) for key, values in new.items()}


def changes(frozen: Columns, now: Columns) -> RowChanges:
    """In the columns that both readings have."""
    shared = [key for key in frozen.values if key in now.values]
    before, after = _row_hashes(frozen, shared), _row_hashes(now, shared)
    if (at := _matched(frozen, now)) is not None:
        stayed = at >= 0
        changed = int(np.count_nonzero(before[stayed] != after[at[stayed]]))
        count = int(stayed.sum())
        return RowChanges(came=now.rows - count, left=frozen.rows - count, changed=changed)
    _, kinds = np.unique(np.concatenate([before, after]), return_inverse=True)
    net = np.bincount(kinds, np.repeat([-1, 1], [frozen.rows, now.rows]))
    return RowChanges(came=int(net[net > 0].sum()), left=int(-net[net < 0].sum()))


def _same(values: Floats, others: Floats | None) -> bool:
    return others is not None and np.array_equal(values, others, equal_nan=True)


def _matched(frozen: Columns, now: Columns) -> Ints | None:
    """Where each frozen row is today, or -1. None unless ids tell all the rows apart."""
    if frozen.ids is None or now.ids is None or not now.rows:
        return None
    if any(len(np.unique(ids)) < len(ids) for ids in (frozen.ids, now.ids)):
        return None
    order = now.ids.argsort()
    at = order[now.ids.searchsorted(frozen.ids, sorter=order).clip(max=now.rows - 1)]
    return np.where(now.ids[at] == frozen.ids, at, -1)


def _row_hashes(columns: Columns, keys: Iterable[str]) -> Ints:
    hashes = np.zeros(columns.rows, np.uint64)
    for key in keys:
        hashes = mixed(hashes + number_hashes(columns.values[key]) + np.uint64(1))
    return hashes.view(np.int64)
