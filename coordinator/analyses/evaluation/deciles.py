"""The search for the pooled deciles of the predictions, by masked counts in ever finer cells.

No outcome enters the search. Its counts are a disclosure all the same, so a cell is cut only as
finely as its place calls for; docs/evaluation.md says what the coordinator learns.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.queries.evaluation import PredictionCounts
from fedlogit.common.stats.grouping import (
    DECILES,
    KEY_LIMIT,
    MAX_DECIMALS,
    MAX_PARTS,
    Ints,
    subdivide,
)
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.engine.routine import Context, Routine

#: About this many cells rank the rows for the AUC.
CELLS = 512
_CELLS_PER_ROW = 4
# With this many parts for each row, a cut nearly always falls between two neighbours.
_PARTS_PER_ROW = 128
# For a cell of the opening grid that holds a decile: in general, and if it also holds an extreme.
_OPENING_PARTS, _EXTREME_PARTS = 1024, 256
# Where no decile is wanted. What is still crowded by then is nearly always a tie.
_MAX_COUNTS = 3
# A prediction far out moves more than the average one, and the secret scale stretches some keys.
_MARGIN, _SPARE_CELLS, _BESIDE = 8, 16, 4


@dataclass(frozen=True)
class Histogram:
    """The cells that hold any rows, in order."""

    decimals: int
    low: Ints
    high: Ints
    rows: Ints
    weights: Ints

    @property
    def before(self) -> Ints:
        """The rows before each cell, then all rows."""
        return np.concatenate([[0], np.cumsum(self.rows)])

    def widened(self, move: float) -> "Histogram":
        """Into the gaps, so that a tie which moves by about so many keys stays in its cell."""
        room, margin = (MAX_PARTS - self.high + self.low) // 2, int(_MARGIN * move) + 1
        # One more count can prove a tie only in a cell of at most MAX_PARTS keys.
        margins = np.where(room < 0, margin, np.minimum(room, margin))
        middles = (self.high[:-1] + self.low[1:]) // 2
        low = np.maximum(self.low - margins, np.append(-KEY_LIMIT, middles))
        return replace(self, low=low, high=np.minimum(self.high + margins, [*middles, KEY_LIMIT]))

    def decile_cells(self) -> tuple[Ints, NDArray[np.bool_]]:
        """The cell with the last row of each decile, and whether the decile ends with that cell.

        R's default quantile lies at or above that row and below the next larger prediction.
        """
        through = np.cumsum(self.weights)
        ranks = (through[-1] - 1) * np.arange(1, DECILES) // DECILES + 1
        at = through.searchsorted(ranks)
        one_value = (self.rows[at] == 1) | (self.high[at] - self.low[at] == 1)
        return at, one_value | (through[at] == ranks)

    def deciles(self, min_group: int) -> Ints:
        """The cell after each one's last. One that is too small joins the next, or the last."""
        before, ends = self.before, [0]
        for end in (self.decile_cells()[0] + 1).tolist():
            if min(before[end] - before[ends[-1]], before[-1] - before[end]) >= min_group:
                ends.append(end)
        return np.array([*ends[1:], len(self.rows)])


def _opening_grid(event_rate: float, decimals: int) -> Ints:
    """An eighth of a logit wide near the event rate, and ever wider towards the extremes."""
    steps = np.concatenate([np.arange(0.5, 36) / 8, np.arange(6, 21, 1.5)])
    centre = round(np.log(event_rate / (1 - event_rate)), 1)
    keys = np.rint((centre + np.sinh(np.concatenate([-steps, steps]))) * 10**decimals)
    return np.union1d(keys[np.abs(keys) < KEY_LIMIT], [-KEY_LIMIT, KEY_LIMIT]).astype(np.int64)


