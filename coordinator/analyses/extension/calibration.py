"""How well the external model fits the sites' real rows. The extended model inherits its bias."""

import math
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError, InputError
from fedlogit.common.extension.options import job, residual_sd
from fedlogit.common.queries.extension import (
    ExternalCalibration,
)
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.profile import Profile
from fedlogit.coordinator.analyses.fitting.newton import Fit, maximise
from fedlogit.coordinator.engine.routine import Context, Routine, both

# A departure is clear when it passes both this many standard errors and this size: in log odds,
# in residual SDs, or as a share of the slope or of the residual SD.
_CLEAR = 3.0
_MATERIAL = 0.1
# Still low enough for separation to show.
_TOLERANCE = 1e-6
_ADVICE = (
    "The extended model takes on that bias, and its standard errors do not allow for it. Check "
    "the units and coding of each variable, or prefer the direct fit."
)


@dataclass(frozen=True)
class Calibration:
    #: With the slope held at 1.
    intercept: float | None
    slope: float | None
    warnings: list[str]


def calibration(context: Context, profile: Profile) -> Routine[Calibration]:
    study, n = context.study, profile.rows
    gaussian = context.design.family.linear
    centre, unit = (float(profile.mean[-1]), float(profile.sd[-1])) if gaussian else (0.0, 1.0)
    basis = Basis(centre=np.array([0, centre]), scale=np.array([1, unit]), outcome_scale=unit)
    level, line = yield from both(_fit(context, basis.select([0])), _fit(context, basis))
    if level is None:
        return Calibration(None, None, [f"The external model fits these rows badly. {_ADVICE}"])

    spread = math.sqrt(level.deviance / max(n - 1, 1)) if gaussian else 1.0
    intercept, faults = float(level.beta[0]), []
    if _clear(intercept, level.covariance[0, 0] * spread**2, spread):
        faults.append(f"its calibration intercept is {intercept * unit:.3g}, not 0")
    slope = None if line is None else 1 + float(line.beta[1])
    if line and _clear(float(line.beta[1]), line.covariance[1, 1] * spread**2):
        faults.append(f"its calibration slope is {slope:.2f}, not 1")
    stated = residual_sd(study) if gaussian and job(study).estimator == "synthetic" else None
    if stated and _clear(spread * unit / stated - 1, 1 / (2 * n)):
        faults.append(f"its residual SD is {spread * unit:.3g}, not {stated:.3g}")
    warning = f"The external model is miscalibrated on these rows: {'; '.join(faults)}. {_ADVICE}"
    return Calibration(intercept * unit, slope, [warning] if faults else [])


def _clear(departure: float, variance: float, unit: float = 1.0) -> bool:
    return abs(departure) > max(_CLEAR * math.sqrt(variance), _MATERIAL * unit)


def _fit(context: Context, basis: Basis) -> Routine[Fit | None]:
    """None where the predictions are constant, or separate the outcome."""

    def evaluate(beta: Floats) -> Routine[Sums]:
        return context.ask(ExternalCalibration(beta=beta, basis=basis))

    family, start = context.design.family, np.zeros(len(basis.scale))
    names = ["Intercept", "slope"][: len(start)]
    try:
        rounds = maximise(family, evaluate, start, names, tolerance=_TOLERANCE, offset=True)
        return (yield from rounds)
    except (FitError, InputError):
        return None
