"""Scores a change's new patients with the model from before they came."""

from collections.abc import Callable

import numpy as np

from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.wire.scores import Scores
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.segment import Segment
from fedlogit.worker.sums.blocks import centred_blocks

# Up to this share of other rows, a change's net sums are as good as its new patients'.
_FEW = 0.1


def score(
    change: Change, may_show: Callable[[Change], bool], basis: Basis, posterior: ep.Moments
) -> Scores:
    """The scores less the change's own totals are those of its other rows, so both must pass."""
    if parts := change.split():
        new, rest = parts
        if new.size and (not rest.size or (may_show(new) and may_show(rest))):
            return scores_of(new.arriving, [], basis, posterior)
    arriving, leaving = (marks.sum() for marks in change.moved)
    if arriving and leaving <= _FEW * arriving:
        return scores_of(change.arriving, change.leaving, basis, posterior)
    return Scores()


def scores_of(
    added: list[Segment], taken: list[Segment], basis: Basis, posterior: ep.Moments
) -> Scores:
    from scipy.special import expit

    slope, sums, gradient = posterior.mean / basis.scale, np.zeros(4), np.zeros(len(basis.scale))
    for sign, segments in (1, added), (-1, taken):
        for rows in (segment.rows for segment in segments):
            for at, z in centred_blocks(rows.x, basis.centre, slice(0, rows.n)):
                risk = expit(slope @ z + (0 if rows.offset is None else rows.offset[at]))
                copies = sign * (np.ones(len(risk)) if rows.weights is None else rows.weights[at])
                variance = copies * risk * (1 - risk)
                sums += copies.sum(), copies @ rows.y[at], copies @ risk, variance.sum()
                gradient += z @ variance
    model_sd = float(np.linalg.norm(posterior.root @ (gradient / basis.scale)))
    return Scores(*sums.tolist())._replace(model_sd=model_sd)
