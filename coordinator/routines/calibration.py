"""The calibration intercept and slope: logistic regressions on the linear predictor."""

import math
from collections.abc import Callable

import numpy as np

from fedlogit.common.profile import Profile
from fedlogit.common.schema import Floats
from fedlogit.common.stats import newton
from fedlogit.common.stats.linalg import aliased_columns
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.coordinator.routine import Routine, ask, both

# In standard errors. The step is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-3
# A fit with no finite maximum shortens its steps by a steady 40%, where others soon do far better.
_LINEAR = 1 / 3
_MAX_ROUNDS = 15
# Predictions that vary less than this, as a variance of the log odds, differ by rounding alone.
_NO_VARIANCE = 1e-18


def _newton(
    evaluate: Callable[[Floats], Routine[Sums]], start: Floats, sums: Sums, safe: Floats
) -> Routine[Floats | None]:
    """From the sums at `start`, or from `safe` if that proves better. None without a maximum."""
    state, previous = Newton(start), math.inf
    for number in range(_MAX_ROUNDS):
        state = newton.step(state, sums, tolerance=0)
        best = state.best
        if best and best.sums is sums:
            if best.decrement < min(_TOLERANCE, _LINEAR * previous):
                return state.beta
            previous = best.decrement
        if number > 0:
            if state.status != "running":
                break
            sums = yield from evaluate(state.beta)
            continue
        stepped, other = yield from both(evaluate(state.beta), evaluate(safe))
        if best and min(sums.deviance, stepped.deviance) <= other.deviance:
            sums = stepped
        else:
            state, sums, previous = Newton(safe), other, math.inf
    return None


def calibration(
    profile: Profile, coefficients: Floats
) -> Routine[tuple[float | None, float | None]]:
    """The intercept is that with the slope held at 1."""
    centre, rate = float(profile.mean[:-1] @ coefficients), float(profile.mean[-1])
    level = math.log(rate / (1 - rate))

    def free(line: Floats) -> Routine[Sums]:
        total = yield from ask(
            "recalibration", Sums.size(2), coefficients=coefficients, centre=centre, line=line
        )
        return Sums.from_vector(total, 2)

    def held(sums: Sums) -> Sums:
        return Sums(sums.deviance, sums.score[:1], sums.information[:1, :1])

    def shifted(height: Floats) -> Routine[Sums]:
        return held((yield from free(np.append(height, 1.0))))

    # The model as it is, where a fit to these same rows needs no more than this one round.
    start, flat = np.array([centre, 1.0]), np.array([level, 0.0])
    first = yield from free(start)
    intercept = _newton(shifted, start[:1], held(first), flat[:1])
    information = first.information
    constant = aliased_columns(information) or information[1, 1] < _NO_VARIANCE * information[0, 0]
    # One row on the wrong side of zero would add this much to the deviance.
    if constant or first.deviance < 2 * math.log(2):
        height, line = (yield from intercept), None
    else:
        height, line = yield from both(intercept, _newton(free, start, first, flat))
    return (
        None if height is None else float(height[0] - centre),
        None if line is None else float(line[1]),
    )
