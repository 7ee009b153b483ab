"""What is said of how well a model predicts."""

import math

from fedlogit.common.models.base import get_family
from fedlogit.common.studies.results import Evaluation, Measures, StudyResult
from fedlogit.report import inference, thresholds
from fedlogit.report.numbers import fixed, number, p_value

#: How the warnings of a model that fails its validation begin.
_FAILURES = ("The model does worse", "The model does no better", "The model is miscalibrated")
Lines = list[tuple[str, str]]


def performance(found: StudyResult) -> Lines:
    """On the rows of a fit, the calibration's intervals would say nothing, and are left out."""
    detail = found.evaluation or Evaluation()
    lines = [("AUC", _auc(found.auc, detail))]
    if test := found.hosmer_lemeshow:
        p = p_value(test.p_value)
        p = f"< {p[1:]}" if p.startswith("<") else f"= {p}"
        lines.append(("Hosmer-Lemeshow", f"{fixed(test.statistic, 3)} on {test.df} df, p {p}"))
    lines += _measures(found, detail, tested=inference.is_validation(found))
    if at := detail.at_threshold:
        shown = ", ".join(
            f"{measure.replace('_', ' ')} {thresholds.shown(detail, at, measure)}"
            for measure in thresholds.Bounds._fields
        )
        if not at.exact:
            shown = f"by whole deciles, with bounds on the exact figures: {shown}"
        lines.append((f"At a risk of {at.threshold:g}", shown))
    return [line for line in lines if line[1]]


def verdict(found: StudyResult) -> str:
    """A validation's own warnings decide. Version 0.1.0 had neither them nor these intervals."""
    if failures := [text for text in found.warnings if text.startswith(_FAILURES)]:
        return " ".join(text.partition(" here")[0] + " here." for text in failures)
    detail = found.evaluation or Evaluation()
    if None in (detail.calibration_slope_conf_low, detail.calibration_intercept_conf_low):
        return ""
    return (
        "The model does better than chance here, and no clear miscalibration was found. "
        "The intervals say how much could have been missed."
    )


def cross_validation(found: StudyResult) -> Lines:
    if not (held_out := found.cross_validation):
        return []
    folds = "one site left out at a time" if held_out.folds == "sites" else "cut within every site"
    folds += "; the selection was not repeated" * (held_out.selection_repeated is False)
    lines = [
        ("Cross-validation", f"{held_out.fold_count} folds, {folds}"),
        ("AUC", _auc(held_out.auc, held_out)),
        *_measures(found, held_out, tested=True),
    ]
    return [line for line in lines if line[1]]


def _auc(auc: float | None, detail: Measures) -> str:
    if auc is None or detail.auc_conf_low is None:
        return fixed(auc, 3)
    notes = f"95% CI {detail.auc_conf_low:.3f} to {detail.auc_conf_high:.3f}"
    if detail.auc_error_bound:
        # Rounded up, as it is a bound.
        bound = math.ceil(detail.auc_error_bound * 1e4) / 1e4
        notes += f"; within {bound:.4f} of the pooled value"
    return f"{auc:.3f} ({notes})"


def _measures(found: StudyResult, detail: Measures, *, tested: bool) -> Lines:
    def interval(key: str) -> str:
        value, low, high = (getattr(detail, key + end) for end in ("", "_conf_low", "_conf_high"))
        if not tested or low is None:
            return fixed(value, 3)
        return f"{fixed(value, 3)} (95% CI {fixed(low, 3)} to {fixed(high, 3)})"

    scaled = None if detail.scaled_brier is None else 1 - detail.scaled_brier
    explained = "R-squared" if get_family(found.family).linear else "Deviance explained"
    return [
        (
            "Brier score",
            f"{number(detail.brier)} (scaled {scaled:z.3f})" if scaled is not None else "",
        ),
        ("Root mean squared error", number(detail.rmse)),
        (explained, fixed(detail.r_squared, 3)),
        ("Observed / expected", fixed(detail.observed_over_expected, 3) if tested else ""),
        ("Calibration intercept", interval("calibration_intercept")),
        ("Calibration slope", interval("calibration_slope")),
    ]
