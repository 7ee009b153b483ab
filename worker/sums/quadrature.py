"""The likelihood of a site's rows, with each group's normal intercept integrated out.

The integral is by adaptive Gauss-Hermite quadrature, and the information by Louis's (1982)
identity. A group is a patient or a ward, or for random site effects all of the site's rows.
"""

import math
from functools import cache

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Family
from fedlogit.common.queries.random_intercepts import NODES, Marginal
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.worker.sums.blocks import in_parallel
from fedlogit.worker.sums.groups import Groups
from fedlogit.worker.sums.likelihood import likelihood_sums, linear_predictor, row_terms, sample_of
from fedlogit.worker.sums.rows import Rows

# Below this product of the variance and a group's information, quadrature is lost to rounding,
# and the first order in the variance is exact enough.
_NEGLIGIBLE = 1e-6
# The step of a central difference in the linear predictor.
_NUDGE = 1e-4


@cache
def _hermite() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite.hermgauss(NODES)
    return nodes[:, None], (np.log(weights) + nodes**2)[:, None]


def modes(
    rows: Rows, basis: Basis, eta: Floats, family: Family, groups: Groups, precision: float
) -> tuple[Floats, Floats]:
    """The best constant to add to each group's `eta`, and its information.

    `precision` is that of its prior. Newton's steps are kept within a bracket of the answer.
    """
    shift, reach = np.zeros(groups.count), np.full(groups.count, 2.0)
    low, high = shift - math.inf, shift + math.inf
    for _ in range(200):
        _, residual, variance = row_terms(rows, basis, family, eta + shift[groups.numbers])
        score, information = groups.sum(residual) - precision * shift, groups.sum(variance)
        with np.errstate(over="ignore", invalid="ignore"):
            step = score / np.maximum(information + precision, 1e-300)
            if (settled := np.abs(step) < 1e-7).all():
                return shift + step, information
            low, high = np.where(step > 0, shift, low), np.where(step > 0, high, shift)
            moved = shift + step.clip(-reach, reach)
            reach = np.where(np.abs(step) > reach, 2 * reach, reach)
            shift = np.where(settled | ((low < moved) & (moved < high)), moved, (low + high) / 2)
    return shift, information


