"""Cox's partial likelihood on one site's rows, with Efron's (1977) rule for tied events.

The sums over each risk set never leave this module. Only their totals over all event times do.
A pass takes O(n p^2) time and O(n p) memory: the rows are never sorted, but each knows the run of
event times at which it is at risk.
"""

import weakref
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.stats.newton import Sums

Places = NDArray[np.intp]

# Strata with up to this many event times are accumulated together, as matched sets are.
_SHORT = 32
_BLOCK = 4_000
# Efron's rule has a term for each event, however many a weighted row stands for.
_MAX_EVENTS = 50_000_000
# R's `coxph` takes times as tied if they differ by no more than rounding error.
_TIED = 1.5e-8
# A trial step must give finite sums, however long it is.
_LOWEST_ETA = -200.0


def stratum_numbers(strata: Floats) -> Places:
    """For each row, from 0. `strata` has a row for each column that the model is stratified by."""
    numbers = np.zeros(strata.shape[1], np.intp)
    for column in strata:
        values, own = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(values) + own, return_inverse=True)[1]
    return numbers


def weighted_squares(z: Floats, weights: Floats, other: Floats | None = None) -> Floats:
    """z diag(weights) other', in blocks that stay in the cache."""
    # BLAS computes only half of a matrix times its own transpose.
    halves = other is None and weights.min(initial=0) >= 0
    other, total = z if other is None else other, np.zeros((len(z), len(z)))
    for start in range(0, len(weights), _BLOCK):
        at = slice(start, start + _BLOCK)
        if halves:
            rooted = z[:, at] * np.sqrt(weights[at])
            total += rooted @ rooted.T
        else:
            total += (z[:, at] * weights[at]) @ other[:, at].T
    return total


