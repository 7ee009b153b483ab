"""Newton rounds over any sums that the sites can give."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.models.base import Family
from fedlogit.common.queries.fitting import (
    WarmStart,
)
from fedlogit.common.stats import newton
from fedlogit.common.stats.linalg import inverse, solve
from fedlogit.common.stats.newton import NEWTON, Newton, Point, Solver, Sums
from fedlogit.coordinator.analyses.diagnosis import (
    FIRTH_MAY_HELP,
    check_conditioning,
    check_rank,
    leading_terms,
    separation,
)
from fedlogit.coordinator.analyses.results import Remarks
from fedlogit.coordinator.engine.routine import Context, Routine

_MAX_ROUNDS = 100
# At a tolerance of this or more, one round of least squares does.
_ROUGH = 1e-3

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
    #: The family's closing sums, once `fit` has asked for them.
    closing: Floats = field(default_factory=lambda: np.empty(0))
    #: Each parameter's own degrees of freedom on the user's scale, where they differ.
    dfs: Floats | None = None

    @property
    def parameters(self) -> int:
        return len(self.beta) + self.nuisance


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


def warm_start(context: Context, names: Sequence[str]) -> Routine[Floats]:
    """The sites' own fits, weighted by their precision."""
    sums = yield from context.ask(WarmStart())
    check_rank(names, sums.information)
    return solve(sums.information, sums.score)


def maximise(
    family: Family,
    evaluate: Evaluate,
    start: Floats,
    names: Sequence[str],
    *,
    tolerance: float = newton.TOLERANCE,
    offset: bool = False,
    fallback: tuple[Floats, float] | None = None,
    chebyshev: bool = False,
    solver: Solver = NEWTON,
) -> Routine[Fit]:
    """The maximum of a family's likelihood, from any source of its sums."""
    if family.linear and solver is NEWTON:
        return _least_squares(evaluate, start, names, refine=tolerance < _ROUGH)

    def mended(beta: Floats) -> Routine[Sums]:
        return family.for_step((yield from evaluate(beta)), beta)

    floor = family.separated_below if solver.needs_full_rank and not offset else -math.inf
    return fit_newton(
        mended, start, names,
        tolerance=tolerance, floor=floor, fallback=fallback, chebyshev=chebyshev, solver=solver,
    )  # fmt: skip


def fit_newton(
    evaluate: Evaluate,
    start: Floats,
    names: Sequence[str],
    *,
    tolerance: float = newton.TOLERANCE,
    floor: float = -math.inf,
    fallback: tuple[Floats, float] | None = None,
    chebyshev: bool = False,
    solver: Solver = NEWTON,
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
            if solver.needs_full_rank:
                check_rank(names, sums.information)
        if sums.deviance < floor:
            raise separation(leading_terms(names, state.beta, 0.25))
        before, state = (
            state.best,
            newton.step(state, sums, tolerance, chebyshev=chebyshev, solver=solver),
        )
        best = state.best
        if best is None or state.status == "stuck":
            break
        if best is not before:
            path.append((number, best))
        if state.status == "converged":
            if solver.needs_full_rank:
                check_conditioning(names, sums.information)
            return Fit(state.beta, best.covariance, sums.deviance - best.decrement**2, path)
        if state.status == "diverging":
            raise separation(leading_terms(names, best.step, 0.01))
    raise FitError(
        f"the fit did not converge in {number} rounds. Look for terms that nearly separate the "
        f"outcome or nearly repeat each other, and for extreme values{FIRTH_MAY_HELP}"
    )


def _least_squares(
    evaluate: Evaluate, start: Floats, names: Sequence[str], *, refine: bool
) -> Routine[Fit]:
    """The covariance is for a residual variance of 1.

    One step solves least squares. A second gives the sum of squares without cancellation, and
    refines the solution.
    """
    sums = yield from evaluate(start)
    check_rank(names, sums.information)
    covariance = inverse(sums.information)
    if refine:
        start = start + covariance @ sums.score
        sums = yield from evaluate(start)
        step = covariance @ sums.score
    else:
        step = solve(sums.information, sums.score)
    return Fit(start + step, covariance, max(sums.deviance - float(step @ sums.score), 0))