def marginal_sums(
    rows: Rows, basis: Basis, beta: Floats, variance: float, family: Family, groups: Groups
) -> Marginal:
    """Its Sums are for `beta` and then the variance."""
    p, eta = len(beta), linear_predictor(rows, basis, beta)
    if not groups.count:
        return Marginal(Sums.from_vector(np.zeros(Sums.size(p + 1)), p + 1), 0.0, 0.0, 0)
    mode = own = np.zeros(groups.count)
    if variance:
        mode, own = modes(rows, basis, eta, family, groups, 1 / variance)
    if own.max() * variance < _NEGLIGIBLE and np.abs(mode).max() < _NEGLIGIBLE**0.5:
        _, residual, own = map(groups.sum, row_terms(rows, basis, family, eta))
        sums = _near_zero(likelihood_sums(rows, basis, beta, family), variance, residual, own)
    else:
        # A block's scores take its groups times the nodes times the columns.
        size = min(max(2**16 // p, 256), 4000)

        def of_span(at: slice) -> Floats:
            which, inner = groups.among(at)
            span = _Span(rows.take(at), basis, eta[at], family, inner, size)
            return span.sums(mode[which], own[which], variance).to_vector()

        sums = Sums.from_vector(np.sum(in_parallel(of_span, groups.spans(size)), axis=0), p + 1)
    precision = own / (1 + variance * own)
    return Marginal(sums, float(precision.sum()), float(precision @ precision), groups.count)


def _near_zero(plain: Sums, variance: float, residual: Floats, own: Floats) -> Sums:
    slope = float(residual @ residual - own.sum()) / 2
    information = np.pad(plain.information, (0, 1))
    information[-1, -1] = own @ own / 2
    return Sums(plain.deviance - 2 * variance * slope, np.append(plain.score, slope), information)


class _Span:
    """Some whole groups. Their rows are taken in blocks, since one group may have millions."""

    def __init__(
        self, rows: Rows, basis: Basis, eta: Floats, family: Family, groups: Groups, size: int
    ) -> None:
        self._rows, self._basis, self._eta, self._family = rows, basis, eta, family
        self._groups = groups
        starts = range(0, rows.n, 2 * size)
        self._blocks = [slice(start, min(start + 2 * size, rows.n)) for start in starts]

    def _columns(self, at: slice) -> Floats:
        return sample_of(self._rows.take(at), self._basis).z

    def _terms(self, at: slice, shifts: Floats) -> tuple[Floats, Floats, Floats]:
        eta = self._eta[at] + self._by_row(at, shifts)
        return row_terms(self._rows, self._basis, self._family, eta, at)

    def _by_row(self, at: slice, values: Floats) -> Floats:
        return values if self._groups.count == 1 else values.take(self._groups.numbers[at], axis=1)

    def _joined(self, parts: list[Floats]) -> Floats:
        """Each group's total, from those in each block."""
        total = np.zeros((*parts[0].shape[:-1], self._groups.count))
        for at, part in zip(self._blocks, parts, strict=True):
            total[..., self._groups.among(at)[0]] += part
        return total

    def _at_nodes(self, shifts: Floats) -> tuple[Floats, Floats]:
        """The deviances by nodes and groups, and the scores by columns, nodes and groups."""

        def add(at: slice) -> tuple[Floats, Floats]:
            (deviance, residual, _), groups = self._terms(at, shifts), self._groups.among(at)[1]
            return groups.sum(deviance), groups.products(self._columns(at), residual)

        deviances, scores = zip(*in_parallel(add, self._blocks), strict=True)
        return self._joined(list(deviances)), self._joined(list(scores))

    def _curvature(self, shifts: Floats, posterior: Floats, mode: Floats) -> tuple[Floats, Floats]:
        """The expected information given the intercepts, and three sums of each group's columns.

        Those are weighted by the rows' expected variance, that at the mode, and its slope there.
        """

        def add(at: slice) -> tuple[Floats, Floats]:
            expected = (self._terms(at, shifts)[2] * self._by_row(at, posterior)).sum(axis=0)
            below, above = self._terms(at, np.array([mode - _NUDGE, mode + _NUDGE]))[2]
            weights = np.array([expected, (above + below) / 2, (above - below) / (2 * _NUDGE)])
            z = self._columns(at)
            return (z * expected) @ z.T, self._groups.among(at)[1].products(z, weights)

        inner, columns = zip(*in_parallel(add, self._blocks), strict=True)
        return np.sum(inner, axis=0), self._joined(list(columns)).swapaxes(0, 1)

    def sums(self, mode: Floats, own: Floats, variance: float) -> Sums:
        (nodes, log_weights), precision = _hermite(), own + 1 / variance
        width = np.sqrt(2 / precision)
        shifts = mode + width * nodes
        deviances, scores = self._at_nodes(shifts)
        logs = log_weights - (deviances + shifts**2 / variance) / 2
        posterior = np.exp(logs - (top := logs.max(axis=0)))
        mass = posterior.sum(axis=0)
        log_likelihood = (top + np.log(mass * width / math.sqrt(2 * math.pi * variance))).sum()
        posterior /= mass

        def mean_of(values: Floats) -> Floats:
            return np.asarray(np.einsum("...kg,kg->...g", values, posterior))

        inner, (expected, at_mode, slopes) = self._curvature(shifts, posterior, mode)
        p, rise = len(inner), scores[0] - shifts / variance
        scores = np.concatenate([scores, [(shifts**2 - variance) / (2 * variance**2)]])

        # The nodes move with the parameters. That matters only as far as the quadrature is
        # inexact, but without it the score would not be the gradient of the deviance.
        mode_moves = np.vstack([-at_mode, mode / variance**2]) / precision
        narrows = np.vstack([slopes, np.full_like(mode, -1 / variance**2)]) + slopes[0] * mode_moves
        score = mean_of(scores).sum(axis=1) + mode_moves @ mean_of(rise)
        score -= narrows @ ((1 + mean_of(rise * (shifts - mode))) / (2 * precision))

        # The columns' means in a group move the prior and not the rows. Otherwise a large group's
        # information would be the small difference of two large numbers.
        means = expected / np.maximum(expected[0], 1e-300)
        scores[:p] -= means[:, None] * rise
        information = np.empty((p + 1, p + 1))
        information[:p, :p] = inner + (means * (1 / variance - expected[0])) @ means.T
        information[p, :p] = information[:p, p] = means @ mean_of(shifts) / variance**2
        information[p, p] = (mean_of(shifts**2) - variance / 2).sum() / variance**3
        spread = ((scores - mean_of(scores)[:, None]) * np.sqrt(posterior)).reshape(p + 1, -1)
        return Sums(-2 * float(log_likelihood), score, information - spread @ spread.T)
