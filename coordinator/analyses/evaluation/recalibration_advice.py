"""What a validation has to say of a model that fails, and the model recalibrated."""

from collections.abc import Iterator

from fedlogit.common.formulas.design import INTERCEPT
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.results import Recalibrated, StudyResult, TypedEstimate
from fedlogit.coordinator.analyses.evaluation.calibration import Calibration, Interval

# With many rows any departure is significant, so it must also be this large: on the scale of the
# link, or for a linear model's intercept in root mean squared errors.
_MATTERS = 0.1


def failures(result: StudyResult, line: Calibration) -> Iterator[str]:
    detail, what = result.evaluation, get_family(result.family).predictions
    assert detail
    signal, name, chance = line.slope, "calibration slope", 0.0
    if not (result.auc is None or detail.auc_conf_low is None or detail.auc_conf_high is None):
        signal = Interval(result.auc, detail.auc_conf_low, detail.auc_conf_high)
        name, chance = "AUC", 0.5
    if signal and signal.high < chance:
        yield (
            f"The model does worse than chance here: its {name} is {_shown(signal)}. Check that "
            "the outcome and the predictors are coded as the model expects."
        )
    elif signal and signal.low <= chance:
        yield f"The model does no better than chance here: its {name} is {_shown(signal)}."

    faults = []
    if (shift := line.intercept) and _departs(shift, 0, _MATTERS * (line.rmse or 1)):
        side = "low" if shift.estimate > 0 else "high"
        faults.append(f"too {side} overall, with a calibration intercept of {_shown(shift)}")
    if (slope := line.slope) and _departs(slope, 1, _MATTERS):
        side = "extreme" if slope.estimate < 1 else "alike"
        faults.append(f"too {side}, with a calibration slope of {_shown(slope)}")
    if faults:
        offer = " `--save-recalibrated FILE` writes it corrected for these rows."
        yield (
            f"The model is miscalibrated here: its {what} are {'; and '.join(faults)}."
            + offer * bool(result.recalibrated and signal and signal.low > chance)
        )


def _departs(interval: Interval, ideal: float, least: float) -> bool:
    return not interval.low <= ideal <= interval.high and abs(interval.estimate - ideal) > least


def _shown(interval: Interval) -> str:
    return "{:z.3g} (95% CI {:z.3g} to {:z.3g})".format(*interval)


def recalibrated(result: StudyResult, line: Calibration, *, offset: bool) -> Recalibrated | None:
    """Where the slope would apply to an `offset`, which has no coefficient, it is held at 1."""
    if all(row.term != INTERCEPT for row in result.coefficients):
        return None
    if line.slope and line.height is not None and not offset:
        height, slope = line.height, line.slope.estimate
    elif line.intercept:
        height, slope = line.intercept.estimate, 1.0
    else:
        return None
    return Recalibrated(
        note=f"Recalibrated on {result.n} rows: {height:.6g} + {slope:.6g} * linear predictor.",
        formula=result.formula,
        family=result.family,
        variables={k: v for k, v in result.variables.items() if k != result.weights},
        coefficients=[
            TypedEstimate(
                term=row.term, estimate=slope * row.estimate + height * (row.term == INTERCEPT)
            )
            for row in result.coefficients
        ],
    )
