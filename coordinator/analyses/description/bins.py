"""Where the search for quantiles may cut a variable's range.

Values are whole keys here. A cell has only a count of rows. A bin is a run of cells with at least
`least` rows, and only bins are counted by outcome. How a bin is cut follows from its own rows, so
two searches on the same rows have nested bins, and no difference of theirs is a smaller set.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, count, pairwise

import numpy as np

from fedlogit.common.stats.grouping import Ints

_MOST_PARTS = 1000
#: In one exchange a bin gets about this many cells, and is halved this often.
_CELLS, _HALVINGS = 2048, 4


@dataclass(frozen=True)
class Cell:
    low: int
    high: int
    rows: int
    #: It has all the rows of the cell that it was cut from, which suggests a tie.
    together: bool = False


def round_steps() -> Iterator[int]:
    return (digit * 10**power for power in count() for digit in (1, 5))


def round_edges(low: int, high: int, parts: int) -> Ints:
    """Round numbers between the two: at least one, and if possible for no more than `parts`."""
    steps = [1]
    for step in round_steps():
        if (high - 1) // step == low // step:
            break
        steps.append(step)
        if step * parts >= high - low:
            break
    return np.arange((low // steps[-1] + 1) * steps[-1], high, steps[-1], dtype=np.int64)


def cells_between(parent: Cell, edges: Ints, below: Sequence[int]) -> list[Cell]:
    """Those with rows. `below` counts the parent's rows under each edge."""
    bounds = pairwise([parent.low, *edges.tolist(), parent.high])
    sizes = np.diff([0, *below, parent.rows]).tolist()
    pairs = zip(bounds, sizes, strict=True)
    return [Cell(*ends, rows, rows == parent.rows) for ends, rows in pairs if rows]


def finer_edges(
    cell: Cell, within: Sequence[Cell], least: int, *, extreme: bool, finest: bool = False
) -> Ints:
    """None for a single value, or for few rows. A cell with an `extreme` value is cut coarsely."""
    extreme = extreme and least > 1
    if cell.high - cell.low == 1 or cell.rows < least * (1 + extreme):
        return np.empty(0, np.int64)
    parts = min(4 * cell.rows, _CELLS * cell.rows // sum(each.rows for each in within))
    if extreme:
        parts = cell.rows // (2 if cell.together else 2 * least)
    elif finest or (cell.together and len(within) <= 4):
        parts = _MOST_PARTS
    edges = round_edges(cell.low, cell.high, min(max(parts, 2), _MOST_PARTS))
    # Ties are mostly at round numbers, and a cell one key wide proves one.
    if extreme:
        exact = np.array([cell.low + 1] * (cell.rows >= 8 * least), np.int64)
    else:
        exact = np.append(edges, cell.low) + 1
    return np.union1d(edges, exact[exact < cell.high])


def halves(cells: list[Cell], least: int, times: int = _HALVINGS) -> list[list[Cell]]:
    """Each cut is at the roundest edge near the middle that leaves `least` rows on both sides."""
    before = list(accumulate((cell.rows for cell in cells), initial=0))
    rows = before[-1]
    allowed = [i for i in range(1, len(cells)) if least <= before[i] <= rows - least]
    if not (allowed and times):
        return [cells]

    def merit(i: int) -> tuple[int, int]:
        off = abs(2 * before[i] - rows)
        digits = str(cells[i].low)
        return len(digits) - len(digits.rstrip("0")) if 4 * off <= rows else -1, -off

    at = max(allowed, key=merit)
    return halves(cells[:at], least, times - 1) + halves(cells[at:], least, times - 1)
