"""A site's own intercept in an EXPLORER model with site effects. It never leaves the site.

The site's factors are on the shared slopes and its own intercept. It uploads them with that
intercept integrated out under a flat prior, which commutes with the division by the weight of
today. Only when it predicts does it borrow from the pooled intercept.
"""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.common.studies.live_sums import LiveSums
from fedlogit.common.wire.messages import Bulletin
from fedlogit.worker.explorer import factors
from fedlogit.worker.explorer.segment import Segment, weigh
from fedlogit.worker.sums.blocks import centred_blocks, in_parallel
from fedlogit.worker.sums.likelihood import linear_predictor

#: How far hospitals' log odds are taken to lie from the pooled one, before their own patients tell.
BASELINE_SD = 0.5
# Keeps the factors finite at a site whose events have all but faded.
_ANCHOR_SD = 10.0
# With this much information about its intercept, a site's factors are as good as its rows.
_WELL_KNOWN = 100.0


def outcome_varies(segments: Sequence[Segment]) -> bool:
    """Otherwise the site's intercept is infinite, and its rows say nothing about the slopes."""
    return all(any((each.rows.y == value).any() for each in segments) for value in (0, 1))


def own_cavity(posterior: Floats, sent: Floats) -> Floats:
    """What the other sites and the prior say about the slopes, with a nearly flat intercept."""
    shift, precision = ep.from_natural(ep.without_intercept(posterior) - sent)
    precision[0], precision[:, 0] = 0, 0
    precision[0, 0] = _ANCHOR_SD**-2
    shift[0] = precision[0, 0] * ep.Moments.of(posterior).mean[0]
    return ep.to_natural(shift, precision)


def refine(
    segments: Sequence[Segment], basis: Basis, cavity: Floats, beta: Floats, tolerance: float
) -> None:
    """Only the site's rows hold its intercept, so sweeps from far off can overshoot for good.

    Rows with no factor therefore start from Laplace's, and all rows do if the sweeps fail.
    """

    def start(some: Sequence[Segment]) -> None:
        step, _ = _from_rows(segments, basis, beta, _ANCHOR_SD**-2)
        factors.laplace(some, basis, np.append(beta[0] + step, beta[1:]))

    if new := [each for each in segments if not each.refined]:
        start(new)
    if not factors.refine(segments, basis, cavity, tolerance):
        start(segments)
        factors.refine(segments, basis, cavity, tolerance)


def shared_sums(segments: Sequence[Segment], basis: Basis, beta: Floats) -> LiveSums:
    """The factor of the slopes, and the pooled intercept's equation, made linear at `beta`."""

    def linearise(segment: Segment) -> None:
        rows, copies, total = segment.rows, segment.copies, np.zeros(len(beta) + 1)
        for at, z in centred_blocks(rows.x, basis.centre, slice(0, rows.n)):
            eta = beta / basis.scale @ z
            offset = 0 if rows.offset is None else rows.offset[at]
            _, residual, variance = logistic_terms(eta + offset, rows.y[at])
            if copies is not None:
                residual, variance = copies[at] * residual, copies[at] * variance
            total += np.append(residual.sum() + variance @ eta, z @ variance / basis.scale)
        segment.pooled = total

    in_parallel(linearise, [segment for segment in segments if segment.pooled is None])
    pooled = sum((s.pooled for s in segments if s.pooled is not None), np.zeros(len(beta) + 1))
    own = factors.product(segments, basis) * outcome_varies(segments)
    shift, precision = ep.from_natural(ep.without_intercept(own))
    shift[0], precision[0], precision[:, 0] = pooled[0], pooled[1:], pooled[1:]
    return LiveSums(ep.to_natural(shift, precision), float(ep.from_natural(own)[1][0, 0]))


def own_posterior(segments: Sequence[Segment], bulletin: Bulletin) -> ep.Moments:
    """The bulletin's posterior as this site should predict with it, on the standardised scale.

    With site effects the intercept is the site's own for the published slopes, shrunk towards the
    pooled one. A site with no rows gets the pooled one. `segments` are those of its ledger.
    """
    assert bulletin.posterior is not None
    assert bulletin.basis is not None
    natural, basis = bulletin.posterior.natural, bulletin.basis
    pooled = ep.Moments.of(natural)
    if not bulletin.study.site_effects:
        return pooled
    weigh(segments, bulletin)
    shift, precision = ep.from_natural(factors.product(segments, basis))
    beta, prior = pooled.mean.copy(), BASELINE_SD**-2
    # Rows that have just arrived have no factors yet.
    if precision[0, 0] >= _WELL_KNOWN and all(each.refined for each in segments):
        row = precision[0]
        beta[0] += (shift[0] - row @ beta) / (row[0] + prior)
    else:
        step, row = _from_rows(segments, basis, beta, prior)
        beta[0] += step
    # The prior is on the distance from the pooled intercept, which moves with the slopes too.
    pooled_row = ep.from_natural(natural)[1][0]
    row = row + prior * pooled_row / pooled_row[0]
    slopes = ep.without_intercept(natural)
    return ep.Moments.of(ep.with_intercept(slopes, row, row @ beta, 1 / row[0]))


def _from_rows(
    segments: Sequence[Segment], basis: Basis, beta: Floats, prior: float
) -> tuple[float, Floats]:
    """The most probable constant to add to the log odds, and its row of the information."""
    from scipy.optimize import brentq

    if not segments:
        return 0.0, np.zeros(len(beta))
    eta = np.concatenate([linear_predictor(each.rows, basis, beta) for each in segments])
    y = np.concatenate([each.rows.y for each in segments])
    copies = np.concatenate([np.ones(s.rows.n) if s.copies is None else s.copies for s in segments])

    def score(step: float) -> float:
        return float(copies @ logistic_terms(eta + step, y)[1] - prior * step)

    furthest = abs(score(0)) / prior + 1
    step = float(brentq(score, -furthest, furthest, xtol=1e-10))
    variances = copies * logistic_terms(eta + step, y)[2]
    ends, row = np.cumsum([each.rows.n for each in segments]), np.zeros(len(beta))
    for each, variance in zip(segments, np.split(variances, ends[:-1]), strict=True):
        for at, z in centred_blocks(each.rows.x, basis.centre, slice(0, each.rows.n)):
            row += z @ variance[at] / basis.scale
    return step, row
