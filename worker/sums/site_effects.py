"""A site's sums when it has an intercept of its own, which never leaves it."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.models.base import Family
from fedlogit.common.models.glm import as_glm
from fedlogit.common.stats import newton
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.worker.sums.groups import Groups
from fedlogit.worker.sums.likelihood import likelihood_sums, row_terms
from fedlogit.worker.sums.quadrature import modes
from fedlogit.worker.sums.rows import Rows
from fedlogit.worker.sums.squares import double_squares

_SMALL_SITE = 1000
# Under separation, 25 steps do not come this close.
_OWN_TOLERANCE = 1e-7


def has_intercept(rows: Rows, family: Family) -> bool:
    """False where it is infinite, as with no event. Such a site says nothing about the slopes."""
    return rows.n > 0 and not any((rows.y == end).all() for end in as_glm(family).ends)


def own_shift(rows: Rows, basis: Basis, eta: Floats, family: Family) -> float:
    """The best constant to add to `eta`."""
    return float(modes(rows, basis, eta, family, Groups.one(rows.n), 0.0)[0][0])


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
        start[0] += own_shift(rows, basis, eta, family)
        sums = likelihood_sums(rows, basis, start, family)
    return Evaluated(start, sums), total
