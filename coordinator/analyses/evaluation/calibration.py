"""The calibration intercept and slope: regressions of the outcome on the linear predictor."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.evaluation import Recalibration
from fedlogit.common.stats import newton
from fedlogit.common.stats.linalg import aliased_columns, inverse
from fedlogit.common.stats.newton import Newton, Sums
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor
from fedlogit.coordinator.analyses.fitting.newton import Evaluate
from fedlogit.coordinator.analyses.results import coefficient
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

# In standard errors. The step is still taken, which leaves an error of about its square.
_TOLERANCE = 1e-3
# A fit with no finite maximum shortens its steps by a steady 40%, where others soon do far better.
_LINEAR = 1 / 3
_MAX_ROUNDS = 15
# A longer step may overshoot, and so is left to the rounds that can take it back.
_LONGEST_AHEAD = 1.0
# Further out, a site's deviance might be too large to mask, which would end the study.
_FAR = 1e13
# Predictions that vary less than this, as a variance of the log odds, differ by rounding alone.
_NO_VARIANCE = 1e-18
# A masked sum below this comes out as zero.
_NO_EXPOSURE = 1e-38


#: Estimates and their covariance.
Line = tuple[Floats, Floats]


class Lines(NamedTuple):
    """Coefficients of the regression with the slope held at 1, and of that with a free slope."""

    shifted: Floats
    tilted: Floats


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Calibration:
    #: With the slope held at 1.
    intercept: Interval | None
    slope: Interval | None
    #: The intercept that goes with the slope.
    height: float | None
    #: A logistic model has other measures in their place.
    observed_over_expected: float | None = None
    r_squared: float | None = None
    rmse: float | None = None

    def keys(self) -> dict[str, Any]:
        """As a result has them."""
        found = {
            name: getattr(self, name) for name in ("observed_over_expected", "r_squared", "rmse")
        }
        for name, interval in ("intercept", self.intercept), ("slope", self.slope):
            names = (f"calibration_{name}{end}" for end in ("", "_conf_low", "_conf_high"))
            found.update(zip(names, interval or (None,) * 3, strict=True))
        return found


def _newton(evaluate: Evaluate, start: Floats, sums: Sums, safe: Floats) -> Routine[Line | None]:
    """From the sums at `start`, or from `safe` if that proves better. None without a maximum."""
    state, previous = Newton(start), math.inf
    for number in range(_MAX_ROUNDS):
        state = newton.step(state, sums, tolerance=0)
        best = state.best
        if best and best.sums is sums:
            if best.decrement < min(_TOLERANCE, _LINEAR * previous):
                return state.beta, best.covariance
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


def _regression(context: Context, profile: Profile, predictor: Predictor) -> tuple[Evaluate, float]:
    """Its sums at any line, and the mean prediction, on which it is centred."""
    unit = context.basis.outcome_scale if context.basis else 1.0
    centre = float(profile.mean[:-1] @ predictor.typical) / unit

    def at(line: Floats) -> Routine[Sums]:
        query = Recalibration(
            coefficients=predictor.coefficients, deal=predictor.deal, centre=centre, line=line
        )
        return context.ask(query)

    return at, centre


def calibration(
    context: Context, profile: Profile, predictor: Predictor, near: Lines | None = None
) -> Routine[Calibration]:
    family, (at, centre) = context.design.family, _regression(context, profile, predictor)
    if family.linear:
        unit = context.basis.outcome_scale if context.basis else 1.0
        return _linear((yield from at(np.array([centre, 1.0]))), profile, centre, unit)
    if family.binary:
        return (yield from _logistic(at, profile, centre, near))
    return (yield from _poisson(at, profile, centre))


def nearer_lines(
    context: Context, profile: Profile, predictor: Predictor, lines: Lines | None
) -> Routine[Lines | None]:
    """One Newton step of both logistic regressions, from the model as it is or from `lines`."""
    at, centre = _regression(context, profile, predictor)
    if lines is None:
        lines = Lines(np.array([centre]), np.array([centre, 1.0]))
        first = yield from at(lines.tilted)
        sums = _for_intercept(first), _for_slope(first)
    else:
        sums = yield from _at_lines(at, lines)
    steps = [newton.step(Newton(line), own) for line, own in zip(lines, sums, strict=True)]
    if all(each.best and np.abs(each.best.step).max() < _LONGEST_AHEAD for each in steps):
        return Lines(*(each.beta for each in steps))
    return None


def _at_lines(at: Evaluate, lines: Lines) -> Routine[tuple[Sums, Sums]]:
    shifted, tilted = yield from both(at(np.append(lines.shifted, 1.0)), at(lines.tilted))
    return _for_intercept(shifted), _for_slope(tilted)


def _reached(at: Evaluate, lines: Lines | None) -> Routine[list[Line]]:
    """Both regressions' fits if these lines prove to be within the tolerance, or else neither."""
    if lines is None:
        return []
    pairs = zip(lines, (yield from _at_lines(at, lines)), strict=True)
    steps = [newton.step(Newton(line), sums, _TOLERANCE) for line, sums in pairs]
    fits = [(s.beta, s.best.covariance) for s in steps if s.best and s.status == "converged"]
    return fits if len(fits) == len(lines) else []


