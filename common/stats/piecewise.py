"""A baseline hazard that all sites share, constant within each interval of a pooled grid.

With exact times at risk, and the hazards profiled out, this approaches Cox's partial likelihood as
the intervals get shorter (Holford 1980). A site sums over intervals, and never over a risk set.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Array, Floats, Record
from fedlogit.common.stats.linalg import from_triangle, to_triangle, triangle_size
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.risk_sets import Places, weighted_squares

# A trial step must give sums that the masks can hold, however long it is.
_LONGEST_ETA = 25.0


class Intervals(Record):
    """Each is a run of the grid's cells in one stratum. The last cell has no end."""

    cuts: tuple[float, ...]
    #: The number of levels of each column in strata().
    levels: tuple[int, ...]
    #: By stratum and cell, the interval that it is part of. One without events may be in none, -1.
    owners: tuple[tuple[int, ...], ...]
    #: Whether all times are whole numbers, so that a time t stands for the unit that ends at t.
    whole: bool

    @property
    def count(self) -> int:
        return max(map(max, self.owners)) + 1

    @property
    def edges(self) -> Floats:
        """Where each cell starts, and last where the last one ends."""
        cuts = np.floor(self.cuts) if self.whole else np.array(self.cuts)
        # Events at time zero that have a cell of their own need a unit to be at risk in.
        origin = -1.0 if len(cuts) and not cuts[0] else 0.0
        return np.concatenate([[origin], cuts, [np.inf]])

    def spans(self) -> list[tuple[int, float, float]]:
        """Each interval's stratum, start and stop."""
        owners, edges = np.array(self.owners), self.edges.tolist()
        cells = (np.nonzero(owners == k) for k in range(self.count))
        return [(int(strata[0]), edges[at[0]], edges[at[-1] + 1]) for strata, at in cells]

    @property
    def unit(self) -> float:
        """Times at risk are summed in about this unit, so that they neither overflow nor vanish."""
        return float(2.0 ** round(math.log2(self.cuts[-1]))) if self.cuts else 1.0


class Baseline(Record):
    """The pooled baseline at some coefficients, as a site needs it. It is part of a `View`."""

    intervals: Intervals
    #: For each `unit` of time. Before anything is known of them, they are zero.
    hazards: Array
    #: Columns by intervals, flattened: their means among those at risk, weighted by the hazards.
    means: Array | None = None


def stratum_of(levels: tuple[int, ...], strata: Floats) -> Places:
    """For each row. The last column in strata() varies fastest."""
    if not levels:
        return np.zeros(strata.shape[1], np.intp)
    return np.asarray(np.ravel_multi_index(tuple(strata.astype(np.intp)), levels))


@dataclass(frozen=True)
class GridTotals:
    """The sums of one round. Arrays with columns have them first."""

    #: Of the patients with an event: their linear predictors, and their columns.
    eta: float
    failing: Floats
    #: By interval: the events, the time at risk times the relative hazard, and that by column.
    events: Floats
    at_risk: Floats
    columns: Floats
    #: The products of the columns, weighted by the events that the given hazards would expect.
    squares: Floats

    @staticmethod
    def size(p: int, intervals: int) -> int:
        return 1 + p + (2 + p) * intervals + triangle_size(p)

    @classmethod
    def from_vector(cls, vector: Floats, p: int, intervals: int) -> Self:
        eta, failing, table, squares = np.split(vector, np.cumsum([1, p, (2 + p) * intervals]))
        table = table.reshape(2 + p, intervals)
        return cls(float(eta[0]), failing, table[0], table[1], table[2:], from_triangle(squares))

    def to_vector(self) -> Floats:
        table = self.events, self.at_risk, self.columns.ravel()
        return np.concatenate([[self.eta], self.failing, *table, to_triangle(self.squares)])

    @cached_property
    def _divisors(self) -> Floats:
        return np.where(self.at_risk > 0, self.at_risk, np.inf)

    @property
    def hazards(self) -> Floats:
        return self.events / self._divisors

    @property
    def means(self) -> Floats:
        return self.columns / self._divisors

    def sums(self, given: Floats, unit: float) -> Sums:
        """The deviance and score are exact. So is the information, once the hazards have settled.

        Exact information would take the products of the columns in each interval, and the
        difference between two intervals' could be solved for the patients who left.
        """
        live, means, expected = self.hazards > 0, self.means, given * self.at_risk
        likelihood = self.eta + self.events[live] @ (np.log(self.hazards[live] / unit) - 1)
        information = self.squares - (means * expected) @ means.T
        flat = information.diagonal() <= 1e-11 * self.squares.diagonal()
        information[flat], information[:, flat] = 0, 0
        information *= self.events.sum() / (expected.sum() or 1)
        return Sums(-2 * float(likelihood), self.failing - means @ self.events, information)


