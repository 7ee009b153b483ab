"""Cell suppression in a table with totals, as a network flow (Cox 1980).

A count is protected if the table could have `least` in its place and still agree with every
figure that is shown. Raising one cell means lowering another in its column, raising a third in
that one's line, and so on round a cycle. The cells of such cycles are hidden, and no others.
"""

import heapq
import math

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.stats.grouping import Ints

Mask = NDArray[np.bool_]
_Cell = tuple[int, int]


def hidden_cells(table: Ints, least: int, rest: Ints | None = None) -> Mask:
    """For each line, whether its total is hidden, and then each of its cells.

    The columns' totals are known. `rest` is a further column that counts in the lines' totals and
    is never shown. If no choice of cells protects a count, the whole table is hidden.
    """
    inner = table if rest is None or not rest.any() else np.column_stack([table, rest])
    counts, width = np.column_stack([inner.sum(axis=1), inner]), 1 + table.shape[1]
    small = (counts > 0) & (counts < least)
    hidden = small.copy()
    hidden[:, width:] = True
    targets = [(int(line), int(column)) for line, column in np.argwhere(small)]
    cycles: dict[_Cell, Mask] = {}
    for target in targets:
        # Where the small count is in no shown column, the comparison of the columns is kept whole.
        prices = 1 + counts / (counts.size * counts.sum()) + counts.size * (counts == 0)
        prices[:, 0] *= 0.9 if target[1] >= width else 1.1
        if (used := _raised(counts, target, least, np.where(hidden, 0, prices), width)) is None:
            return np.ones((len(table), width), bool)
        hidden |= used
        cycles[target] = used
    # A later cycle can make an earlier one needless.
    for cell in sorted(map(tuple, np.argwhere(hidden & ~small)), key=lambda at: -counts[at]):
        if cell[1] >= width:
            continue
        hidden[cell] = False
        prices = np.where(hidden, 0, math.inf)
        for target in (each for each in targets if cycles[each][cell]):
            if (used := _raised(counts, target, least, prices, width)) is None:
                hidden[cell] = True
                break
            cycles[target] = used
    return hidden[:, :width]


def _raised(
    counts: Ints, target: _Cell, least: int, prices: NDArray[np.float64], width: int
) -> Mask | None:
    """The cells that change as the target rises to `least`, or None if it cannot."""
    # A reader may assume that a hidden cell is not 0, as zeros are nearly always shown.
    floor = np.minimum(counts, np.arange(counts.shape[1]) < width)
    moved, prices = counts.copy(), prices.copy()
    while (lacking := least - int(moved[target])) > 0:
        if (cycle := _cheapest_cycle(moved > floor, target, prices)) is None:
            return None
        step = min([lacking, *(int(moved[at] - floor[at]) for at, sign in cycle if sign < 0)])
        for at, sign in cycle:
            moved[at] += sign * step
            prices[at] = 0
    return np.asarray(moved != counts)


def _cheapest_cycle(
    can_fall: Mask, target: _Cell, prices: NDArray[np.float64]
) -> list[tuple[_Cell, int]] | None:
    """Each cell with the sign of its change, by Dijkstra's search among lines and columns.

    Going from a line to a column raises their cell, and going back lowers it. For the lines'
    totals, in column 0, it is the other way round.
    """
    lines, columns = prices.shape
    ends = lines + target[1], target[0]
    start, goal = ends if target[1] else ends[::-1]
    queue: list[tuple[float, int, int, list[tuple[_Cell, int]]]] = [(0, 0, start, [(target, 1)])]
    seen = set()
    while queue:
        cost, length, node, path = heapq.heappop(queue)
        if node == goal:
            return path
        if node in seen:
            continue
        seen.add(node)
        from_line = node < lines
        for other in range(lines, lines + columns) if from_line else range(lines):
            at = (node, other - lines) if from_line else (other, node - lines)
            sign = 1 if from_line == (at[1] > 0) else -1
            allowed = at != target and prices[at] < math.inf and (sign > 0 or can_fall[at])
            if allowed and other not in seen:
                heapq.heappush(queue, (cost + prices[at], length + 1, other, [*path, (at, sign)]))
    return None
