"""The product-limit estimate, and what follows from it, from life tables on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.life_table import LifeTable, ratio

Z = NormalDist().inv_cdf(0.975)


def passed(part: Floats | float, mean: Floats, spread: Floats | float = 1.0) -> Floats:
    """The share of an interval's events that have happened by this part of it.

    They are taken to lie evenly about their `mean`, as widely as the interval allows. So events
    that are all at its end, as with times in whole months, are treated exactly.
    """
    half = np.minimum(mean, 1 - mean) * spread
    return np.asarray(np.clip(0.5 + (part - mean) / np.maximum(2 * half, 1e-12), 0, 1))


def _spread(events: Floats) -> Floats:
    """How much of the possible range so many events are expected to cover."""
    return np.maximum(events - 1, 0) / (events + 1)


def log_bounds(value: Floats, error: Floats) -> tuple[Floats, Floats]:
    """A 95% interval on the scale of the logarithm, as R's `survfit` gives."""
    factor = np.exp(Z * ratio(error, value, 0))
    return value / factor, np.minimum(value * factor, 1)


@dataclass(frozen=True)
class Steps:
    """How a curve moves between its values at time zero and at each cut."""

    cuts: Floats
    means: Floats
    counts: Floats

    @property
    def widths(self) -> Floats:
        return np.diff(self.cuts, prepend=0)

    def value(self, values: Floats, time: float) -> float:
        k = int(np.searchsorted(self.cuts, time))
        part = 1 - (self.cuts[k] - time) / self.widths[k]
        share = 1 if part == 1 else passed(part, self.means, _spread(self.counts))[k]
        return float(values[k] + share * (values[k + 1] - values[k]))

    def median(self, values: Floats) -> float | None:
        """Where the curve stays at a half for a while, it is the middle of that time."""
        first, last = (self._falls_to(values, 0.5 + gap) for gap in (1e-12, -1e-12))
        return first if first is None or last is None else (first + last) / 2

    def _falls_to(self, values: Floats, level: float) -> float | None:
        if not (below := np.flatnonzero(values[1:] <= level)).size:
            return None
        k = below[0]
        share = (values[k] - level) / (values[k] - values[k + 1])
        half = (np.minimum(self.means, 1 - self.means) * _spread(self.counts))[k]
        return float(self.cuts[k] - self.widths[k] * (1 - self.means[k] - (2 * share - 1) * half))


@dataclass(frozen=True)
class ProductLimit:
    """Its curves start at time zero, and then have a value for each cut."""

    table: LifeTable

    @cached_property
    def steps(self) -> Steps:
        table = self.table
        return Steps(table.cuts, table.event_parts, table.events.sum(axis=0)[:-1].astype(float))

    @cached_property
    def _exposed(self) -> Floats:
        """A censored patient counts for the share of the events at which they were at risk."""
        table = self.table
        missed = 1 - passed(table.censored_parts, table.event_parts)
        return table.entering[:-1] - table.censored_weights[:-1] * missed

    @cached_property
    def hazards(self) -> Floats:
        """Kinds of event by intervals."""
        return np.array([ratio(own[:-1], self._exposed, 0) for own in self.table.event_weights])

    @cached_property
    def survival(self) -> Floats:
        return np.append(1, np.cumprod(np.clip(1 - self.hazards.sum(axis=0), 0, 1)))

    @cached_property
    def _inverse_size(self) -> Floats:
        """With weights, of the effective number at risk (Xie and Liu 2005)."""
        table = self.table
        return ratio(table.entering[:-1], self._exposed * table.effective[:-1], 0)

    @cached_property
    def _greenwood(self) -> Floats:
        hazard = self.hazards.sum(axis=0)
        return ratio(hazard, 1 - hazard, 0) * self._inverse_size

    @property
    def std_error(self) -> Floats:
        return np.asarray(self.survival * np.sqrt(np.append(0, self._greenwood.cumsum())))

    def incidence(self, kind: int) -> tuple[Floats, Floats]:
        """The estimate of Aalen and Johansen (1978), and its standard error by the delta method."""
        hazard, before = self.hazards[kind], self.survival[:-1]
        value = np.cumsum(before * hazard)
        later = value[:, None] - value
        direct = before * hazard * self._inverse_size * (before * (1 - hazard) - 2 * later)
        variance = np.tril(direct + later**2 * self._greenwood).sum(axis=1)
        return np.append(0, value), np.append(0, np.sqrt(np.maximum(variance, 0)))

    def restricted_mean(self, horizon: float) -> tuple[float, float]:
        """The area under the curve up to a cut, and its standard error."""
        steps = self.steps
        widths = steps.widths * (steps.cuts <= horizon)
        early = widths * steps.means * self.survival[:-1]
        areas = early + widths * (1 - steps.means) * self.survival[1:]
        after = np.cumsum(areas[::-1])[::-1] - early
        return float(areas.sum()), float(np.sqrt(after**2 @ self._greenwood))


