"""What is said of a Cox model, in the terminal and in a report."""

from collections.abc import Iterator

from fedlogit.common.formulas.formula import parse
from fedlogit.common.studies.results import StudyResult, TermTest
from fedlogit.report import content
from fedlogit.report.content import Column, Table
from fedlogit.report.numbers import count, counted, fixed, p_value, span
from fedlogit.report.wording import Wording, amount


def is_cox(found: StudyResult) -> bool:
    return found.family == "cox" and bool(found.coefficients)


def hazard_tests(found: StudyResult) -> Table | None:
    if not (whole := found.proportional_hazards_global):
        return None
    tests = [*found.proportional_hazards, TermTest(term="All together", **dict(whole))]
    advice = " --periods gives one for each period." * (whole.p_value < 0.05 and not found.periods)
    return Table(
        [
            Column("", [test.term for test in tests], numeric=False),
            Column("Chi-squared", [fixed(test.statistic, 2) for test in tests]),
            Column("df", [str(test.df) for test in tests]),
            Column("p", [p_value(test.p_value) for test in tests]),
        ],
        "Tests of proportional hazards, against log time",
        f"A small p says that the hazard ratio changes with time.{advice}",
    )


def by_period(found: StudyResult) -> Table | None:
    if not found.periods:
        return None
    columns = [Column("", [row.label for row in found.coefficients], numeric=False)]
    for period in found.periods:
        start = amount(period.start)
        name = f"After {start}" if period.stop is None else f"{start} to {amount(period.stop)}"
        ratios, intervals = content.effects(found, period.coefficients)
        columns += [Column(name, ratios), Column("95% CI", intervals)]
    return Table(columns, "Hazard ratios by period of follow-up")


def validation(found: StudyResult) -> list[tuple[str, str]]:
    if not (is_cox(found) and (detail := found.evaluation)):
        return []
    lines = []
    if detail.calibration_slope is not None:
        bounds = detail.calibration_slope_conf_low, detail.calibration_slope_conf_high
        interval = span(*(fixed(each, 3) for each in bounds))
        lines.append(("Calibration slope", f"{detail.calibration_slope:.3f} (95% CI {interval})"))
    for each in found.observed_and_expected:
        interval = span(fixed(each.conf_low, 3), fixed(each.conf_high, 3))
        said = f"{count(each.observed)} events, {each.expected:,.1f} expected"
        ratio = f"{each.observed_over_expected:.3f} (95% CI {interval})"
        lines.append((f"By time {amount(each.time)}", f"{said}, ratio {ratio}"))
    return lines


def methods(found: StudyResult) -> Iterator[str]:
    if not is_cox(found):
        return
    formula, words = parse(found.formula), Wording(found.variables)
    strata = [*["site"] * formula.by_site, *(words.label(f.name) for f in formula.strata)]
    if len(formula.outcome.inner) == 3:
        yield "Each record was at risk from its start time to its stop time."
    if found.method == "validation":
        yield (
            "Discrimination was measured by Harrell's concordance within sites, and the "
            "calibration slope by a Cox model of the linear predictor, stratified by site."
        )
        if found.observed_and_expected:
            yield "Observed events were compared with the sum of the predicted cumulative hazards."
        return
    if strata:
        yield f"The baseline hazard was stratified by {' and '.join(strata)}."
    if found.baseline:
        intervals = counted(max(len(each.stops) for each in found.baseline.strata), "interval")
        yield (
            f"All sites shared the baseline hazard, which was taken as constant within each of "
            f"{intervals} of time, so the estimates approximate those of the partial likelihood."
        )
    elif formula.by_site:
        yield "Tied event times were handled by Efron's method."
    if found.imputation and found.imputation.missing:
        yield (
            "The imputations used the event indicator and the cumulative baseline hazard (White "
            "and Royston 2009)."
        )
    if found.proportional_hazards:
        yield (
            "Proportional hazards were assessed by score tests against the logarithm of time "
            "(Grambsch and Therneau 1994)."
        )
    if found.periods:
        cuts = ", ".join(amount(period.start) for period in found.periods[1:])
        yield f"The model was also fitted within periods of follow-up, cut at {cuts}."
    if found.concordance is not None:
        yield "Harrell's concordance was calculated among pairs of patients of the same site."