class RiskSets:
    """The order of a site's times. `outcome` has the starts, the stops and then any strata."""

    def __init__(self, outcome: Floats) -> None:
        start, stop = outcome[:2]
        self.has_entries = bool((start >= 0).any())
        times, ranks = np.unique(outcome[:2] if self.has_entries else stop, return_inverse=True)
        apart = np.diff(times, prepend=-np.inf) > _TIED * np.abs(times).mean() if len(times) else []
        ranks = np.cumsum(apart, dtype=np.intp)[ranks.reshape(-1, len(stop) or 1)]
        self._times, self._span = np.append(0, times[apart]), len(times) + 1
        self.stratum = stratum_numbers(outcome[2:])
        #: These order the rows' times within each stratum, and one stratum after another.
        self.opening = self.stratum * self._span
        self.stops = self.opening + (ranks[-1] if len(stop) else 0)
        self.starts = self.opening + (ranks[0] if self.has_entries else 0)
        self._events: tuple[NDArray[np.bool_], EventTimes] | None = None

    def event_times(self, events: NDArray[np.bool_]) -> "EventTimes":
        if self._events is None or not np.array_equal(self._events[0], events):
            keys = np.unique(self.stops[events])
            found = EventTimes(self, keys, keys // self._span, self._times[keys % self._span])
            self._events = events, found
        return self._events[1]


_KNOWN: dict[int, RiskSets] = {}


def risk_sets(outcome: Floats) -> RiskSets:
    """Sorting takes as long as a round of fitting, so its result lasts as long as the rows do."""
    key = id(outcome)
    if key not in _KNOWN:
        _KNOWN[key] = RiskSets(outcome)
        weakref.finalize(outcome, _KNOWN.pop, key, None)
    return _KNOWN[key]


class EventTimes:
    """The distinct times of events in each stratum, and which rows are at risk at them."""

    def __init__(self, sets: RiskSets, keys: Places, strata: Places, times: Floats) -> None:
        self.times, self.count = times, len(keys)
        owners = np.append(strata, -1)

        def latest(own: Places) -> Places:
            at = np.searchsorted(keys, own, "right") - 1
            return np.where(owners[at] == sets.stratum, at, self.count)

        #: The last event time up to each row's stop, and up to its start. `count` stands for none.
        self.last = latest(sets.stops)
        self._before = latest(sets.starts) if sets.has_entries else None
        self._first = np.flatnonzero(np.diff(strata, prepend=-1))
        self._lengths = np.diff(self._first, append=self.count)

    def _accumulate(self, values: Floats, *, backwards: bool) -> Floats:
        """In place, and within each stratum, so that no stratum's rounding reaches another."""
        long, step = self._lengths > _SHORT, -1 if backwards else 1
        for first, length in zip(self._first[long], self._lengths[long], strict=True):
            own = values[first : first + length][::step]
            np.cumsum(own, out=own)
        lengths = self._lengths[~long]
        origins = self._first[~long] + (lengths - 1) * backwards
        for done in range(1, lengths.max(initial=0)):
            at = origins[lengths > done] + done * step
            values[at] += values[at - step]
        return values

    def by_time(self, values: Floats, rows: Places | slice = slice(None)) -> Floats:
        """The totals of `values`, which belong to these rows, by their last event time."""
        return np.bincount(self.last[rows], values, self.count + 1)[:-1].astype(float, copy=False)

    def over_risk_sets(self, values: Floats, by_time: Floats | None = None) -> Floats:
        """For each event time, the total of the rows that are at risk. It overwrites `by_time`."""
        totals = self.by_time(values) if by_time is None else by_time
        if self._before is not None:
            totals -= np.bincount(self._before, values, self.count + 1)[:-1]
        return self._accumulate(totals, backwards=True)

    def while_at_risk(self, values: Floats) -> Floats:
        """For each row, the total of the event times at which it is at risk."""
        totals = self._accumulate(np.append(values, 0.0), backwards=False)
        return totals[self.last] - (0 if self._before is None else totals[self._before])


class PartialLikelihood:
    """At one linear predictor. A row counts as `frequencies` patients, each with its `weights`.

    The two differ only in Efron's rule, which needs the number of patients whose events are tied.
    """

    def __init__(
        self,
        outcome: Floats,
        events: NDArray[np.bool_],
        z: Floats,
        eta: Floats,
        frequencies: Floats,
        weights: Floats | None = None,
    ) -> None:
        self._z, self._weights = z, frequencies if weights is None else frequencies * weights
        events = events & (self._weights > 0)
        self._times = times = risk_sets(outcome).event_times(events)
        self._events = dead = np.flatnonzero(events)
        self._eta = np.maximum(eta - eta.max(initial=-np.inf), _LOWEST_ETA)
        self._risk = np.exp(self._eta)
        self._shares = self._risk * self._weights
        tied = np.rint(times.by_time(frequencies[dead], dead)).astype(np.intp)
        if tied.sum() > _MAX_EVENTS:
            kind = f"weights that add up to over {_MAX_EVENTS:,} events"
            raise DataError(f"the rows have {kind}", kind=kind)
        self._deaths = times.by_time(self._weights[dead], dead)
        failing = times.by_time(self._shares[dead], dead)
        # Where patients enter late, the total at risk is a difference, and may have lost digits.
        at_risk = np.maximum(times.over_risk_sets(self._shares), failing)
        # One term for each event: its time, and the fraction of those tied with it that have left.
        time = np.repeat(np.arange(times.count), tied)
        gone = (np.arange(len(time)) - (np.cumsum(tied) - tied)[time]) / tied[time]
        left, weight = at_risk[time] - gone * failing[time], (self._deaths / tied)[time]

        def moments(terms: Floats, count: int) -> Floats:
            return np.array([np.bincount(time, terms * gone**k, times.count) for k in range(count)])

        self._hazards, self._squares = moments(weight / left, 2), moments(weight / left**2, 3)
        self._logs = np.bincount(time, weight * np.log(left), times.count)
        self._has_ties = len(time) > times.count

    @property
    def times(self) -> Floats:
        return self._times.times

    @property
    def deviance(self) -> float:
        dead = self._events
        return 2 * float(self._logs.sum() - self._weights[dead] @ self._eta[dead])

    @cached_property
    def _column_totals(self) -> tuple[Floats, Floats]:
        """Columns by event times: the totals of those at risk, and of those with the event."""
        times, weighted = self._times, np.empty(len(self._shares))
        at_risk, failing = np.zeros((2, len(self._z), times.count))
        # Each time has a cell for the censored and one for the events, so one pass fills both.
        cells = 2 * times.last
        cells[self._events] += 1
        for j, column in enumerate(self._z):
            np.multiply(column, self._shares, out=weighted)
            totals = np.bincount(cells, weighted, 2 * times.count + 2)[:-2].astype(
                float, copy=False
            )
            failing[j] = totals[1::2]
            at_risk[j] = times.over_risk_sets(weighted, totals[::2] + failing[j])
        return at_risk, failing

    def _exposed(self, whole: Floats, spared: Floats) -> Floats:
        """Each row's total of `whole` while at risk. A row's own event takes `spared` off."""
        totals = self._times.while_at_risk(whole)
        totals[self._events] -= spared[self._times.last[self._events]]
        return np.asarray(totals * self._risk)

    def expected(self) -> Floats:
        """The events that the model expects of one patient of each row."""
        return self._exposed(*self._hazards)

    def score(self) -> Floats:
        residuals = -self.expected()
        residuals[self._events] += 1
        return np.asarray(self._z @ (residuals * self._weights))

    def sums(self, by_time: Floats | None = None) -> Sums:
        """With `by_time`, each event time's part of the score and information is times that."""
        factor = np.ones(self._times.count) if by_time is None else by_time
        expected = self._exposed(*self._hazards * factor) * self._weights
        residuals, dead = -expected, self._events
        residuals[dead] += self._weights[dead] * factor[self._times.last[dead]]
        (at_risk, failing), (b0, b1, b2) = self._column_totals, self._squares * factor
        squares = weighted_squares(self._z, expected)
        information = squares - weighted_squares(at_risk, b0)
        if self._has_ties:
            mixed = weighted_squares(at_risk, b1, failing)
            information += mixed + mixed.T - weighted_squares(failing, b2)
        score = self._z @ residuals
        if by_time is None:
            # A column that is constant in every risk set leaves only rounding error.
            flat = information.diagonal() <= 1e-11 * squares.diagonal()
            information[flat], information[:, flat], score[flat] = 0, 0, 0
        return Sums(self.deviance, score, information)

    def row_scores(self) -> Floats:
        """Columns by rows: the score residuals of one patient of each row."""
        (a0, a1), (b0, b1, b2), dead = self._hazards, self._squares, self._events
        scores, own_time = self._z * -self.expected(), self._times.last[dead]
        for score, column, at_risk, failing in zip(
            scores, self._z, *self._column_totals, strict=True
        ):
            score += self._exposed(at_risk * b0 - failing * b1, at_risk * b1 - failing * b2)
            score[dead] += column[dead] - ((at_risk * a0 - failing * a1) / self._deaths)[own_time]
        return scores

    def row_deviances(self) -> Floats:
        """Each event's share of the deviance, for one patient. A censored row has none."""
        deviances, dead = np.zeros(len(self._eta)), self._events
        deviances[dead] = 2 * (
            (self._logs / self._deaths)[self._times.last[dead]] - self._eta[dead]
        )
        return deviances