class PiecewiseLikelihood:
    """A site's part, at one linear predictor. It stands in for a `PartialLikelihood`."""

    def __init__(
        self,
        baseline: Baseline,
        outcome: Floats,
        events: NDArray[np.bool_],
        z: Floats,
        eta: Floats,
        weights: Floats,
    ) -> None:
        self._baseline, self._z, self._weights = baseline, z, weights
        self._eta = eta.clip(-_LONGEST_ETA, _LONGEST_ETA)
        self._risk, intervals = np.exp(self._eta), baseline.intervals
        self._count, edges = intervals.count, intervals.edges
        self._owners = np.array(intervals.owners) % (self._count + 1)
        widths = np.diff(edges)
        self._widths = np.append(widths[:-1], 0) / intervals.unit
        first_cell = stratum_of(intervals.levels, outcome[2:]) * len(widths)

        def place(times: Floats, less: Floats | float) -> tuple[Places, Floats]:
            """Each time's cell, and how far into that it lies."""
            cells = np.searchsorted(intervals.cuts, times)
            within = (times - less - edges[cells]).clip(0, widths[cells])
            return first_cell + cells, within / intervals.unit

        # Like Efron's rule, this has an event happen halfway through its unit of time.
        self._stops = place(outcome[1], np.where(events & intervals.whole, 0.5, 0.0))
        self._starts = place(outcome[0], 0) if (outcome[0] >= 0).any() else None
        self._events = np.flatnonzero(events)
        self._failed_in = self._owners.ravel()[self._stops[0][self._events]]

    @property
    def times(self) -> Floats:
        """A time within each interval."""
        spans = self._baseline.intervals.spans()
        return np.array([(a + b) / 2 if b < np.inf else a for _, a, b in spans]).clip(min=0)

    def _by_interval(self, values: Floats) -> Floats:
        """The rows' values times their time at risk, totalled in each interval."""

        def until(cells: Places, within: Floats) -> Floats:
            ending, partial = (
                np.bincount(cells, each, self._owners.size).reshape(self._owners.shape)
                for each in (values, values * within)
            )
            later = np.cumsum(ending[:, ::-1], axis=1)[:, ::-1] - ending
            return np.asarray(partial + later * self._widths)

        totals = until(*self._stops) - (until(*self._starts) if self._starts else 0)
        return np.bincount(self._owners.ravel(), totals.ravel(), self._count + 1)[:-1].astype(float)

    def _exposed(self, rates: Floats) -> Floats:
        """For each row, the intervals' rates over its time at risk, times its relative hazard."""
        by_cell = np.append(rates, 0)[self._owners]
        whole = by_cell * self._widths
        before = (np.cumsum(whole, axis=1) - whole).ravel()

        def until(cells: Places, within: Floats) -> Floats:
            return np.asarray(before[cells] + by_cell.ravel()[cells] * within)

        totals = until(*self._stops) - (until(*self._starts) if self._starts else 0)
        return np.asarray(self._risk * totals)

    def _at_events(self, values: Floats) -> Floats:
        """For each row with an event, the value of its interval."""
        return np.asarray(np.append(values, 0)[self._failed_in])

    @property
    def _means(self) -> Floats:
        assert self._baseline.means is not None
        return self._baseline.means.reshape(len(self._z), self._count)

    def totals(self) -> GridTotals:
        dead, z, shares = self._events, self._z, self._weights * self._risk
        failing = np.zeros(len(shares))
        failing[dead] = self._weights[dead]
        return GridTotals(
            float(failing @ self._eta),
            z @ failing,
            np.bincount(self._failed_in, failing[dead], self._count + 1)[:-1].astype(float),
            self._by_interval(shares),
            np.array([self._by_interval(column * shares) for column in z]),
            weighted_squares(z, self._weights * self._exposed(self._baseline.hazards)),
        )

    def sums(self, by_time: Floats | None = None) -> Sums:
        """As `PartialLikelihood.sums`, but only their total over all sites has a meaning."""
        factor = np.ones(self._count) if by_time is None else by_time
        rates, dead = self._baseline.hazards * factor, self._events
        expected = self._weights * self._exposed(rates)
        residuals, in_each = -expected, rates * self._by_interval(self._weights * self._risk)
        residuals[dead] += self._weights[dead] * self._at_events(factor)
        information = weighted_squares(self._z, expected) - weighted_squares(self._means, in_each)
        return Sums(0.0, self._z @ residuals, information)

    def row_scores(self) -> Floats:
        hazards, dead = self._baseline.hazards, self._events
        scores = self._z * -self._exposed(hazards)
        for score, column, means in zip(scores, self._z, self._means, strict=True):
            score += self._exposed(hazards * means)
            score[dead] += column[dead] - self._at_events(means)
        return scores


@dataclass(frozen=True)
class BaselinePoint:
    """The pooled baseline at some coefficients, from which that at nearby ones follows."""

    beta: Floats
    hazards: Floats
    means: Floats
    events: Floats

    def hazards_at(self, beta: Floats) -> Floats:
        """To first order, which is enough to keep Newton's convergence quadratic."""
        change = ((self.beta - beta) @ self.means).clip(-_LONGEST_ETA, _LONGEST_ETA)
        return np.asarray(self.hazards * np.exp(change))


@dataclass
class PooledBaseline:
    """What the coordinator knows of a study's baseline."""

    intervals: Intervals
    #: For each stratum, the last time at which enough patients are at risk.
    ends: list[float]
    #: Of the whole design, with all its coefficients zero.
    null: BaselinePoint
    null_deviance: float
    #: By the view of the rows that they are for, the points at which sums were asked for.
    points: dict[str, list[BaselinePoint]]
