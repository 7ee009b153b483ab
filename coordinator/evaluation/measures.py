"""How well a logistic model discriminates and is calibrated on the sites' rows."""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.limits import MAX_SHARED_PREDICTIONS
from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import run_sums
from fedlogit.common.stats.performance import chi_squared_tail, delong_interval, pearson
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import (
    CalibrationGroup,
    Evaluation,
    HosmerLemeshow,
    RocPoint,
    StudyResult,
)
from fedlogit.coordinator.evaluation.calibration import calibration
from fedlogit.coordinator.evaluation.grouped import Grouped, by_masked_sums
from fedlogit.coordinator.evaluation.shared_predictions import by_shared_predictions
from fedlogit.coordinator.routine import Context, Routine, both

# Beyond this error bound, the AUC gets a warning and a wider interval.
_ROUGH_AUC = 0.01

SHARED_COUNTS = (
    "Masked sums for evaluation: how many patients fall in each narrow range of predicted risk, "
    "without their outcomes."
)
SHARED_PREDICTIONS = (
    "Every patient's predicted risk, without the outcome, sent to each other site and encrypted "
    "so that the coordinator cannot read it."
)
SHARED_OUTCOMES = (
    "Masked sums for evaluation: the events in groups of at least {} patients, and totals over all "
    "patients for the AUC, the Brier score and calibration."
)


def evaluate(
    context: Context, profile: Profile, result: StudyResult, coefficients: Floats | None = None
) -> Routine[StudyResult]:
    """Adds the evaluation, or a warning for each part of it that is undefined.

    `coefficients` are for the study's design. By default they are the result's, by name.
    """
    context.stage, min_group = "evaluating", context.rules.min_group
    if result.method != "validation":
        context.provisional = result
    if profile.rows < 2 * min_group:
        warning = f"The model was not evaluated: that takes two groups of {min_group} rows."
        return result.model_copy(update={"warnings": [*result.warnings, warning]})
    if coefficients is None:
        position = {name: j for j, name in enumerate(context.design.names)}
        coefficients = np.zeros(len(position))
        for row in result.coefficients:
            coefficients[position[row.term]] = row.estimate

    sharing, warnings = context.study.share_predictions, []
    if sharing and profile.rows * len(context.sites) > MAX_SHARED_PREDICTIONS:
        sharing = False
        warnings.append(
            f"Predictions were not shared, as rows times sites exceed {MAX_SHARED_PREDICTIONS:,}. "
            "The model was evaluated by masked sums instead."
        )
    method = by_shared_predictions if sharing else by_masked_sums
    grouping = method(context, profile, coefficients)
    grouped, line = yield from both(grouping, calibration(profile, coefficients))
    test = _hosmer_lemeshow(grouped, fitted=result.method != "validation" or context.in_sample)
    detail = _evaluation(grouped, *line, sharing)
    shared = [SHARED_PREDICTIONS if sharing else SHARED_COUNTS, SHARED_OUTCOMES.format(min_group)]
    return result.model_copy(
        update={
            "auc": grouped.outcomes.auc,
            "hosmer_lemeshow": test,
            "evaluation": detail,
            "warnings": [*result.warnings, *warnings, *_gaps(test, detail, min_group)],
            "shared": [*result.shared, *shared],
        }
    )


def _hosmer_lemeshow(grouped: Grouped, *, fitted: bool) -> HosmerLemeshow | None:
    outcomes, deciles = grouped.outcomes, grouped.deciles
    df = len(deciles) - 2 * fitted
    if df < 1:
        return None
    statistic = pearson(run_sums(outcomes.events, deciles), outcomes.expected_events)
    statistic += pearson(run_sums(outcomes.others, deciles), outcomes.expected_others)
    return HosmerLemeshow(statistic=statistic, df=df, p_value=chi_squared_tail(statistic, df))


def _evaluation(
    grouped: Grouped, intercept: float | None, slope: float | None, sharing: bool
) -> Evaluation:
    outcomes = grouped.outcomes
    events, others = (
        run_sums(counts, grouped.points) for counts in (outcomes.events, outcomes.others)
    )
    low, high = delong_interval(outcomes.auc, events, others)
    if (bound := grouped.auc_error_bound) > _ROUGH_AUC:
        low, high = max(low - bound, 0.0), min(high + bound, 1.0)
    rates = (np.append(0, np.cumsum(counts[::-1])) / counts.sum() for counts in (others, events))
    sizes = run_sums(outcomes.events + outcomes.others, grouped.deciles)
    observed = run_sums(outcomes.events, grouped.deciles)
    return Evaluation(
        auc_error_bound=grouped.auc_error_bound,
        auc_conf_low=low,
        auc_conf_high=high,
        brier=outcomes.squared_error / sizes.sum(),
        scaled_brier=outcomes.squared_error * sizes.sum() / (events.sum() * others.sum()),
        calibration_intercept=intercept,
        calibration_slope=slope,
        roc=[
            RocPoint(false_positive_rate=x, true_positive_rate=y)
            for x, y in zip(*rates, strict=True)
        ],
        calibration=[
            CalibrationGroup(n=round(n), predicted=expected / n, observed=seen / n)
            for n, expected, seen in zip(sizes, outcomes.expected_events, observed, strict=True)
        ],
        shared_predictions=sharing,
    )


def _gaps(test: HosmerLemeshow | None, detail: Evaluation, min_group: int) -> Iterator[str]:
    if detail.auc_error_bound > _ROUGH_AUC:
        yield (
            f"The AUC may be off by up to {detail.auc_error_bound:.2g}, as it comes from groups of "
            f"at least {min_group} rows (the policy's min_group). Its interval allows for that."
        )
    if test is None:
        yield (
            "There is no Hosmer-Lemeshow test: it needs 3 groups of distinct risk with at least "
            f"{min_group} rows each, and the predictions give {len(detail.calibration)}."
        )
    if detail.calibration_intercept is None:
        yield "There is no calibration intercept: the predicted risks are too close to 0 or 1."
    if detail.calibration_slope is None:
        yield (
            "There is no calibration slope: the predictions are all the same, or separate the "
            "outcome, or are too close to 0 or 1."
        )
