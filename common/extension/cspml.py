"""The saddle point of constrained semiparametric maximum likelihood (Chatterjee et al. 2016).

The log likelihood plus the constraint's term is maximised over the coefficients, after being
minimised over the Lagrange multipliers. It is convex in those, so its value at any multipliers
bounds the profile from above, and a bad step shows without solving for them.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.linalg import inverse, solve
from fedlogit.common.stats.newton import TOLERANCE, Sums

#: Multipliers with a shorter Newton step than this are near enough to step on with.
NEAR = 0.5
_MAX_HALVINGS = 25


@dataclass(frozen=True)
class Constraint:
    """The constraint's term and its derivatives.

    With the multipliers at 0, `violation` is the sum of u, and `cross` and `spread` are the C and L
    of Chatterjee et al.
    """

    value: float
    gradient: Floats
    violation: Floats
    hessian: Floats
    cross: Floats
    spread: Floats

    @classmethod
    def from_sums(cls, sums: Sums, p: int) -> "Constraint":
        score, matrix = sums.score, sums.information
        blocks = matrix[:p, :p], matrix[:p, p:], matrix[p:, p:]
        return cls(sums.deviance, score[:p], score[p:], *blocks)


@dataclass(frozen=True)
class Saddle:
    #: Where the sums are wanted next; the solution, once converged.
    beta: Floats
    multipliers: Floats
    #: The last accepted coefficients and multipliers, and a lower bound on the profile there.
    best: tuple[Floats, Floats, float] | None = None
    #: The multipliers last accepted at this `beta`, and the value there.
    inner: tuple[Floats, float] | None = None
    halvings: int = 0
    status: Literal["running", "converged", "diverging", "stuck"] = "running"


def step(state: Saddle, likelihood: Sums, constraint: Constraint) -> Saddle:
    """`likelihood` has -2 times the log likelihood, with the score and information of that."""
    value = constraint.value - likelihood.deviance / 2
    slack = 1e-11 * (1 + abs(value))
    if state.inner and value > state.inner[1] + slack:
        return replace(state, multipliers=(state.multipliers + state.inner[0]) / 2)
    try:
        weight = inverse(constraint.spread)
    except np.linalg.LinAlgError:
        return _halved(state)
    pull = weight @ constraint.violation
    distance = max(float(constraint.violation @ pull), 0) ** 0.5
    if state.best and value < state.best[2] - slack:
        return _halved(state)
    if distance > NEAR:
        return replace(
            state, multipliers=state.multipliers - pull, inner=(state.multipliers, value)
        )
    profile, error = value - distance**2 / 2, distance**3
    if state.best and profile + error < state.best[2] - slack:
        return _halved(state)

    score = likelihood.score + constraint.gradient - constraint.cross @ pull
    information = likelihood.information + constraint.cross @ weight @ constraint.cross.T
    try:
        move = inverse(information - constraint.hessian) @ score
    except np.linalg.LinAlgError:  # the profile need not be concave far from its maximum
        move = solve(information, score)
    multipliers = state.multipliers - pull
    moved = Saddle(
        state.beta + move,
        multipliers - weight @ constraint.cross.T @ move,
        (state.beta, multipliers, profile - error),
    )
    if max(abs(float(score @ move)) ** 0.5, distance) > 10 * TOLERANCE:
        return moved
    # A long step that gains nothing means that the maximum is at infinity.
    return replace(moved, status="diverging" if np.abs(move).max() > 1e-3 else "converged")


def _halved(state: Saddle) -> Saddle:
    if state.best is None or state.halvings == _MAX_HALVINGS:
        return replace(state, status="stuck")
    beta, multipliers, _ = state.best
    halfway = (beta + state.beta) / 2
    return Saddle(halfway, multipliers, state.best, halvings=state.halvings + 1)
