"""Pooled quantiles of a variable, overall and by outcome, from masked counts.

docs/describe.md says what the coordinator learns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, takewhile

import numpy as np

from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.queries.description import MOST_CLASS_EDGES, ValuesBelow
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.features import WORKING_AHEAD
from fedlogit.coordinator.analyses.description.bins import (
    Cell,
    cells_between,
    finer_edges,
    halves,
    round_steps,
)
from fedlogit.coordinator.engine.routine import Context, Routine, together

SHARED_QUANTILES = (
    "Masked sums: counts of rows below round values of each variable, to find its quantiles."
)
#: A key is about this many digits finer than the SD.
_DIGITS = 8


def least_rows(rules: Rules) -> int:
    """In a bin, and on either side of a quantile. Without a cell rule, quantiles are exact."""
    return max(rules.min_cell, rules.min_group) if rules.min_cell > 1 else 1


def rank(probability: float, n: int) -> float:
    """From 1, as R's default quantile has it."""
    return round(1 + (n - 1) * probability, 9)


@dataclass(frozen=True)
class _Bin:
    cells: list[Cell]
    #: Its rows, and then those of each outcome class.
    counts: Ints


class Search:
    """`sizes` are the rows with a value, and then those of each class if any is wanted."""

    def __init__(
        self, context: Context, variable: int, mean: float, sd: float, sizes: Sequence[int],
        least: int, *, everyone: bool = False,
    ) -> None:  # fmt: skip
        self._context, self._variable, self._everyone = context, variable, everyone
        self._mean, self._sd, self._sizes, self._least = mean, sd, np.array(sizes), least
        reach = sd * math.sqrt(sizes[0]) or 1  # no row lies farther from the mean
        finest = _DIGITS - math.floor(math.log10(sd or 1))
        self._decimals = min(finest, math.floor(15 - math.log10(abs(mean) + reach)))
        self._ends = self._key(mean - reach) - 2, self._key(mean + reach) + 3
        self._bins: list[_Bin] = []
        # An exact search ends at the same values however it cuts, and without classes it cuts few
        # cells at a time.
        self._finest = least == 1 and len(sizes) == 1 and WORKING_AHEAD in context.features

    def at(self, ranks: Sequence[Sequence[float]]) -> Routine[list[list[float]]]:
        """The values at these ranks, among all rows and then in each class."""
        if self._sd == 0:
            return [[self._mean] * len(own) for own in ranks]
        if not self._bins:  # A further search goes on in the same bins, so no two overlap.
            root, edges = Cell(*self._ends, int(self._sizes[0])), self._opening_edges()
            below = yield from self._below(edges, by_class=False)
            self._bins = [_Bin(cells_between(root, edges, below[0].tolist()), self._sizes)]
        whole = [{f(r) for r in own for f in (math.floor, math.ceil)} for own in ranks]
        while True:
            wanted = {self._place(group, r)[0] for group, own in enumerate(whole) for r in own}
            if not (yield from self._narrow(wanted)):
                return [[self._between(g, r) for r in own] for g, own in enumerate(ranks)]

    def ties(self, rank: int) -> range:
        """The ranks of the rows that the search so far has not told apart from this one."""
        through = np.cumsum([0, *(cell.rows for each in self._bins for cell in each.cells)])
        at = int(through.searchsorted(rank))
        return range(int(through[at - 1]) + 1, int(through[at]) + 1)

    def _key(self, value: float) -> int:
        return round(value * 10.0**self._decimals)

    def _opening_edges(self) -> Ints:
        centre, spread = self._key(self._mean), self._key(2 * self._sd) + 1
        step = max(takewhile(lambda size: size <= spread, round_steps()))
        edges = np.arange(-((spread - centre) // step), (centre + spread) // step + 1) * step
        return edges[(edges > self._ends[0]) & (edges < self._ends[1])]

    def _below(self, edges: Ints, *, by_class: bool) -> Routine[Ints]:
        groups = len(self._sizes) - 1 if by_class else 1
        if not groups * len(edges):
            return np.zeros((groups, len(edges)), np.int64)
        if by_class and len(edges) > MOST_CLASS_EDGES:
            parts = (self._below(part, by_class=True) for part in np.array_split(edges, 2))
            return np.hstack((yield from together(parts)))
        query = ValuesBelow(
            edges=edges, by_class=by_class, variable=self._variable, decimals=self._decimals,
            everyone=self._everyone,
        )  # fmt: skip
        return (yield from self._context.ask(query)).reshape(groups, -1)

    def _narrow(self, wanted: set[int]) -> Routine[bool]:
        """Cuts these bins, and their cells, in one exchange. False if there was nothing to cut."""
        bins, least = self._bins, self._least
        runs = [
            run
            for i, each in enumerate(bins)
            for run in (halves(each.cells, least) if i in wanted else [each.cells])
        ]
        finer: dict[Cell, Ints] = {}
        # Without classes a bin is cut at no cost, so only the last ones need finer cells.
        for i in wanted if len(self._sizes) > 1 or len(runs) == len(bins) else ():
            for cell in bins[i].cells:
                extreme = cell in (bins[0].cells[0], bins[-1].cells[-1])
                edges = finer_edges(
                    cell, bins[i].cells, least, extreme=extreme, finest=self._finest
                )
                if len(edges):
                    finer[cell] = edges
        if not finer and len(runs) == len(bins):
            return False

        starts = accumulate((each.counts[1:] for each in bins), initial=0 * self._sizes[1:])
        known = {each.cells[0].low: start for each, start in zip(bins, starts, strict=False)}
        cuts = np.array([run[0].low for run in runs if run[0].low not in known], np.int64)
        inner = np.sort(np.concatenate([np.empty(0, np.int64), *finer.values()]))
        (below,), classes = yield from together(
            [self._below(inner, by_class=False), self._below(cuts, by_class=True)]
        )
        known |= zip(cuts.tolist(), classes.T, strict=True)
        counts = np.diff([*(known[run[0].low] for run in runs), self._sizes[1:]], axis=0)
        self._bins, before = [], 0
        for run, own in zip(runs, counts, strict=True):
            cells = []
            for cell in run:
                if cell in finer:
                    under = below[inner.searchsorted(finer[cell])] - before
                    cells += cells_between(cell, finer[cell], under.tolist())
                else:
                    cells.append(cell)
                before += cell.rows
            self._bins.append(_Bin(cells, np.array([sum(cell.rows for cell in run), *own])))
        return True

    def _place(self, group: int, rank: int) -> tuple[int, float]:
        """The bin with the group's row of that rank, and how far through its rows that lies."""
        sizes = [int(each.counts[group]) for each in self._bins]
        through = np.cumsum(sizes)
        at = int(through.searchsorted(rank))
        return at, (rank - 0.5 - int(through[at]) + sizes[at]) / sizes[at]

    def _between(self, group: int, rank: float) -> float:
        low, high = (self._row(group, whole(rank)) for whole in (math.floor, math.ceil))
        key = round(low + (rank % 1) * (high - low), 2)
        return float(f"{key:.2f}e{-self._decimals}")

    def _row(self, group: int, rank: int) -> int:
        """Exact for a value that enough rows share. Any other is read off its bin, and rounded."""
        at, share = self._place(group, rank)
        cells = self._bins[at].cells
        through = np.cumsum([cell.rows for cell in cells])
        cell = cells[int(through.searchsorted(share * through[-1]))]
        if cell.high - cell.low == 1 and cell.rows >= self._least:
            return cell.low
        low = cells[0].high if cells[0].low == self._ends[0] else cells[0].low
        high = cells[-1].low if cells[-1].high == self._ends[1] else cells[-1].high
        digits = math.floor(math.log10(max(high - low, 2) / 2))
        if len(cells) == 1 and high < low:  # a tail, with no end on one side
            return high if cells[0].high == self._ends[1] else low
        return int(round(low + share * (high - low), -digits))
