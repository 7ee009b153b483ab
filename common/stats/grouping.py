"""Cutting ordered predictions into cells and groups, the same way at every party.

A key is a linear predictor in units of its last kept decimal. A cell holds the keys in (low, high].
"""

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats

Ints = NDArray[np.int64]

DECILES = 10
MAX_GROUPS = 200
MAX_DECIMALS = 9
#: Into how many parts one cell may be cut at once.
MAX_PARTS = 2**13
#: Stands for infinity. A cell's width times its parts still fits 64 bits.
KEY_LIMIT = 2**48


def boundary(keys: Ints, decimals: int) -> Floats:
    """The largest linear predictor that rounds to each key."""
    return np.where(
        np.abs(keys) < KEY_LIMIT, (keys + 0.5) / 10**decimals, np.copysign(np.inf, keys)
    )


def subdivide(low: Ints, high: Ints, parts: Ints) -> tuple[Ints, Ints]:
    """The bounds of the cells that result from cutting each cell into equal parts."""
    place = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    start, width, count = (np.repeat(values, parts) for values in (low, high - low, parts))
    return start + width * place // count, start + width * (place + 1) // count


def gather(before: Ints, ends: Ints, size: int) -> Ints:
    """Cut each run of cells into groups of at least `size` rows, from the lowest up.

    `before[i]` counts the rows before cell i. A run or a group is given by the cell after its last.
    A remainder joins the run's last group, and a run that is too small stays whole.
    """
    found, start = [], 0
    for end in ends.tolist():
        while (cut := int(before.searchsorted(before[start] + size))) < end:
            if before[end] - before[cut] < size:
                break
            found.append(start := cut)
        found.append(start := end)
    return np.array(found, np.int64)


def group_size(rows: int, min_group: int) -> int:
    """Gives at most MAX_GROUPS groups, even if each decile adds one that is smaller."""
    return max(min_group, -(-rows // (MAX_GROUPS - DECILES)))


def run_sums(values: Floats | Ints, ends: Ints) -> Floats:
    """The sum of each run of values. Runs may be empty."""
    starts = np.concatenate([[0], ends[:-1]])
    filled, sums = starts < ends, np.zeros(len(ends))
    sums[filled] = np.add.reduceat(values, starts[filled])
    return sums


def packed_size(size: int, bits: int) -> int:
    return -(-size // len(_shifts(bits)))


def pack_counts(counts: Ints, bits: int) -> Floats:
    """Several to a value, as masks cost by the value. Their pooled sums must fit `bits` bits."""
    shifts = _shifts(bits)
    filled = np.pad(counts, (0, -len(counts) % len(shifts))).reshape(-1, len(shifts))
    return np.asarray((filled << shifts).sum(axis=1), np.float64)


def unpack_counts(total: Floats, bits: int, size: int) -> Ints:
    shifted: Ints = total.astype(np.int64)[:, None] >> _shifts(bits)
    return shifted.ravel()[:size] % (1 << bits)


def _shifts(bits: int) -> Ints:
    # A double holds whole numbers of 53 bits.
    return np.arange(max(53 // bits, 1)) * bits
