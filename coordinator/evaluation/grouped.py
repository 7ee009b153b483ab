"""Outcomes by group of predicted risk, from masked sums alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints, boundary, gather, group_size, run_sums
from fedlogit.common.stats.performance import OutcomeCounts
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.evaluation.deciles import CELLS, Histogram, search
from fedlogit.coordinator.routine import Context, Routine, ask, ask_exact, both

# Rows are ranked within groups of under this many times `min_group`, if there are enough of them.
_SMALL_GROUP, _ENOUGH_GROUPS = 3, 8


@dataclass(frozen=True)
class Grouped:
    outcomes: OutcomeCounts
    #: The group after each decile's last, and after each point of the ROC curve.
    deciles: Ints
    points: Ints
    auc_error_bound: float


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


def _ties(cells: Histogram, coefficients: Floats, min_group: int) -> Routine[NDArray[np.bool_]]:
    """The cells known to hold one prediction. Only crowded ones are worth asking about."""
    tied = cells.rows == 1
    at = np.flatnonzero(cells.rows >= max(min_group, 2, 2 * cells.rows.sum() // CELLS))
    if len(at):
        low, high = (boundary(keys[at], cells.decimals) for keys in (cells.low, cells.high))
        sums = yield from ask_exact(
            "prediction_spread", 2 * len(at),
            coefficients=coefficients, low=low, high=high, rows=cells.rows[at],
        )  # fmt: skip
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


def by_masked_sums(context: Context, profile: Profile, coefficients: Floats) -> Routine[Grouped]:
    min_group, weighted = context.rules.min_group, bool(context.study.weights)
    cells = yield from search(profile, coefficients, min_group, weighted=weighted)
    # Each of these is a set of the next one's cuts, so no two sums differ by a few rows.
    deciles = cells.deciles(min_group)
    groups = gather(cells.before, deciles, group_size(profile.rows, min_group))
    ranks = _ranks(cells, groups, min_group)
    deciles, groups = groups.searchsorted(deciles) + 1, ranks.searchsorted(groups) + 1

    # Midway between two cells, which tells the sites less than either one's bound.
    cuts = boundary((cells.high[ranks[:-1] - 1] + cells.low[ranks[:-1]]) // 2, cells.decimals)
    by_group = ask(
        "grouped_outcomes",
        OutcomeCounts.size(len(groups), len(deciles)),
        coefficients=coefficients,
        cuts=cuts,
        rows=run_sums(cells.rows, ranks).astype(np.int64),
        weights=run_sums(cells.weights, ranks).astype(np.int64),
        groups=groups,
        deciles=deciles,
    )
    total, tied = yield from both(by_group, _ties(cells, coefficients, min_group))
    outcomes = OutcomeCounts.from_vector(total, len(groups))
    bound = _error_bound(cells, tied, ranks, groups, outcomes)
    return Grouped(outcomes, deciles, np.arange(len(groups)) + 1, bound)
