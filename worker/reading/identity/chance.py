"""Whether equal rows are more than chance would give. Everything here is a hash."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fedlogit.worker.reading.identity.hashing import mixed
from fedlogit.worker.reading.tables.source import Keys

Positions = NDArray[np.intp]
#: The rows that are copies, and for each the row that it copies.
Copies = tuple[Positions, Positions]

#: Real cohorts hold a few equal rows, as where typical values were filled in. Without a column
#: that tells all other rows apart, it takes this many, and this share of their tables' rows.
_FEWEST, _SHARE = 5, 0.001
#: The shortest run. Two sorted tables may share a few rows in a row.
_RUN = 16


def _pairs(counts: NDArray[np.intp]) -> float:
    return float((counts * (counts - 1.0)).sum() / 2)


def collision(values: Keys) -> float:
    """The chance that two rows agree. It is never 0, which so few rows could not show."""
    return (_pairs(np.unique(values, return_counts=True)[1]) + 1) / (math.comb(len(values), 2) + 1)


def _firsts(keys: Keys) -> Positions:
    """For each row, where its key first occurs."""
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[places]


def beyond_chance(keys: Keys, columns: Iterable[Keys], owner: Positions) -> Copies | None:
    """`keys` is the sum of the columns, and `owner` has each row's table.

    Columns depend on each other, so the product of their chances is too small. But rows that
    agree by chance come with many more that differ in just one column, and copies do not. The
    expected number of equal pairs is the largest of those estimates.
    """
    firsts = _firsts(keys)
    original = firsts == np.arange(len(keys))
    copies, kept = np.flatnonzero(~original), keys[original]
    repeated = _pairs(np.bincount(firsts))
    independent, expected = float(math.comb(len(keys), 2)), 0.0
    twins, identified = np.full(len(copies), float(len(keys))), False
    for column in columns:
        values, counts = np.unique(column, return_counts=True)
        chance, own = collision(column[original]), column[copies]
        independent *= chance
        # Gaps come in blocks, and so say nothing.
        twins *= np.where(own == 0, 1, counts[values.searchsorted(own)] / len(keys))
        near = _pairs(np.unique(keys - column, return_counts=True)[1]) - repeated
        if chance < 1:
            expected = max(expected, near * chance / (1 - chance))
        if 3 * expected > len(copies):
            return None
        within = column[original] + owner[original].astype(np.uint64)
        identified |= len(kept) >= 4 * _FEWEST and len(np.unique(within)) == len(kept)
    expected, copies = max(expected, independent), copies[twins < 1]
    among = np.isin(owner, owner[copies]).sum()
    many = len(copies) >= max(_FEWEST, _SHARE * among, 3 * expected + 5 * math.sqrt(expected))
    if many or (len(copies) and identified and expected < 0.01):
        return copies, firsts[copies]
    return None


def in_runs(keys: Keys) -> Copies | None:
    """However coarse the columns, chance does not repeat a long run of rows in the same order."""
    chance = collision(keys)
    if chance > 0.9:
        return None
    needed = math.log(1e-6 / len(keys) ** 2) / math.log(chance)
    runs, length = keys, 1
    while length < max(_RUN, needed):
        runs = mixed(runs[:-length].copy()) + runs[length:] if len(runs) > length else runs[:0]
        length *= 2
    if not len(runs):
        return None
    # A sorted table, or one that was made from counts, repeats a single row for long.
    changes = np.concatenate([[0], np.cumsum(keys[1:] != keys[:-1])])
    varied = changes[length - 1 :] - changes[: len(runs)] >= length * (1 - chance) * 0.75
    firsts, starts = _firsts(runs), np.arange(len(runs))
    starts = np.flatnonzero(varied & (firsts <= starts - length))
    if not len(starts):
        return None
    shifts = np.zeros(len(keys), np.intp)
    for step in range(length):
        shifts[starts + step] = starts - firsts[starts]
    copies = np.flatnonzero(shifts)
    return copies, copies - shifts[copies]
