"""Scores a change's new patients with the model from before they came."""

from collections.abc import Callable

import numpy as np

from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.common.wire.scores import LEVER, Scores, SlopeScores
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.segment import Segment
from fedlogit.worker.sums.blocks import centred_blocks
from fedlogit.worker.sums.likelihood import linear_predictor

# Up to this share of other rows, a change's net sums are as good as its new patients'.
_FEW = 0.1


def score(
    change: Change, may_show: Callable[[Change], bool], basis: Basis, posterior: ep.Moments
) -> tuple[Scores, SlopeScores]:
    added, taken = scored_rows(change, may_show)
    if not added:
        return Scores(), SlopeScores()
    return scores_of(added, taken, basis, posterior), slope_scores(added, taken, basis, posterior)


def scored_rows(
    change: Change, may_show: Callable[[Change], bool]
) -> tuple[list[Segment], list[Segment]]:
    """The rows whose scores are added, and those whose scores are taken off.

    The scores less the change's own totals are those of its other rows, so both must pass.
    """
    if parts := change.split():
        new, rest = parts
        if new.size and (not rest.size or (may_show(new) and may_show(rest))):
            return new.arriving, []
    arriving, leaving = (marks.sum() for marks in change.moved)
    if arriving and leaving <= _FEW * arriving:
        return change.arriving, change.leaving
    return [], []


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


def slope_scores(
    added: list[Segment], taken: list[Segment], basis: Basis, posterior: ep.Moments
) -> SlopeScores:
    """The levers are centred, so that a shift in the baseline is not taken for a slope."""
    pieces = [each.rows for each in (*added, *taken)]
    eta = np.concatenate([linear_predictor(rows, basis, posterior.mean) for rows in pieces])
    _, residual, variance = logistic_terms(eta, np.concatenate([rows.y for rows in pieces]))
    copies = np.concatenate([np.ones(r.n) if r.weights is None else r.weights for r in pieces])
    arriving = sum(each.rows.n for each in added)
    weights = copies[:arriving] * variance[:arriving] + 1e-300
    copies[arriving:] *= -1
    lever = np.clip((eta - np.average(eta[:arriving], weights=weights)) / LEVER, -1, 1)
    lever -= np.average(lever[:arriving], weights=weights)
    lever = np.clip(lever, -1, 1)
    pulls = np.split(copies * lever * variance, np.cumsum([rows.n for rows in pieces])[:-1])
    gradient = np.zeros(len(basis.scale))
    for rows, pull in zip(pieces, pulls, strict=True):
        for at, z in centred_blocks(rows.x, basis.centre, slice(0, rows.n)):
            gradient += z @ pull[at]
    return SlopeScores(
        float(copies @ (lever * residual)),
        float(copies @ (lever * lever * variance)),
        float(np.linalg.norm(posterior.root @ (gradient / basis.scale))),
    )
