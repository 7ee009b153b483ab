"""A site's sums when it has an intercept of its own, which never leaves it."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Family
from fedlogit.common.models.glm import as_glm
from fedlogit.common.stats import newton
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.worker.sums.blocks import centred_blocks, over_spans
from fedlogit.worker.sums.likelihood import likelihood_sums, linear_predictor, row_terms
from fedlogit.worker.sums.rows import Rows
from fedlogit.worker.sums.squares import double_squares

_NODES = 25
_SMALL_SITE = 1000
# Under separation, 25 steps do not come this close.
_OWN_TOLERANCE = 1e-7
# Below this product of the variance and the site's information, quadrature is lost to rounding,
# and the first order in the variance is exact enough.
_NEGLIGIBLE = 1e-6


def has_intercept(rows: Rows, family: Family) -> bool:
    """False where it is infinite, as with no event. Such a site says nothing about the slopes."""
    return rows.n > 0 and not any((rows.y == end).all() for end in as_glm(family).ends)


def own_shift(
    rows: Rows, basis: Basis, eta: Floats, family: Family, precision: float = 0.0
) -> tuple[float, float]:
    """The best constant to add to `eta`, and its information. `precision` is that of its prior."""
    shift, low, high, reach = 0.0, -math.inf, math.inf, 2.0
    for _ in range(200):
        _, residual, variance = row_terms(rows, basis, family, eta + shift)
        score, information = float(residual.sum()) - precision * shift, float(variance.sum())
        step = score / max(information + precision, 1e-300)
        if abs(step) < 1e-7:
            return shift + step, information
        low, high = (shift, high) if step > 0 else (low, shift)
        if abs(step) > reach:
            step, reach = math.copysign(reach, step), 2 * reach
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return shift, information


def profiled(sums: Sums) -> Sums:
    """With the intercept at its best for the slopes: a Schur complement.

    The intercept keeps its place and its own information, with no score and no cross terms.
    """
    own, score = sums.information[0, 0], sums.score[0]
    if not own > 0:
        return Sums(sums.deviance, np.zeros_like(sums.score), np.zeros_like(sums.information))
    mean = sums.information[0] / own
    information = sums.information - own * np.outer(mean, mean)
    information[0], information[:, 0] = 0, 0
    information[0, 0] = own
    return Sums(sums.deviance - score**2 / own, sums.score - score * mean, information)


@dataclass(frozen=True)
class Evaluated:
    """Sums at some coefficients, from which the site's intercept at nearby slopes follows."""

    beta: Floats
    sums: Sums

    def intercept(self, slopes: Floats) -> float:
        row = self.sums.information[0]
        step = (self.sums.score[0] - row[1:] @ (slopes - self.beta[1:])) / max(row[0], 1e-300)
        return float(self.beta[0] + np.clip(step, -2, 2))


def unpenalised(start: Evaluated, rows: Rows, basis: Basis, family: Family) -> Evaluated:
    """A small site's own maximum if it has one, or else `start`.

    The penalty of a warm start holds a skewed marker far back, which would cost many rounds.
    """
    if rows.n > _SMALL_SITE or not has_intercept(rows, family):
        return start
    state, sums = Newton(start.beta), start.sums
    for _ in range(25):
        state = newton.step(state, sums, _OWN_TOLERANCE)
        if state.status != "running":
            break
        sums = likelihood_sums(rows, basis, state.beta, family)
    best = state.best
    return Evaluated(best.beta, best.sums) if best and state.status == "converged" else start


def fixed_sums(
    rows: Rows, basis: Basis, beta: Floats, family: Family, last: Evaluated | None
) -> tuple[Evaluated | None, Floats]:
    """The sums at the site's own intercept, if it has one, and those for the pooled `beta[0]`.

    The latter are the deviance, the intercept's score, and its row of the information. With the
    `last` round to start from, one pass over the rows is nearly always enough.
    """
    slopes, own = beta[1:], has_intercept(rows, family)
    start = np.append(last.intercept(slopes) if last and own else beta[0], slopes)
    eta, pooled = np.empty(rows.n), {}

    def beside(at: slice, z: Floats, values: Floats) -> None:
        eta[at] = values
        terms = row_terms(rows, basis, family, values + (beta[0] - start[0]), at)
        pooled[at.start] = np.append([terms[0].sum(), terms[1].sum()], z @ terms[2] / basis.scale)

    squares = double_squares if own else None
    sums = likelihood_sums(rows, basis, start, family, squares=squares, beside=beside)
    total = sum((pooled[at] for at in sorted(pooled)), np.zeros(len(beta) + 2))
    if not own:
        return None, total
    # An error well below the slopes' last move dies away with it.
    moved = float(np.abs(slopes - last.beta[1:]).max(initial=0)) if last else 0.0
    if abs(sums.score[0]) >= (min(0.05 * moved, 1e-2) + 1e-9) * sums.information[0, 0]:
        start[0] += own_shift(rows, basis, eta, family)[0]
        sums = likelihood_sums(rows, basis, start, family)
    return Evaluated(start, sums), total


