"""Firth's (1993) penalised likelihood, maximised with one evaluation of the sums for each step.

The penalty's gradient is the score of pseudo-rows: half an event and half a non-event, weighted by
each row's leverage. Leverages need the pooled information, which is known only after an exchange,
so they are those of the last accepted point, the anchor. The next exchange shows what that lag
cost, and a secant update learns to allow for it. The objective itself is always exact.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.linalg import from_triangle, solve, to_triangle, triangle_size, whitener
from fedlogit.common.stats.newton import TOLERANCE, Sums

_MAX_RETREATS = 20
# Secants are trusted for steps up to this many standard errors.
_NEAR = 1.0


@dataclass(frozen=True)
class FirthSums:
    plain: Sums
    pseudo_score: Floats
    pseudo_information: Floats
    #: The pseudo-rows' score at the anchor, where their weights are exact.
    anchor_score: Floats

    @staticmethod
    def size(p: int) -> int:
        return Sums.size(p) + 2 * p + triangle_size(p)

    @classmethod
    def from_vector(cls, vector: Floats, p: int) -> Self:
        plain, score, anchor, triangle = np.split(vector, Sums.size(p) + p * np.arange(3))
        return cls(Sums.from_vector(plain, p), score, from_triangle(triangle), anchor)

    def to_vector(self) -> Floats:
        triangle = to_triangle(self.pseudo_information)
        return np.concatenate(
            [self.plain.to_vector(), self.pseudo_score, self.anchor_score, triangle]
        )


@dataclass(frozen=True)
class Anchor:
    beta: Floats
    sums: FirthSums
    #: W with W'W the inverse of the information.
    root: Floats
    objective: float
    #: The step that led here from the anchor before.
    arrival: Floats | None

    @property
    def curvature(self) -> Floats:
        """Exact for a saturated model, and positive definite for any."""
        return self.sums.plain.information + self.sums.pseudo_information

    def length(self, step: Floats) -> float:
        return math.sqrt(max(float(step @ self.curvature @ step), 0))

    def move(self, score: Floats, drift: Floats | None = None, room: float = math.inf) -> Floats:
        """A Newton step, at most `room` long."""
        if drift is None:
            move = solve(self.curvature, score)
        else:
            white = whitener(self.curvature)
            shares, axes = np.linalg.eigh(white @ drift @ white.T)
            axes = white.T @ axes
            # The objective need not be concave. Absolute curvatures keep the step uphill.
            move = axes @ (score @ axes / np.maximum(np.abs(1 - shares), 0.01))
        length = self.length(move)
        return move * (room / length) if length > room else move


@dataclass(frozen=True)
class Firth:
    #: Where the sums are wanted next; the estimate, once converged.
    beta: Floats
    anchor: Anchor | None = None
    #: How the gradient changes through the leverages, as far as the secants have shown.
    drift: Floats | None = None
    #: The lag's error as a share of the step, when it was last seen.
    lag: float = 1.0
    retreats: int = 0
    status: Literal["running", "converged", "stuck"] = "running"


def step(state: Firth, sums: FirthSums, tolerance: float = TOLERANCE) -> Firth:
    """Move on, given the sums at `state.beta` with the leverages of `state.anchor`."""
    old = state.anchor
    if old is not None and not state.retreats:
        state = _learn(state, old, sums.anchor_score - old.sums.pseudo_score)
    new = _anchor(state.beta, sums, old)
    # The slack keeps rounding error in the objective from undoing a good step.
    if new is None or (old and new.objective > old.objective + 1e-11 * (1 + abs(old.objective))):
        return _retreat(state, sums)

    score, arrival = sums.plain.score + sums.pseudo_score, new.arrival
    arrived = math.inf if arrival is None else new.length(arrival)
    drift = state.drift if arrived < _NEAR else None
    if drift is None or arrival is None:
        move = new.move(score)
    else:
        move = new.move(score + drift @ arrival, drift, _NEAR)
    done = new.length(move) < tolerance and min(state.lag, 1) * arrived < 10 * tolerance
    return Firth(new.beta + move, new, drift, state.lag, status="converged" if done else "running")


def _anchor(beta: Floats, sums: FirthSums, before: Anchor | None) -> Anchor | None:
    try:
        root = whitener(sums.plain.information)
    except np.linalg.LinAlgError:
        return None
    objective = sums.plain.deviance + 2 * float(np.log(np.abs(np.diag(root))).sum())
    return Anchor(beta, sums, root, objective, beta - before.beta if before else None)


def _learn(state: Firth, anchor: Anchor, error: Floats) -> Firth:
    """A symmetric rank-one update, from the error that the lag left in the anchor's gradient."""
    move = anchor.arrival
    if move is None or not (length := anchor.length(move)):
        return state
    lag = float(np.linalg.norm(anchor.root @ error)) / length
    drift = np.zeros((len(move), len(move))) if state.drift is None else state.drift
    rest = error - drift @ move
    if length < _NEAR and abs(rest @ move) > 1e-3 * length * np.linalg.norm(anchor.root @ rest):
        drift = drift + np.outer(rest, rest) / (rest @ move)
    return replace(state, drift=drift, lag=lag)


def _retreat(state: Firth, sums: FirthSums) -> Firth:
    """A shorter step from the anchor, whose exact gradient is known by now."""
    anchor = state.anchor
    if anchor is None or state.retreats == _MAX_RETREATS:
        return replace(state, status="stuck")
    room = anchor.length(state.beta - anchor.beta)
    if not state.retreats and anchor.arrival is not None:
        # The lag may have all but cancelled the step that failed, so its length is no guide.
        room = max(room, min(anchor.length(anchor.arrival), _NEAR))
    move = anchor.move(anchor.sums.plain.score + sums.anchor_score, state.drift, room / 2)
    return replace(state, beta=anchor.beta + move, retreats=state.retreats + 1)
