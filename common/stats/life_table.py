"""One group's follow-up, summed over the intervals of a grid.

An event at a cut belongs to the interval that ends there. A patient who is censored at a cut was
at risk for all of that interval, and so belongs to the next one. The last interval is the tail.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints

_PER_INTERVAL, _PER_GROUP = 6, 3


def interval_of(cuts: Floats, times: Floats, is_event: NDArray[np.bool_]) -> Ints:
    return np.where(is_event, np.searchsorted(cuts, times), np.searchsorted(cuts, times, "right"))


@dataclass(frozen=True)
class LifeTable:
    cuts: Floats
    #: Patients, whatever their weights. Events are kinds by intervals, and both include the tail.
    events: Ints
    censored: Ints
    #: The events at the very time of each cut, where there are enough to tell. Otherwise 0.
    tied: Ints
    #: The same as `events` and `censored`, with the rows' weights.
    event_weights: Floats
    censored_weights: Floats
    #: By interval, the squared weights of all who leave in it.
    squares: Floats
    #: Before the tail: how far through each interval the events, and the censored, are on average.
    event_parts: Floats
    censored_parts: Floats
    #: The mean time beyond the last cut, of those who are in the tail.
    tail_time: float

    @property
    def entering(self) -> Floats:
        """The weight of the patients at the start of each interval."""
        return _from_each_on(self.event_weights.sum(axis=0) + self.censored_weights)

    @property
    def effective(self) -> Floats:
        """Kish's effective number of those patients."""
        return ratio(self.entering**2, _from_each_on(self.squares), 0)

    @property
    def patients(self) -> Ints:
        """Their plain number."""
        return _from_each_on(self.events.sum(axis=0) + self.censored).astype(np.int64)

    @property
    def at_risk(self) -> Ints:
        """At each cut. It lacks the events at that very time, if they are too few to tell."""
        all_tied = self.events.sum(axis=0)[:-1] * (self.event_parts > 1 - 1e-12)
        return np.asarray(self.patients[1:] + np.maximum(self.tied, all_tied))

    @staticmethod
    def size(cuts: int, kinds: int) -> int:
        return (kinds + 1) * (cuts + 1) + (kinds + _PER_INTERVAL) * cuts + _PER_GROUP

    @staticmethod
    def site_totals(
        cuts: Floats,
        times: Floats,
        kind: Ints,
        weights: Floats,
        kinds: int,
        *,
        censored_enough: NDArray[np.bool_],
        tied_enough: NDArray[np.bool_],
    ) -> Floats:
        """`kind` is 0 for the censored. The flags say, by interval, which sums may be formed.

        The weights of the few who are censored in an interval, and of the tail, are only in the
        group's totals.
        """
        count, is_event = len(cuts), kind > 0
        at = interval_of(cuts, times, is_event)
        starts, ends = np.append(0, cuts)[at], np.append(cuts, np.inf)[at]
        parts = (times - starts) / (ends - starts)

        def by_interval(values: Floats | NDArray[np.bool_]) -> Floats:
            return np.bincount(at, values, count + 1).astype(float)

        shown = ~is_event & np.append(censored_enough, False)[at]
        inner = [
            *(weights * (kind == each + 1) for each in range(kinds)),
            weights * shown,
            weights**2 * is_event,
            weights**2 * shown,
            weights * parts * is_event,
            weights * parts * shown,
            is_event & (times == ends) & np.append(tied_enough, False)[at],
        ]
        counts = [by_interval(kind == each) for each in range(kinds + 1)]
        whole = [weights.sum(), (weights**2).sum(), (times - starts)[at == count].sum()]
        return np.concatenate([*counts, *(by_interval(each)[:-1] for each in inner), whole])

    @classmethod
    def from_totals(cls, totals: Floats, cuts: Floats, kinds: int) -> "LifeTable":
        split = (kinds + 1) * (len(cuts) + 1)
        counts = np.rint(totals[:split]).astype(np.int64).reshape(kinds + 1, -1)
        censored, events = counts[0], counts[1:]
        inner = totals[split:-_PER_GROUP].reshape(kinds + _PER_INTERVAL, len(cuts))
        inner = np.pad(inner, ((0, 0), (0, 1)))
        shown, event_squares, shown_squares, event_parts, shown_parts, tied = inner[kinds:]
        weight, square, tail_time = totals[-_PER_GROUP:]

        # Those whose weights were not sent by interval share what is left of the group's.
        in_tail = np.arange(len(cuts) + 1) == len(cuts)
        unseen_censored, unseen_events = censored * (shown == 0), events * in_tail
        unseen = unseen_censored + unseen_events.sum(axis=0)
        share = 1 / max(unseen.sum(), 1)
        usual = max(weight - inner[: kinds + 1].sum(), 0) * share
        squares = event_squares + shown_squares
        return cls(
            cuts, events, censored, np.rint(tied[:-1]).astype(np.int64),
            inner[:kinds] + usual * unseen_events,
            shown + usual * unseen_censored,
            squares + max(square - squares.sum(), 0) * share * unseen,
            ratio(event_parts, inner[:kinds].sum(axis=0), 0.5)[:-1],
            ratio(shown_parts, shown, 0.5)[:-1],
            float(tail_time / max(counts[:, -1].sum(), 1)),
        )  # fmt: skip


def _from_each_on(values: Floats | Ints) -> Floats:
    return np.cumsum(values[::-1], dtype=float)[::-1]


def ratio(top: Floats, bottom: Floats, otherwise: float) -> Floats:
    return np.asarray(
        np.divide(top, bottom, out=np.full(len(top), float(otherwise)), where=bottom > 0)
    )