def _logistic(
    at: Evaluate, profile: Profile, centre: float, near: Lines | None
) -> Routine[Calibration]:
    def shifted(height: Floats) -> Routine[Sums]:
        return _for_intercept((yield from at(np.append(height, 1.0))))

    # The model as it is, where a fit to these same rows needs no more than this one round.
    rate = float(profile.mean[-1])
    start, flat = np.array([centre, 1.0]), np.array([math.log(rate / (1 - rate)), 0.0])
    first, reached = yield from both(at(start), _reached(at, near))
    intercept = _newton(shifted, start[:1], _for_intercept(first), flat[:1])
    # Separation: one row on the wrong side of zero would add this much to the deviance.
    if first.deviance < 2 * math.log(2):
        height, line = (yield from intercept), None
    elif reached:
        height, line = reached
    else:
        height, line = yield from both(intercept, _slope(at, start, first, flat))
    shift = None if height is None else _interval(height[0][0] - centre, height[1][0, 0])
    return Calibration(shift, *_of_line(line, centre))


def _slope(at: Evaluate, start: Floats, first: Sums, flat: Floats) -> Routine[Line | None]:
    def tilted(line: Floats) -> Routine[Sums]:
        return _for_slope((yield from at(line)))

    return _newton(tilted, start, _for_slope(first), flat)


def _poisson(at: Evaluate, profile: Profile, centre: float) -> Routine[Calibration]:
    """With the slope held, the best intercept makes the expected count equal the observed one."""
    start, observed = np.array([centre, 1.0]), float(profile.mean[-1]) * profile.weight
    first, flat = yield from together([at(start), at(np.zeros(2))])
    expected, exposure = float(first.information[0, 0]), float(flat.information[0, 0])
    rate = math.log(observed / max(exposure, _NO_EXPOSURE))
    null = flat.deviance - 2 * (observed * rate - observed + exposure)
    line = yield from _slope(at, start, first, np.array([rate, 0.0]))
    ratio = observed / expected if expected > 0 else None
    return Calibration(
        None if ratio is None else _interval(math.log(ratio), 1 / observed),
        *_of_line(line, centre),
        observed_over_expected=ratio,
        r_squared=1 - first.deviance / null if null > 0 else None,
    )


def _linear(sums: Sums, profile: Profile, centre: float, unit: float) -> Calibration:
    """Least squares needs only the sums at the model as it is."""
    n, error = profile.weight, float(sums.score[0]) / profile.weight
    variance = max(sums.deviance - n * error**2, 0) / max(n - 1, 1)
    shift, slope, height = _interval(error * unit, variance * unit**2 / n, n - 1), None, None
    if n > 2 and (information := _for_slope(sums).information).any():
        covariance = inverse(information)
        step = covariance @ sums.score
        variance = max(sums.deviance - float(step @ sums.score), 0) / (n - 2)
        slope = _interval(1 + step[1], variance * covariance[1, 1], n - 2)
        height = float(step[0] - step[1] * centre) * unit
    rmse, mean, sd = math.sqrt(sums.deviance / n) * unit, profile.mean[-1], profile.sd[-1]
    expected = mean - error * unit
    return Calibration(
        shift, slope, height,
        observed_over_expected=float(mean / expected) if min(mean, expected) > 0 else None,
        r_squared=float(1 - (rmse / sd) ** 2) if sd else None,
        rmse=rmse,
    )  # fmt: skip


def _of_line(line: Line | None, centre: float) -> tuple[Interval | None, float | None]:
    if line is None:
        return None, None
    (height, slope), covariance = line
    return _interval(slope, covariance[1, 1]), float(height - slope * centre)


def _interval(estimate: float, variance: float, df: float | None = None) -> Interval:
    row = coefficient("", float(estimate), math.sqrt(variance), "gaussian", df and max(df, 1))
    margin = 0.0 if row.conf_high is None else row.conf_high - row.estimate
    return Interval(row.estimate, row.estimate - margin, row.estimate + margin)