def _parts(cells: Histogram, min_group: int, number: int, to_deciles: bool, secret: bool) -> Ints:
    """Into how many parts to cut each cell, after `number` counts. All 1 ends the search."""
    rows, before, width = cells.rows, cells.before, cells.high - cells.low
    n = before[-1]
    parts = np.minimum(-(-CELLS * rows // n), _CELLS_PER_ROW * rows)
    if number > 1:
        parts[(parts < 4) | (rows < min_group)] = 1
    extreme = (before[:-1] < min_group) | (n - before[1:] < min_group)
    parts[extreme] = np.clip(rows // min_group, 1, parts)[extreme]
    if not to_deciles:
        return np.asarray(np.minimum(parts, width if number < _MAX_COUNTS else 1))

    at, found = cells.decile_cells()
    # A decile with too few rows on one side is dropped wherever in its cell it ends.
    at = at[~found & (before[at + 1] >= min_group) & (n - before[at] > min_group)]
    if number == 1:
        most = np.where(extreme[at], _EXTREME_PARTS, _OPENING_PARTS)
        # With this many, the next count can prove a tie. Secret cuts may be as fine as that takes.
        in_reach = width[at] // MAX_PARTS + 1
        if secret:  # and they leave it room to move
            in_reach = np.maximum(np.minimum(8 * in_reach, MAX_PARTS), in_reach)
        in_reach = np.where(secret & (in_reach <= MAX_PARTS), in_reach, np.minimum(in_reach, most))
        wanted = np.maximum(np.minimum(_CELLS_PER_ROW * rows[at], most), in_reach)
        parts[at] = np.maximum(parts[at], wanted)
    elif not len(at):
        parts[:] = 1
    else:
        # Only a width of 1 proves a tie. Go for it once it is in reach, or the rows keep together.
        to_the_end = (width[at] <= MAX_PARTS) | (number > 2)
        enough = np.minimum(_PARTS_PER_ROW * rows[at], MAX_PARTS // 2)
        parts[at] = np.where(to_the_end, MAX_PARTS, enough)
    return np.asarray(np.minimum(parts, width))


class Search:
    def __init__(self, context: Context, profile: Profile, predictor: Predictor) -> None:
        self._context, self._profile, self._predictor = context, profile, predictor
        # Fine enough that rounding seldom ties two neighbours, and no finer: ties are searched to
        # it. The secret scale stretches some keys, and so needs another decimal.
        decimals = max(len(str(round(profile.weight))) + 2, 6) + (predictor.secret is not None)
        self._decimals = min(decimals, MAX_DECIMALS)

    def opening(self) -> Routine[Ints]:
        grid = _opening_grid(float(self._profile.mean[-1]), self._decimals)
        return self._count(grid[:-1], grid[1:], np.ones_like(grid[1:]), round(self._profile.weight))

    def again(
        self, table: Ints, number: int, moved: float, min_group: int, *, to_deciles: bool
    ) -> Routine[Ints]:
        """Refines the table of predictions that have since `moved` by about so many log odds.

        Rows may be anywhere now, so the gaps between its cells are counted too.
        """
        cells = Histogram(self._decimals, *table).widened(moved * 10**self._decimals)
        grid = _opening_grid(float(self._profile.mean[-1]), self._decimals)
        # A tie that leaves its cell after all lands in one that a single count can search.
        at, steps = cells.decile_cells()[0], MAX_PARTS * np.arange(1, _SPARE_CELLS)[:, None]
        near = np.append(cells.low[at] - steps, cells.high[at] + steps)
        grid = np.append(grid, near[np.abs(near) < KEY_LIMIT])
        in_gap = cells.low.searchsorted(grid) == cells.high.searchsorted(grid, "right")
        edges = np.union1d([cells.low, cells.high], grid[in_gap])
        parts = np.ones(len(edges) - 1, np.int64)
        parts[edges.searchsorted(cells.low)] = _parts(
            cells, min_group, min(number, 2), to_deciles, bool(self._predictor.secret)
        )
        if to_deciles and self._predictor.secret and number > 1:
            # Neighbours that a cut had just parted may since have moved into one narrow cell.
            beside = edges.searchsorted(cells.low[at]) + np.arange(-_BESIDE, _BESIDE + 1)[:, None]
            width, beside = np.diff(edges), beside.clip(0, len(parts) - 1)
            beside = beside[width[beside] <= 4 * MAX_PARTS]
            parts[beside] = np.maximum(parts[beside], np.minimum(width[beside], _PARTS_PER_ROW))
        return self._count(edges[:-1], edges[1:], parts, round(self._profile.weight))

    def refined(
        self, table: Ints, number: int, min_group: int, *, to_deciles: bool
    ) -> Routine[Histogram]:
        """From a table after `number` counts, cells that rank the rows and may end at deciles."""
        while True:
            cells = Histogram(self._decimals, *table)
            parts = _parts(cells, min_group, number, to_deciles, bool(self._predictor.secret))
            if not (cut := parts > 1).any():
                return cells
            most = int(cells.weights[cut].max())
            finer = yield from self._count(cells.low[cut], cells.high[cut], parts[cut], most)
            table = np.hstack([table[:, ~cut], finer])
            table, number = table[:, table[0].argsort()], number + 1

    def _count(self, low: Ints, high: Ints, parts: Ints, most: int) -> Routine[Ints]:
        """A column for each part that holds rows: its bounds, rows and weight."""
        size, predictor = int(parts.sum()), self._predictor
        query = PredictionCounts(
            coefficients=predictor.coefficients, deal=predictor.deal, secret=predictor.secret,
            decimals=self._decimals, low=low, high=high, parts=parts, bits=most.bit_length(),
        )  # fmt: skip
        counts = yield from self._context.ask(query)
        table = np.stack([*subdivide(low, high, parts), counts[:size], counts[-size:]])
        return table[:, table[2] > 0]
