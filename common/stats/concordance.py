"""Harrell's concordance among one site's rows, counted as R's `survival::concordance` does."""

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.risk_sets import Places, risk_sets


def concordant_pairs(
    outcome: Floats, events: NDArray[np.bool_], eta: Floats, weights: Floats
) -> Floats:
    """The pairs in which the first to fail had the higher risk, and all that can be compared.

    A tie in risk counts for half. Two events at one time cannot be compared, and nor can rows of
    different strata. It takes O(n log n) time.
    """
    sets, dead = risk_sets(outcome), np.flatnonzero(events)
    if not len(dead):
        return np.zeros(2)
    # Rounding must not part rows with the same predictors. Strata get separate ranges of ranks.
    ranks = np.unique(np.round(eta, 11), return_inverse=True)[1]
    if sets.stratum.any():
        ranks = np.unique(sets.stratum * len(eta) + ranks, return_inverse=True)[1]
    # A row that is censored at the time of an event has outlived it.
    leaving = 2 * sets.stops + ~events
    pairs = _outliving(leaving, ranks, weights, sets.stratum, dead, leaving[dead])
    if sets.has_entries:
        pairs -= _outliving(2 * sets.starts + 1, ranks, weights, sets.stratum, dead, leaving[dead])
    return pairs


def _outliving(
    keys: Places, ranks: Places, weights: Floats, strata: Places, dead: Places, at: Places
) -> Floats:
    """As above, between each of the `dead` and the rows of its stratum whose keys exceed `at`."""
    order = np.argsort(keys, kind="stable")
    keys, values, own = keys[order], ranks[order], weights[order]
    by_time = np.argsort(at, kind="stable")  # so that look-ups run through memory in order
    dead, at = dead[by_time], at[by_time]
    low, high = keys.searchsorted(at, "right"), strata[order].searchsorted(strata[dead], "right")
    wanted, mine, totals = ranks[dead], weights[dead], np.append(0, np.cumsum(own))
    comparable, lower = mine @ (totals[high] - totals[low]), 0.0
    # A wavelet matrix (Claude and Navarro 2012). Each pass parts the rows by one bit of their
    # rank, and narrows every event's range to the rows whose bits so far are the event's own.
    zeros, weighted = np.zeros(len(keys) + 1, np.intp), bool((own != 1).any())
    for bit in reversed(range(int(ranks.max()).bit_length())):
        clear, set_here = values & (1 << bit) == 0, wanted & (1 << bit) != 0
        np.cumsum(clear, out=zeros[1:])
        ends = zeros[low], zeros[high]
        parted = np.concatenate([np.flatnonzero(clear), np.flatnonzero(~clear)])
        if weighted:
            np.cumsum(own * clear, out=totals[1:])
            lower += (mine * set_here) @ (totals[high] - totals[low])
            own = own[parted]
        else:
            lower += int(set_here @ (ends[1] - ends[0]))
        # `where` would branch on every row, at several times the cost.
        low, high = (
            end + set_here * (zeros[-1] + i - 2 * end)
            for i, end in zip((low, high), ends, strict=True)
        )
        values = values[parted]
    np.cumsum(own, out=totals[1:])
    return np.array([lower + mine @ (totals[high] - totals[low]) / 2, comparable])
