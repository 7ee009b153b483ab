"""The calibration intercept and slope: logistic regressions on the linear predictor."""

import math
from collections.abc import Callable

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats import newton
from fedlogit.common.stats.linalg import aliased_columns
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.routine import Routine, ask, both, together

# In standard errors. The step is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-3
# A fit with no finite maximum shortens its steps by a steady 40%, where others soon do far better.
_LINEAR = 1 / 3
_MAX_ROUNDS = 15
# Further out, a site's deviance might be too large to mask, which would end the study.
_FAR = 1e13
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
        going = state.status == "running" and np.abs(state.beta).max() < _FAR
        if number == 0:
            tried = yield from together(map(evaluate, [safe, state.beta] if going else [safe]))
            if going and min(sums.deviance, tried[1].deviance) <= tried[0].deviance:
                sums = tried[1]
            else:
                state, sums, previous = Newton(safe), tried[0], math.inf
        elif going:
            sums = yield from evaluate(state.beta)
        else:
            break
    return None


def _for_intercept(sums: Sums) -> Sums:
    return Sums(sums.deviance, sums.score[:1], sums.information[:1, :1])


def _for_slope(sums: Sums) -> Sums:
    """Without its information where the predictions do not vary, so that no step is taken."""
    information = sums.information
    constant = aliased_columns(information) or information[1, 1] < _NO_VARIANCE * information[0, 0]
    return Sums(sums.deviance, sums.score, np.zeros((2, 2))) if constant else sums


def calibration(
    profile: Profile, coefficients: Floats
) -> Routine[tuple[float | None, float | None]]:
    """The intercept is that with the slope held at 1."""
    centre, rate = float(profile.mean[:-1] @ coefficients), float(profile.mean[-1])

    def at(line: Floats) -> Routine[Sums]:
        total = yield from ask(
            "recalibration", Sums.size(2), coefficients=coefficients, centre=centre, line=line
        )
        return Sums.from_vector(total, 2)

    def shifted(height: Floats) -> Routine[Sums]:
        return _for_intercept((yield from at(np.append(height, 1.0))))

    def tilted(line: Floats) -> Routine[Sums]:
        return _for_slope((yield from at(line)))

    # The model as it is, where a fit to these same rows needs no more than this one round.
    start, flat = np.array([centre, 1.0]), np.array([math.log(rate / (1 - rate)), 0.0])
    first = yield from at(start)
    intercept = _newton(shifted, start[:1], _for_intercept(first), flat[:1])
    # Separation: one row on the wrong side of zero would add this much to the deviance.
    if first.deviance < 2 * math.log(2):
        height, line = (yield from intercept), None
    else:
        height, line = yield from both(intercept, _newton(tilted, start, _for_slope(first), flat))
    return (
        None if height is None else float(height[0] - centre),
        None if line is None else float(line[1]),
    )
