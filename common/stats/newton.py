"""Newton's method on a deviance, as a pure step. The caller owns the loop."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.linalg import from_triangle, to_triangle, triangle_size, whitener

#: Stop when the next step is shorter than this many standard errors.
TOLERANCE = 1e-8
# Below this decrement, steps that shrink no faster than linearly mean that the maximum is at
# infinity, or that rounding error has the last word.
_FLAT = 1e-5
ROUNDING = 1e-6
_MAX_HALVINGS = 20
# Where every risk is near 0 or 1, a step can be so long that halving would take dozens of rounds.
_LONGEST = 8.0


def rough_pays(rows: int, terms: int) -> bool:
    """Whether an information matrix is costly enough to be worth taking in single precision."""
    return terms >= 24 and rows * terms**2 >= 2**26


@dataclass(frozen=True)
class Sums:
    """The deviance, score and information at some coefficients. They add over rows."""

    deviance: float
    score: Floats
    information: Floats

    @staticmethod
    def size(p: int) -> int:
        return 1 + p + triangle_size(p)

    @classmethod
    def from_vector(cls, vector: Floats, p: int) -> Self:
        return cls(float(vector[0]), vector[1 : 1 + p], from_triangle(vector[1 + p :]))

    def to_vector(self) -> Floats:
        return np.concatenate([[self.deviance], self.score, to_triangle(self.information)])

    def penalised(self, beta: Floats, ridge: float) -> "Sums":
        """With a N(0, 1 / ridge) prior on each coefficient."""
        return Sums(
            self.deviance + ridge * float(beta @ beta),
            self.score - ridge * beta,
            self.information + ridge * np.eye(len(beta)),
        )


@dataclass(frozen=True)
class Point:
    beta: Floats
    sums: Sums
    covariance: Floats
    step: Floats
    #: The step's length in standard errors, whatever the scale of the columns.
    decrement: float


@dataclass(frozen=True)
class Newton:
    #: Where the sums are wanted next; the estimate, once converged.
    beta: Floats
    best: Point | None = None
    halvings: int = 0
    stalls: int = 0
    status: Literal["running", "converged", "diverging", "stuck"] = "running"


def _point(beta: Floats, sums: Sums) -> Point | None:
    try:
        root = whitener(sums.information)
    except np.linalg.LinAlgError:
        return None
    white = root @ sums.score
    return Point(beta, sums, root.T @ root, root.T @ white, float(np.linalg.norm(white)))


class Solver:
    """Finds the step from the sums at a point. A penalty is a subclass.

    Its Point then has the penalised deviance, which is what a step must lower.
    """

    #: Whether aliased columns and separation leave the model without an estimate.
    needs_full_rank = True

    def point(self, beta: Floats, sums: Sums) -> Point | None:
        """None where there is no step."""
        return _point(beta, sums)


NEWTON = Solver()


def decrement(sums: Sums) -> float:
    """The length of the step in standard errors, which is infinite if there is none."""
    point = _point(np.zeros_like(sums.score), sums)
    return point.decrement if point else np.inf


def _bend(before: Point, now: Point) -> Floats:
    """Chebyshev's correction to a step, as far as the last two points tell the third derivative.

    They tell it along the move between them, which is mostly the way that the next step goes too.
    """
    information, move = now.sums.information, now.beta - before.beta
    if not (length := move @ information @ move) > 0:
        return np.zeros_like(move)
    # Information fades exponentially on the way to a tail, so its logarithm is extrapolated.
    root = whitener(information)
    ratios, axes = np.linalg.eigh(root @ before.sums.information @ root.T)
    axes = np.linalg.solve(root, axes)
    change = -(axes * np.log(ratios.clip(min=1e-12))) @ axes.T
    dual = information @ move / length
    along = now.step @ dual
    across = now.step - along * move
    third = along * change @ (along * move + 2 * across) + dual * (across @ change @ across)
    bend = -now.covariance @ third / 2
    size = np.sqrt(bend @ information @ bend)
    return np.asarray(bend * now.decrement / max(size, now.decrement))


def step(
    state: Newton,
    sums: Sums,
    tolerance: float = TOLERANCE,
    *,
    chebyshev: bool = False,
    solver: Solver = NEWTON,
) -> Newton:
    """Move on, given the sums at `state.beta`. Chebyshev's correction saves one round in six."""
    best, point = state.best, solver.point(state.beta, sums)
    sums = point.sums if point else sums
    # The slack keeps rounding error in the deviance from halving a good step.
    worse = best and sums.deviance > best.sums.deviance + 1e-9 * (1 + abs(best.sums.deviance))
    if point is None or worse:
        if best is None or state.halvings == _MAX_HALVINGS:
            return replace(state, status="stuck")
        move = (state.beta - best.beta) / 2
        move *= _LONGEST / max(np.abs(move).max(), _LONGEST)
        return replace(state, beta=best.beta + move, halvings=state.halvings + 1)

    flat = _FLAT * max(1, sums.deviance / 1000) ** 0.5
    stalled = best is not None and best.decrement / 3 < point.decrement < flat
    moved = Newton(point.beta + point.step, point, stalls=state.stalls + 1 if stalled else 0)
    if point.decrement < tolerance:
        return replace(moved, status="converged")
    if moved.stalls >= 2:
        if np.abs(point.step).max() > 1e-4 * np.abs(point.beta).max():
            return replace(moved, status="diverging")
        if point.decrement < ROUNDING:
            return replace(moved, status="converged")
    if chebyshev and best and not stalled and not state.halvings:
        return replace(moved, beta=moved.beta + _bend(best, point))
    return moved
