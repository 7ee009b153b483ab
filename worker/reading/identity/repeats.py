"""Rows that repeat in every column more often than chance explains, in tables without an id.

Clean data leave at the first of three steps, each dearer than the last: a sample of the columns
that were read anyway, the few columns that vary most, and all of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.identity.chance import beyond_chance, collision, in_runs
from fedlogit.worker.reading.identity.hashing import (
    NO_KEYS,
    cell_hashes,
    column_hashes,
    row_numbers,
    weight,
)
from fedlogit.worker.reading.tables.source import Keys
from fedlogit.worker.reading.tables.spelling import fold
from fedlogit.worker.reading.tables.table import Table

#: Of a part's rows, so many are all screened, and of the rest one in `_STRIDE`.
_SCREENED, _STRIDE = 2**14, 16
#: Rows that are taken together, as the processor fetches them together.
_LINE = 8
#: Stands for a missing value, and for any below it.
_GAP = -12345.6789
_PROBES = 3
#: Hashes that are in memory at a time.
_CELLS = 2**24
#: Above this, a table in which most rows have a twin by chance is judged by its first rows.
_LARGE = 200_000


class Screen:
    """Hashes of some of a part's rows, in the study's columns alone."""

    def __init__(self) -> None:
        self.rows = 0
        self._hashes = [NO_KEYS]

    def add(self, columns: Mapping[str, Floats]) -> None:
        size = len(next(iter(columns.values()), ()))
        head = min(size, max(_SCREENED - self.rows, 0))
        at = np.arange(head)
        if head < size:
            # At random, as a regular stride would see every copy or none.
            lines = (
                np.random.default_rng(self.rows).random((size - head) // _LINE + 1) < 1 / _STRIDE
            )
            rest = (head + _LINE * np.flatnonzero(lines)[:, None] + np.arange(_LINE)).ravel()
            at = np.concatenate([at, rest[rest < size]])
        # A weighted sum is a poor hash, but a cheap one, and a false alarm costs only time.
        sums = np.zeros(len(at))
        with np.errstate(all="ignore"):
            for name, values in columns.items():
                sums += np.fmax(values.take(at), _GAP) * (int(weight(name)) / 2**64)
        self._hashes.append(sums.view(np.uint64))
        self.rows += size

    @property
    def hashes(self) -> Keys:
        return np.concatenate(self._hashes)


def all_differ(hashes: Keys) -> bool:
    return bool(np.diff(np.sort(hashes)).all())


@dataclass(frozen=True)
class Searched:
    #: What a message calls it.
    title: str
    table: Table
    indexes: Sequence[int]

    @property
    def columns(self) -> dict[str, int]:
        """By name, in an order that is the same for all tables. A name may occur twice."""
        names = [fold(self.table.names[index]) for index in self.indexes]
        return dict(
            sorted((f"{n} {names[:i].count(n)}", self.indexes[i]) for i, n in enumerate(names))
        )


def search(tables: Sequence[Searched], rows: int) -> Iterator[str]:
    """A warning for each set of tables with the same columns. `rows` is their sum, if known."""
    alike: dict[tuple[str, ...], list[Searched]] = {}
    for each in tables:
        alike.setdefault(tuple(each.columns), []).append(each)
    for names, group in alike.items():
        if names and (warning := _search(group, rows)):
            yield warning


def _search(tables: Sequence[Searched], rows: int) -> str | None:
    places = [list(each.columns.values()) for each in tables]
    heads = [
        [cell_hashes(each.table.sample(i)) * weight(each.table.names[i]) for i in own]
        for each, own in zip(tables, places, strict=True)
    ]
    chances = [collision(np.concatenate(column)) for column in zip(*heads, strict=True)]
    level = all(len({len(column) for column in head}) == 1 for head in heads)
    if level and rows > _LARGE and np.prod(chances) * rows > 1:
        columns = [np.concatenate(column) for column in zip(*heads, strict=True)]
        return _judged(tables, [len(head[0]) for head in heads], lambda: iter(columns), "At least ")

    def read(positions: Sequence[int]) -> tuple[list[int], list[Keys]]:
        found = []
        for each, own in zip(tables, places, strict=True):
            chunks = list(column_hashes(each.table, [own[p] for p in positions]))
            found.append(
                [np.concatenate([NO_KEYS, *(c[own[p]] for c in chunks)]) for p in positions]
            )
        return [len(own[0]) for own in found], [np.concatenate(c) for c in zip(*found, strict=True)]

    order = np.argsort(chances, kind="stable").tolist()
    sizes, probes = read(order[:_PROBES])
    if all_differ(sum(probes[1:], probes[0])):
        return None
    rest, step = order[_PROBES:], max(_CELLS // sum(sizes), 1)
    if 0 < len(rest) <= step:
        probes, rest = probes + read(rest)[1], []

    def every_column() -> Iterator[Keys]:
        yield from probes
        for start in range(0, len(rest), step):
            yield from read(rest[start : start + step])[1]

    return _judged(tables, sizes, every_column, "")


def _judged(
    tables: Sequence[Searched], sizes: list[int], columns: Callable[[], Iterator[Keys]], least: str
) -> str | None:
    owner = np.repeat(np.arange(len(sizes)), sizes)
    keys = sum(columns(), np.zeros(len(owner), np.uint64))
    if all_differ(keys):
        return None
    found = beyond_chance(keys, columns(), owner) or in_runs(keys)
    if found is None:
        return None
    copies, originals = found

    def place(at: int) -> str:
        each = tables[owner[at]]
        return f"{each.title}, row {row_numbers(each.table)[at - sum(sizes[: owner[at]])]}"

    return (
        f"{least}{_counted(copies)} identical to an earlier one in every column, which chance "
        f"does not explain: {place(copies[0])} repeats {place(originals[0])}. The same patients "
        "may be counted twice. Remove the repeats, or name an `id` column in the data settings; "
        'if they are different patients, set `repeats = "allow"` there.'
    )


def _counted(rows: NDArray[np.intp]) -> str:
    return "1 row is" if len(rows) == 1 else f"{len(rows):,} rows are each"