@cache
def _hermite() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite.hermgauss(_NODES)
    return nodes, np.log(weights) + nodes**2


def marginal_sums(
    rows: Rows, basis: Basis, beta: Floats, variance: float, family: Family
) -> tuple[Sums, float]:
    """Sums for `beta` and then the variance, with a normal intercept integrated out.

    Also the precision of the site's intercept as an estimate of the mean of all. The integral is
    by adaptive Gauss-Hermite quadrature, and the information by Louis's (1982) identity.
    """
    p, eta = len(beta), linear_predictor(rows, basis, beta)
    mode, own = own_shift(rows, basis, eta, family, 1 / variance) if variance else (0.0, 0.0)
    if own * variance < _NEGLIGIBLE and abs(mode) < _NEGLIGIBLE**0.5:
        return _near_zero(likelihood_sums(rows, basis, beta, family), variance)

    nodes, log_weights = _hermite()
    width = math.sqrt(2 / (own + 1 / variance))
    shifts = mode + width * nodes
    deviances, scores = np.zeros(_NODES), np.zeros((p, _NODES))

    def at_nodes(span: slice) -> tuple[Floats, Floats]:
        deviance, score = np.zeros(_NODES), np.zeros((p, _NODES))
        for at, z in centred_blocks(rows.x, basis.centre, span):
            terms = row_terms(rows, basis, family, eta[at] + shifts[:, None], at)
            deviance += terms[0].sum(axis=1)
            score += z @ terms[1].T
        return deviance, score / basis.scale[:, None]

    for deviance, score in over_spans(rows.x, at_nodes):
        deviances, scores = deviances + deviance, scores + score
    logs = log_weights - (deviances + shifts**2 / variance) / 2
    posterior = np.exp(logs - logs.max())
    log_likelihood = logs.max() + math.log(
        posterior.sum() * width / (2 * math.pi * variance) ** 0.5
    )
    posterior /= posterior.sum()

    def expected(span: slice) -> Floats:
        total = np.zeros((p, p))
        for at, z in centred_blocks(rows.x, basis.centre, span):
            z *= np.sqrt(
                posterior @ row_terms(rows, basis, family, eta[at] + shifts[:, None], at)[2]
            )
            total += z @ z.T
        return total

    inner = np.sum(over_spans(rows.x, expected), axis=0) / np.outer(basis.scale, basis.scale)
    # The columns' means at this site move the prior and not the rows. Otherwise a large site's
    # information would be the small difference of two large numbers.
    mean = inner[0] / inner[0, 0]
    scores = scores + np.outer(mean, shifts / variance - scores[0])
    scores = np.vstack([scores, (shifts**2 - variance) / (2 * variance**2)])
    information = np.empty((p + 1, p + 1))
    information[:p, :p] = inner + (1 / variance - inner[0, 0]) * np.outer(mean, mean)
    information[p, :p] = information[:p, p] = mean * (posterior @ shifts) / variance**2
    information[p, p] = (posterior @ shifts**2 - variance / 2) / variance**3
    score = scores @ posterior
    spread = (scores - score[:, None]) * np.sqrt(posterior)
    sums = Sums(-2 * log_likelihood, score, information - spread @ spread.T)
    return sums, own / (1 + variance * own)


def _near_zero(plain: Sums, variance: float) -> tuple[Sums, float]:
    own = plain.information[0, 0]
    slope = (plain.score[0] ** 2 - own) / 2
    information = np.pad(plain.information, (0, 1))
    information[-1, -1] = own**2 / 2
    return Sums(
        plain.deviance - 2 * variance * slope, np.append(plain.score, slope), information
    ), own
