"""Newton rounds over any sums that the sites can give."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.stats import newton
from fedlogit.common.stats.linalg import inverse, solve
from fedlogit.common.stats.newton import Newton, Point, Sums
from fedlogit.coordinator.analyses.diagnosis import (
    FIRTH_MAY_HELP,
    check_conditioning,
    check_rank,
    leading_terms,
    separation,
)
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Routine, ask

_MAX_ROUNDS = 100

Evaluate = Callable[[Floats], Routine[Sums]]


@dataclass(frozen=True)
class Fit:
    """On the standardised scale."""

    beta: Floats
    covariance: Floats
    deviance: float
    #: Each accepted point, with the round that evaluated it.
    path: Sequence[tuple[int, Point]] = ()
    #: Parameters that were estimated beside `beta`.
    nuisance: int = 0
    #: Takes a score to the change in `beta` that it causes, where `covariance` does not.
    bread: Floats | None = None
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def parameters(self) -> int:
        return len(self.beta) + self.nuisance


def sums_of(function: str, /, **arguments: object) -> Evaluate:
    """For a site function that takes `beta` and returns Sums as a vector."""

    def evaluate(beta: Floats) -> Routine[Sums]:
        total = yield from ask(function, Sums.size(len(beta)), beta=beta, **arguments)
        return Sums.from_vector(total, len(beta))

    return evaluate


def rough_while_far(exact: Evaluate, rough: Evaluate, rows: float) -> Evaluate:
    """Rough information steers as well as exact, but a fit must not end on it."""
    far = True

    def evaluate(beta: Floats) -> Routine[Sums]:
        nonlocal far
        sums = yield from (rough if far else exact)(beta)
        length = newton.decrement(sums)
        if far and length < newton.ROUNDING:
            sums = yield from exact(beta)
        # About the next step's length. A wrong guess costs an exchange, so the margin is wide.
        far = far and length**2 / math.sqrt(rows) > 100 * newton.TOLERANCE
        return sums

    return evaluate


def warm_start(names: Sequence[str], **arguments: object) -> Routine[Floats]:
    """The sites' own fits, weighted by their precision."""
    p = len(names)
    sums = Sums.from_vector((yield from ask("warm_start", Sums.size(p), **arguments)), p)
    check_rank(names, sums.information)
    return solve(sums.information, sums.score)


def fit_logistic(
    evaluate: Evaluate,
    start: Floats,
    names: Sequence[str],
    *,
    tolerance: float = newton.TOLERANCE,
    offset: bool = False,
    fallback: tuple[Floats, float] | None = None,
    bent: bool = False,
) -> Routine[Fit]:
    # One row on the wrong side of zero would add at least this much.
    floor = -math.inf if offset else 2 * math.log(2) - 1e-9
    return fit_newton(
        evaluate, start, names, tolerance=tolerance, floor=floor, fallback=fallback, bent=bent
    )


def fit_newton(
    evaluate: Evaluate,
    start: Floats,
    names: Sequence[str],
    *,
    tolerance: float = newton.TOLERANCE,
    floor: float = -math.inf,
    fallback: tuple[Floats, float] | None = None,
    bent: bool = False,
) -> Routine[Fit]:
    """Raises unless the fit converges. A deviance under `floor` proves separation.

    `fallback` is a safe start with its deviance, for use if `start` proves worse than that.
    """
    state, path = Newton(start), []
    for number in range(1, _MAX_ROUNDS + 1):
        sums = yield from evaluate(state.beta)
        if state.best is None:
            if fallback and sums.deviance > fallback[1] * (1 + 1e-9):
                state, fallback = Newton(fallback[0]), None
                continue
            check_rank(names, sums.information)
        if sums.deviance < floor:
            raise separation(leading_terms(names, state.beta, 0.25))
        state = newton.step(state, sums, tolerance, bent=bent)
        best = state.best
        if best is None or state.status == "stuck":
            break
        if best.sums is sums:
            path.append((number, best))
        if state.status == "converged":
            check_conditioning(names, sums.information)
            return Fit(state.beta, best.covariance, sums.deviance - best.decrement**2, path)
        if state.status == "diverging":
            raise separation(leading_terms(names, best.step, 0.01))
    raise FitError(
        f"the fit did not converge in {number} rounds. Look for terms that nearly separate the "
        f"outcome or nearly repeat each other, and for extreme values{FIRTH_MAY_HELP}"
    )


def fit_linear(evaluate: Evaluate, start: Floats, names: Sequence[str]) -> Routine[Fit]:
    """The covariance is for a residual variance of 1.

    One step solves least squares. A second gives the sum of squares without cancellation, and
    refines the solution.
    """
    first = yield from evaluate(start)
    check_rank(names, first.information)
    covariance = inverse(first.information)
    beta = start + covariance @ first.score
    second = yield from evaluate(beta)
    step = covariance @ second.score
    return Fit(beta + step, covariance, max(second.deviance - float(step @ second.score), 0))
