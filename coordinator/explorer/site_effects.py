"""The posterior of an EXPLORER model with site effects: shared slopes, and a pooled intercept."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats import ep
from fedlogit.common.studies.live_sums import LiveSums

# Where the model separates the outcome, the rows leave the pooled intercept undetermined.
_LEAST_INFORMATION = 1e-6


def within_sites(sums: LiveSums) -> Floats:
    """The information about the slopes, with that about the sites' own intercepts in the corner."""
    precision = ep.from_natural(sums.natural)[1]
    precision[0], precision[:, 0] = 0, 0
    precision[0, 0] = sums.own_information
    return precision


def pooled_posterior(sums: LiveSums, prior: Floats, earlier: Floats | None) -> Floats:
    """In natural form. As in GLORE, the intercept fits all rows with the slopes held fixed.

    Each version takes one Newton step for it from the `earlier` posterior's.
    """
    shift, precision = ep.from_natural(sums.natural)
    target, row = float(shift[0]), precision[0].copy()
    row[0] += _LEAST_INFORMATION
    information = within_sites(sums)
    information[0, 0] = 1
    slopes = ep.to_natural(np.append(0, shift[1:]), information)
    slopes += ep.without_intercept(ep.to_natural(np.zeros(len(prior)), prior))
    if earlier is not None:
        # A long step can overshoot by more than it mends, unless the slopes account for it.
        last, now = ep.Moments.of(earlier).mean, ep.Moments.of(slopes)
        longest = 1 + np.abs(now.mean - last)[1:].sum() + np.linalg.norm(now.root[:, 1:])
        unmoved = row @ np.append(last[0], now.mean[1:])
        target = unmoved + np.clip(target - unmoved, -longest * row[0], longest * row[0])
    variance = (sums.own_information + _LEAST_INFORMATION) / row[0] ** 2
    return ep.with_intercept(ep.without_intercept(slopes), row, target, variance)
