"""Outcomes by group of predicted risk, from masked sums alone."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.queries.evaluation import GroupedOutcomes, PredictionSpread
from fedlogit.common.stats.grouping import Ints, gather, group_size, run_sums
from fedlogit.common.stats.performance import OutcomeCounts
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.deciles import CELLS, Histogram, Search
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts, first_counts
from fedlogit.coordinator.analyses.evaluation.guarded import analyst_controlled, likeness
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.analyses.evaluation.thresholds import (
    thin,
    untreated,
)
from fedlogit.coordinator.engine.routine import Context, Routine, both

# Rows are ranked within groups of under this many times `min_group`, if there are enough of them.
_SMALL_GROUP, _ENOUGH_GROUPS = 3, 8
# Hides a swap with a neighbour, or with a tie that is too small to be asked about.
_LEAST_BLUR = 3


@dataclass(frozen=True)
class Grouped:
    outcomes: OutcomeCounts
    #: The group after each decile's last, and after each point of the ROC curve.
    deciles: Ints
    points: Ints
    auc_error_bound: float
    #: The events and the non-events below each threshold of risk that was counted at.
    below: dict[float, tuple[float, float]] = field(default_factory=dict)
    #: The variable on whose account there are no groups.
    leader: str | None = None
    #: The deciles that joined the next, for being too near an earlier set of rows.
    merged: int = 0


def _ranks(cells: Histogram, groups: Ints, min_group: int) -> Ints:
    """The runs of cells that share a rank.

    Ranks within the groups make the AUC accurate, at the price of one number: the events' rank
    sum. Beside a large tie or among few groups, a lone row's outcome could be read from that sum.
    So a rank has fewer than `min_group` rows only within small groups, where all weigh alike.
    """
    before = cells.before
    ranks = gather(before, groups, max(min_group, before[-1] // (2 * CELLS)))
    lengths = np.diff(groups, prepend=0)
    small = (run_sums(cells.weights, groups) < _SMALL_GROUP * min_group) & (lengths > 1)
    if small.sum() < _ENOUGH_GROUPS:
        return ranks
    return np.union1d(ranks, np.flatnonzero(np.repeat(small, lengths)) + 1)


def _ties(context: Context, cells: Histogram, predictor: Predictor) -> Routine[NDArray[np.bool_]]:
    """The cells known to hold one prediction. Only crowded ones are worth asking about."""
    tied, min_group = cells.rows == 1, context.rules.min_group
    at = np.flatnonzero(cells.rows >= max(min_group, 2, 2 * cells.rows.sum() // CELLS))
    if len(at):
        query = PredictionSpread(
            coefficients=predictor.coefficients,
            deal=predictor.deal,
            low=predictor.cuts(cells.low[at], cells.decimals),
            high=predictor.cuts(cells.high[at], cells.decimals),
            secret=predictor.secret,
            decimals=predictor.key_decimals(cells.decimals),
            rows=cells.rows[at],
        )
        sums = yield from context.ask(query)
        moments = zip(cells.rows[at].tolist(), sums[::2], sums[1::2], strict=True)
        tied[at] = [n * squares == total**2 for n, total, squares in moments]
    return np.asarray(tied)


def _error_bound(
    cells: Histogram, tied: NDArray[np.bool_], ranks: Ints, groups: Ints, outcomes: OutcomeCounts
) -> float:
    """An event and a non-event of one rank count a half, which is out by at most a half."""
    sizes = run_sums(cells.weights, ranks)
    unequal = (sizes**2 - run_sums(tied * cells.weights.astype(float) ** 2, ranks)) / 2
    by_size = run_sums(np.minimum(sizes**2 / 4, unequal), groups)
    largest = np.maximum.reduceat(sizes - 1, np.append(0, groups[:-1]))
    by_outcome = np.minimum(outcomes.events, outcomes.others) * largest
    pairs = np.minimum.reduce([by_size, by_outcome, outcomes.events * outcomes.others])
    return float(pairs.sum() / (2 * outcomes.events.sum() * outcomes.others.sum()))


def _midway(cells: Histogram, ends: Ints) -> Ints:
    """Between two cells, which tells the sites less than either one's bound."""
    return (cells.high[ends[:-1] - 1] + cells.low[ends[:-1]]) // 2


def by_masked_sums(
    context: Context, profile: Profile, predictor: Predictor, first: FirstCounts | None = None
) -> Routine[Grouped]:
    """Held-out predictions get no groups, which would differ by a few rows from the fit's."""
    study, min_group = context.study, context.rules.min_group
    if first is None or first.outdated_by:
        moved = first.outdated_by if first else 0
        first = yield from first_counts(context, profile, predictor, first, moved)
    leader, thresholds = first.leader, first.thresholds
    whole = leader is not None or predictor.deal is not None
    search = Search(context, profile, predictor)
    cells = yield from search.refined(first.table, first.number, min_group, to_deciles=not whole)
    deciles = np.array([len(cells.rows)]) if whole else cells.deciles(min_group)

    tied, blur, merged = None, 0, 0
    if leader or (analyst_controlled(context) and not whole):
        alike = likeness(context, predictor, cells.decimals, _midway(cells, deciles))
        tied, near = yield from both(_ties(context, cells, predictor), alike)
        deciles, merged = deciles[np.append(~near.too_near, True)], int(near.too_near.sum())
        if leader or merged or near.similar:
            # A row that is steered past a tie moves the rank sum by that tie's weight.
            blur = int(cells.weights[tied].max(initial=_LEAST_BLUR))

    # Each of these is a set of the next one's cuts, so no two sums differ by a few rows.
    before = cells.before
    groups = gather(before, deciles, group_size(profile.rows, min_group))
    ranks = _ranks(cells, groups, min_group)
    thresholds = thresholds.clear_of(np.append(0, before[deciles]), study.threshold, min_group)
    groups = groups[thin(before[groups], thresholds.rows, min_group) == 0]
    if whole or context.guarded:
        groups = deciles
    deciles, groups = groups.searchsorted(deciles) + 1, ranks.searchsorted(groups) + 1

    by_group = GroupedOutcomes(
        coefficients=predictor.coefficients,
        deal=predictor.deal,
        cuts=predictor.cuts(_midway(cells, ranks), cells.decimals),
        secret=predictor.secret,
        decimals=predictor.key_decimals(cells.decimals),
        rows=run_sums(cells.rows, ranks).astype(np.int64),
        weights=run_sums(cells.weights, ranks).astype(np.int64),
        groups=groups,
        deciles=deciles,
        blur=blur,
    )
    at_thresholds = untreated(context, thresholds, predictor.coefficients, profile.rows)
    summing = both(context.ask(by_group), at_thresholds)
    if tied is None:
        (outcomes, below), tied = yield from both(summing, _ties(context, cells, predictor))
    else:
        outcomes, below = yield from summing
    bound = _error_bound(cells, tied, ranks, groups, outcomes)
    bound += len(context.sites) * blur / (outcomes.events.sum() * outcomes.others.sum())
    return Grouped(outcomes, deciles, np.arange(len(groups)) + 1, bound, below, leader, merged)
