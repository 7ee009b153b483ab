"""Refines a site's per-record factors against its cavity (Wang et al. 2013, Algorithm 1)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats import ep
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.logistic import logistic_terms
from fedlogit.worker.explorer.segment import Segment
from fedlogit.worker.sums.blocks import centred_blocks, in_parallel
from fedlogit.worker.sums.likelihood import local_fit

_MAX_SWEEPS = 100
# A precision. Factors made under a firmer prior hold a skewed marker back for several rounds.
_OWN_PRIOR = 1e-4

#: Changes the factors of a block of a segment, given the block's centred design.
Update = Callable[[Segment, slice, Floats], None]


def _pass(segments: Sequence[Segment], basis: Basis, update: Update | None) -> None:
    """Update the factors and multiply them together, in one trip through the rows."""
    p = len(basis.scale)

    def work(segment: Segment) -> None:
        rows, shift, precision = segment.rows, np.zeros(p), np.zeros((p, p))
        for at, z in centred_blocks(rows.x, basis.centre, slice(0, rows.n)):
            if update:
                update(segment, at, z)
                segment.factors_stored = False
            copies = 1 if segment.copies is None else segment.copies[at]
            shift += z @ (copies * segment.nu[at])
            z *= np.sqrt(copies * segment.tau[at])
            precision += z @ z.T
        scale = basis.scale
        segment.natural = ep.to_natural(shift / scale, precision / np.outer(scale, scale))

    in_parallel(work, segments)


def product(segments: Sequence[Segment], basis: Basis) -> Floats:
    _pass([segment for segment in segments if segment.natural is None], basis, None)
    naturals = (segment.natural for segment in segments if segment.natural is not None)
    return sum(naturals, np.zeros(ep.natural_size(len(basis.scale))))


def _offset(segment: Segment, at: slice) -> Floats | float:
    return 0.0 if segment.rows.offset is None else segment.rows.offset[at]


def start(segments: Sequence[Segment], basis: Basis, *, rough: bool) -> None:
    """The site's own posterior, for when there is no shared one yet. `rough` stops at Laplace's."""
    if not segments:
        return
    weighted = [replace(segment.rows, weights=segment.copies) for segment in segments]
    laplace(segments, basis, local_fit(weighted, basis, _OWN_PRIOR))
    if not rough:
        p = len(basis.scale)
        refine(segments, basis, ep.to_natural(np.zeros(p), _OWN_PRIOR * np.eye(p)), 0.01)


def laplace(segments: Sequence[Segment], basis: Basis, beta: Floats) -> None:
    """Set each factor to its likelihood's expansion at `beta`."""
    slope = beta / basis.scale

    def update(segment: Segment, at: slice, z: Floats) -> None:
        eta = slope @ z
        _, residual, variance = logistic_terms(eta + _offset(segment, at), segment.rows.y[at])
        segment.tau[at], segment.nu[at] = variance, residual + variance * eta

    _pass(segments, basis, update)


def own_mode(segments: Sequence[Segment], basis: Basis) -> Floats:
    """The coefficients that the factors of `start` point to."""
    p = len(basis.scale)
    prior = ep.to_natural(np.zeros(p), _OWN_PRIOR * np.eye(p))
    return ep.Moments.of(product(segments, basis) + prior).mean


def _sweep(segments: Sequence[Segment], basis: Basis, posterior: ep.Moments, pace: float) -> float:
    """Update every record at once. Returns the mean variance of their linear predictors."""
    slope, root = posterior.mean / basis.scale, posterior.root / basis.scale
    totals: list[float] = []

    def update(segment: Segment, at: slice, z: Floats) -> None:
        white = root @ z
        variance = np.einsum("ij,ij->j", white, white)
        tau, nu = segment.tau[at], segment.nu[at]
        held = tau, nu
        if segment.decayed is not None:  # the posterior has less than one copy of an old row
            share = np.minimum(segment.decayed[at], 1)
            held = share * tau, share * nu
        new = ep.refined(slope @ z, variance, *held, segment.rows.y[at], _offset(segment, at))
        # Records that move the posterior themselves overshoot together, unless damped to 0.7.
        step = pace * (1 - 0.3 * np.minimum(variance, 1))
        tau += step * (new[0] - tau)
        nu += step * (new[1] - nu)
        totals.append(variance.sum())

    _pass(segments, basis, update)
    return float(np.sort(totals).sum()) / sum(segment.rows.n for segment in segments)


def refine(segments: Sequence[Segment], basis: Basis, cavity: Floats, tolerance: float) -> bool:
    """Sweep until the rest would be small beside this visit's change, or under `tolerance`.

    False if that was not reached.
    """
    if not segments:
        return True
    factor = product(segments, basis)
    pace, first, last = 1.0, 0.0, np.inf
    for _ in range(_MAX_SWEEPS):
        posterior = ep.Moments.of(cavity + factor)
        variance = _sweep(segments, basis, posterior, pace)
        before, factor = factor, product(segments, basis)
        moved = float(np.linalg.norm(posterior.effect(factor - before))) / pace
        first = first or min(moved, 1)
        # With many rows a sweep is a Newton step: what it leaves is of second order in eta's move.
        contraction = min(1, 10 * variance + moved * (variance / len(basis.scale)) ** 0.5)
        if moved * contraction < max(tolerance / 10, first / 50):
            return True
        pace = max(pace / 2, 0.1) if moved > last else min(pace * 1.2, 1)
        last = moved
    return False
