"""How well a model discriminates and is calibrated on the sites' rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fedlogit.common.base.limits import MAX_SHARED_PREDICTIONS
from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.stats.grouping import run_sums
from fedlogit.common.stats.performance import (
    chi_squared_tail,
    delong_interval,
    pearson,
    ungrouped_interval,
)
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import (
    CalibrationGroup,
    Evaluation,
    HosmerLemeshow,
    RocPoint,
    StudyResult,
)
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.evaluation.calibration import Calibration, calibration
from fedlogit.coordinator.analyses.evaluation.first_counts import FirstCounts
from fedlogit.coordinator.analyses.evaluation.grouped import Grouped, by_masked_sums
from fedlogit.coordinator.analyses.evaluation.predictor import Predictor, coefficients_of
from fedlogit.coordinator.analyses.evaluation.shared_predictions import by_shared_predictions
from fedlogit.coordinator.analyses.evaluation.thresholds import decisions
from fedlogit.coordinator.engine.routine import Context, Routine, both

#: Beyond this error bound, the AUC gets a warning and a wider interval.
ROUGH_AUC = 0.01

SHARED_COUNTS = (
    "Masked sums for evaluation: how many patients fall in each narrow range of predicted risk, "
    "without their outcomes."
)
SHARED_PREDICTIONS = (
    "Every patient's predicted risk, without the outcome, sent to each other site and encrypted "
    "so that the coordinator cannot read it."
)
SHARED_CALIBRATION = "Masked sums over all patients for the regression on the model's predictions."
SHARED_OUTCOMES = (
    "Masked sums for evaluation: the events in groups of at least {} patients, and totals over all "
    "patients for the AUC, the Brier score and calibration."
)


def evaluate(
    context: Context, profile: Profile, result: StudyResult, first: FirstCounts | None = None
) -> Routine[StudyResult]:
    """Adds a fit's evaluation, or a warning for each part of it that is undefined."""
    context.publish(result)
    coefficients = coefficients_of(context, result)
    if first and not first.outdated_by:
        coefficients = first.predictor.coefficients
    return (yield from measure(context, profile, result, coefficients, first))[0]


def measure(
    context: Context,
    profile: Profile,
    result: StudyResult,
    coefficients: Floats,
    first: FirstCounts | None = None,
) -> Routine[tuple[StudyResult, Calibration | None]]:
    """The same for any `coefficients` of the study's design."""
    context.announce("evaluating")
    min_group = context.rules.min_group
    if profile.rows < 2 * min_group:
        warning = f"The model was not evaluated: that takes two groups of {min_group} rows."
        return result.model_copy(update={"warnings": [*result.warnings, warning]}), None
    predictor = Predictor(coefficients, secret=context.secret)
    calibrating = calibration(context, profile, predictor, first.lines if first else None)
    if not context.design.family.binary:
        line = yield from calibrating
        gaps = [] if line.slope else ["There is no calibration slope: its regression has no fit."]
        update = {
            "evaluation": Evaluation(**line.keys()),
            "warnings": [*result.warnings, *gaps],
            "shared": [*result.shared, SHARED_CALIBRATION],
        }
        return result.model_copy(update=update), line

    sharing, warnings = context.study.share_predictions, []
    if sharing and profile.rows * len(context.sites) > MAX_SHARED_PREDICTIONS:
        sharing = False
        warnings.append(
            f"Predictions were not shared, as rows times sites exceed {MAX_SHARED_PREDICTIONS:,}. "
            "The model was evaluated by masked sums instead."
        )

    if sharing:
        grouping = by_shared_predictions(context, profile, predictor)
    else:
        grouping = by_masked_sums(context, profile, predictor, first)
    grouped, line = yield from both(grouping, calibrating)
    keys, test = line.keys() | scores(context, grouped), None
    if grouped.leader is None:
        keys |= _curves(context.study, grouped)
        test = _hosmer_lemeshow(grouped, fitted=result.method != "validation" or context.in_sample)
    detail = Evaluation(**keys, shared_predictions=sharing)
    shared = [SHARED_PREDICTIONS if sharing else SHARED_COUNTS, SHARED_OUTCOMES.format(min_group)]
    update = {
        "auc": grouped.outcomes.auc,
        # Its p-value assumes a maximum likelihood fit.
        "hosmer_lemeshow": None if result.penalty else test,
        "evaluation": detail,
        "warnings": [*result.warnings, *warnings, *_gaps(grouped, test, detail, min_group)],
        "shared": [*result.shared, *shared],
    }
    return result.model_copy(update=update), line


