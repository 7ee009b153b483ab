"""How well a given Cox model predicts for the sites' patients (Royston and Altman 2013)."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError, InputError
from fedlogit.common.queries.cox import SlopeLikelihood, ValidationSums
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.hazards import ObservedAndExpected
from fedlogit.common.studies.results import Coefficient, Evaluation
from fedlogit.coordinator.analyses.fitting.newton import fit_newton
from fedlogit.coordinator.analyses.results import Remarks, coefficient
from fedlogit.coordinator.engine.routine import Context, Routine, both

_SHARED = (
    "For the validation: masked sums of the concordant and comparable pairs, of the gradient and "
    "information of the calibration slope, and of the observed and expected events by each time."
)
_NO_SLOPE = "The calibration slope has no finite estimate, as when the predictions hardly vary."


def measured(context: Context, coefficients: Floats) -> Routine[Remarks]:
    """`coefficients` are for the study's design columns, on the user's scale."""
    context.announce("evaluating")
    asked = context.ask(ValidationSums(coefficients=coefficients))
    totals, slope = yield from both(asked, _slope(context, coefficients))
    (concordant, comparable), *by_time = totals.reshape(-1, 2).tolist()
    detail = Evaluation()
    if slope:
        detail = Evaluation(
            calibration_slope=slope.estimate,
            calibration_slope_conf_low=slope.conf_low,
            calibration_slope_conf_high=slope.conf_high,
        )
    keys = {
        "concordance": concordant / comparable if comparable > 0 else None,
        "observed_and_expected": (ratios := list(_ratios(context.study.times, by_time))),
    }
    if len(ratios) == 1:
        ratio = ratios[0].observed_over_expected
        detail = detail.model_copy(update={"observed_over_expected": ratio})
    return Remarks({**keys, "evaluation": detail}, [_NO_SLOPE] * (not slope), [_SHARED])


def _slope(context: Context, coefficients: Floats) -> Routine[Coefficient | None]:
    def evaluate(slope: Floats) -> Routine[Sums]:
        return context.ask(SlopeLikelihood(coefficients=coefficients, slope=float(slope[0])))

    try:
        fit = yield from fit_newton(evaluate, np.ones(1), ["the slope"], tolerance=1e-5)
    except (FitError, InputError):
        return None
    return coefficient("slope", float(fit.beta[0]), float(fit.covariance[0, 0]) ** 0.5, "cox")


def _ratios(times: tuple[float, ...], totals: list[list[float]]) -> Iterator[ObservedAndExpected]:
    """With exact Poisson intervals for the observed events."""
    from scipy.special import gammaincinv

    for time, (observed, expected) in zip(times, totals, strict=True):
        if expected > 0:
            low = gammaincinv(observed, 0.025) if observed else 0.0
            yield ObservedAndExpected(
                time=time, observed=observed, expected=expected,
                observed_over_expected=observed / expected,
                conf_low=low / expected, conf_high=gammaincinv(observed + 1, 0.975) / expected,
            )  # fmt: skip
