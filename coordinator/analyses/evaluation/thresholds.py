"""Treating the patients whose risk reaches a threshold: its net benefit (Vickers and Elkin 2006),
sensitivity and specificity."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.evaluation import EventsBetween, RowsBelow
from fedlogit.common.stats.grouping import Ints, run_sums
from fedlogit.common.stats.performance import (
    SLACK,
    OutcomeCounts,
    threshold_bounds,
    thresholds_of_risk,
)
from fedlogit.common.studies.results import Decision
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.engine.routine import Context, Routine

#: The feature of counting at a threshold.
THRESHOLDS = "thresholds of risk"


@dataclass(frozen=True)
class Thresholds:
    """Risks in order, with the pooled rows and weight below each."""

    risks: Floats = field(default_factory=lambda: np.empty(0))
    rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    weights: Floats = field(default_factory=lambda: np.empty(0))

    def clear_of(self, cuts: Ints, first: float | None, min_group: int) -> "Thresholds":
        """Without those that would leave a thin slice beside a cut, or beside one another."""
        taken, kept = cuts.tolist(), np.zeros(len(self.risks), bool)
        for i in np.argsort(self.risks != first, stable=True):
            if not thin(self.rows[[i]], np.array(taken), min_group)[0]:
                kept[i] = True
                taken.append(self.rows[i])
        return Thresholds(self.risks[kept], self.rows[kept], self.weights[kept])


def thin(cuts: Ints, others: Ints, min_group: int) -> Ints:
    """For each cut, the others that lie too near it. Cuts are given by the rows below them."""
    apart = np.abs(cuts[:, None] - others)
    return np.asarray(((apart > 0) & (apart < min_group)).sum(axis=1))


def count_below(context: Context, coefficients: Floats) -> Routine[Thresholds]:
    risks = thresholds_of_risk(context.study.threshold)
    total = yield from context.ask(
        RowsBelow(coefficients=coefficients, bounds=threshold_bounds(risks))
    )
    rows, weights = total.reshape(2, -1)
    return Thresholds(risks, rows.astype(np.int64), weights)


def untreated(
    context: Context, thresholds: Thresholds, coefficients: Floats, rows: int
) -> Routine[dict[float, tuple[float, float]]]:
    """For each threshold, the events and the non-events below it."""
    if not len(thresholds.risks):
        return {}
    slices = np.diff(thresholds.rows, prepend=0, append=rows)
    query = EventsBetween(
        coefficients=coefficients, bounds=threshold_bounds(thresholds.risks), rows=slices
    )
    total = yield from context.ask(query)
    events = np.cumsum(total)[:-1]
    counts = zip(events.tolist(), (thresholds.weights - events).tolist(), strict=True)
    return dict(zip(thresholds.risks.tolist(), counts, strict=True))


def decisions(
    study: Study, outcomes: OutcomeCounts, deciles: Ints, known: dict[float, tuple[float, float]]
) -> Iterator[Decision]:
    """Exact at the `known` thresholds.

    The study's own threshold, or the whole curve where none is known, otherwise comes from the
    deciles: a decile is treated if its mean risk reaches the threshold.
    """
    events, others = (run_sums(counts, deciles) for counts in (outcomes.events, outcomes.others))
    n, means = events.sum() + others.sum(), outcomes.expected_events / (events + others)
    for risk in thresholds_of_risk(study.threshold).tolist():
        if risk in known or risk == study.threshold or not known:
            below = means < risk - SLACK
            missed, spared = known.get(risk) or (events[below].sum(), others[below].sum())
            found, alarms, odds = events.sum() - missed, others.sum() - spared, risk / (1 - risk)
            yield Decision(
                threshold=risk,
                net_benefit=(found - odds * alarms) / n,
                treat_all=(events.sum() - odds * others.sum()) / n,
                sensitivity=found / events.sum(),
                specificity=spared / others.sum(),
                exact=risk in known,
            )