@dataclass(frozen=True)
class Together:
    """Several groups' life tables, as arrays of groups by intervals, without any weights.

    The tail is given an end. A group that stops early has its tail in the next interval.
    """

    cuts: Floats
    events: Floats
    censored: Floats
    event_parts: Floats
    censored_parts: Floats

    @classmethod
    def of(cls, tables: Sequence[LifeTable]) -> "Together":
        longest = max((table.cuts for table in tables), key=len)
        beyond = [(t.tail_time, t.patients[-1]) for t in tables if len(t.cuts) == len(longest)]
        width = 2 * sum(time * n for time, n in beyond) / max(sum(n for _, n in beyond), 1)
        cuts = np.append(longest, longest.max(initial=0) + max(width, 1e-6))
        widths, arrays = np.diff(cuts, prepend=0), np.zeros((4, len(tables), len(cuts)))
        for group, table in enumerate(tables):
            end = len(table.cuts)
            tail = table.tail_time / widths[end]
            parts = (np.append(own, tail) for own in (table.event_parts, table.censored_parts))
            arrays[:, group, : end + 1] = table.events.sum(axis=0), table.censored, *parts
        return cls(cuts, *arrays)

    @property
    def entering(self) -> Floats:
        return np.cumsum((self.events + self.censored)[:, ::-1], axis=1)[:, ::-1]

    def log_rank(self) -> tuple[float, int]:
        """The statistic and its degrees of freedom.

        Each interval's events are shared out by the groups' mean numbers at risk at their times.
        In the tail, of which less is known, they are shared out by the time at risk.
        """
        events, total = self.events, self.events.sum(axis=0)
        mean = _mean(self.event_parts, events)
        tied = (mean > 1 - 1e-12) | (mean == 0)
        gone = np.clip(0.5 + mean - self.event_parts, 0, 1) * ratio(total - 1, total, 0) * ~tied
        missed = 1 - passed(self.censored_parts, mean)
        at_risk = self.entering - events * gone - self.censored * missed
        at_risk[:, -1] = self.entering[:, -1] * self.event_parts[:, -1]
        everyone = at_risk.sum(axis=0)
        shares = np.array([ratio(own, everyone, 0) for own in at_risk])
        weights = total * np.where(tied, ratio(everyone - total, everyone - 1, 0), 1)
        excess = (events - shares * total).sum(axis=1)
        variance = np.diag(shares @ weights) - (shares * weights) @ shares.T
        values, vectors = np.linalg.eigh(variance)
        used = values > 1e-9 * max(values.max(), 1)
        return float(((excess @ vectors)[used] ** 2 / values[used]).sum()), int(used.sum())

    def median_follow_up(self) -> float | None:
        """By reverse Kaplan-Meier (Schemper and Smith 1996). None if it is in the tail."""
        events, censored = self.events.sum(axis=0), self.censored.sum(axis=0)
        mean = np.minimum(_mean(self.censored_parts, self.censored), 1)
        missed = 1 - passed(_mean(self.event_parts, self.events), mean)
        hazard = ratio(censored, self.entering.sum(axis=0) - events * missed, 0)
        return Steps(self.cuts, mean, censored).median(np.append(1, np.cumprod(1 - hazard[:-1])))


def _mean(parts: Floats, counts: Floats) -> Floats:
    return ratio((parts * counts).sum(axis=0), counts.sum(axis=0), 0.5)