def _hosmer_lemeshow(grouped: Grouped, *, fitted: bool) -> HosmerLemeshow | None:
    outcomes, deciles = grouped.outcomes, grouped.deciles
    df = len(deciles) - 2 * fitted
    if df < 1:
        return None
    statistic = pearson(run_sums(outcomes.events, deciles), outcomes.expected_events)
    statistic += pearson(run_sums(outcomes.others, deciles), outcomes.expected_others)
    return HosmerLemeshow(statistic=statistic, df=df, p_value=chi_squared_tail(statistic, df))


def scores(context: Context, grouped: Grouped) -> dict[str, Any]:
    """The keys of a result that need no groups."""
    outcomes, bound = grouped.outcomes, grouped.auc_error_bound
    events, others = _by_point(grouped)
    observed, n = float(events.sum()), float(events.sum() + others.sum())
    if len(events) == 1 and bound:
        low, high = ungrouped_interval(outcomes.auc, observed, n - observed)
    else:
        tied = not (context.guarded and bound)
        low, high = delong_interval(outcomes.auc, events, others, tied=tied)
    if bound > ROUGH_AUC:
        low, high = max(low - bound, 0.0), min(high + bound, 1.0)
    brier, expected = max(outcomes.squared_error, 0) / n, float(outcomes.expected_events.sum())
    scaled = brier * n * n / (observed * (n - observed))
    return {
        "auc_error_bound": bound,
        "auc_conf_low": low,
        "auc_conf_high": high,
        "brier": brier,
        "scaled_brier": scaled,
        "brier_skill": 1 - scaled,
        "observed_over_expected": observed / expected if expected else None,
    }


def _by_point(grouped: Grouped) -> tuple[Floats, Floats]:
    outcomes = grouped.outcomes
    return run_sums(outcomes.events, grouped.points), run_sums(outcomes.others, grouped.points)


def _curves(study: Study, grouped: Grouped) -> dict[str, Any]:
    outcomes, (events, others) = grouped.outcomes, _by_point(grouped)
    rates = (np.append(0, np.cumsum(counts[::-1])) / counts.sum() for counts in (others, events))
    sizes = run_sums(outcomes.events + outcomes.others, grouped.deciles)
    observed = run_sums(outcomes.events, grouped.deciles)
    curve = list(decisions(study, outcomes, grouped.deciles, grouped.below))
    return {
        "roc": [
            RocPoint(false_positive_rate=x, true_positive_rate=y)
            for x, y in zip(*rates, strict=True)
        ],
        "calibration": [
            CalibrationGroup(n=round(n), predicted=min(expected / n, 1), observed=seen / n)
            for n, expected, seen in zip(sizes, outcomes.expected_events, observed, strict=True)
        ],
        "decision_curve": curve,
        "at_threshold": next((each for each in curve if each.threshold == study.threshold), None),
    }


def _gaps(
    grouped: Grouped, test: HosmerLemeshow | None, detail: Evaluation, min_group: int
) -> Iterator[str]:
    if grouped.auc_error_bound > ROUGH_AUC:
        yield (
            f"The AUC may be off by up to {grouped.auc_error_bound:.2g}, as it comes from groups "
            f"of at least {min_group} rows (the policy's min_group). Its interval allows for that."
        )
    if grouped.merged:
        yield (
            f"{grouped.merged} of the deciles of risk were merged with the next: they differ by a "
            "few patients from rows that were summed over before."
        )
    if grouped.leader:
        yield (
            "There is no Hosmer-Lemeshow test, ROC, calibration or decision curve, or figure at a "
            f"threshold: {quoted(grouped.leader)} alone puts most patients in order of risk, so "
            "their groups would show who had the event. The AUC and Brier score carry some noise."
        )
    elif test is None:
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
