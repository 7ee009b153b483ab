"""What is said about a result, in words and tables that the terminal and the report share."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fedlogit.common.formulas.design import INTERCEPT
from fedlogit.common.models.base import ChiSquared, get_family
from fedlogit.common.studies.results import CalibrationPeriod, Coefficient, Evaluation, StudyResult
from fedlogit.report import age, inference, naming, thresholds
from fedlogit.report.numbers import count, counted, fixed, number, odds_ratios, p_value, span

_METHODS = {
    "glore": "GLORE",
    "explorer": "EXPLORER",
    "synthetic": "synthetic data method",
    "cspml": "CSPML",
    "cml": "CML",
    "validation": "validation of a given model",
}
SCORES = {"log_loss": "log loss", "accuracy": "accuracy"}
# Rows of a printed decision curve. The JSON has them all.
_DECISIONS = 8
#: Survives in HTML and in a spreadsheet, unlike ordinary spaces.
INDENT = "\N{NO-BREAK SPACE}" * 2


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    #: Numbers, which line up on the right.
    numeric: bool = True


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    title: str = ""
    note: str = ""

    @property
    def filled(self) -> list[Column]:
        return [column for column in self.columns if any(column.cells)]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.filled), strict=True))


def heading(found: StudyResult) -> str:
    kind = inference.regression(found)
    if inference.is_own_evaluation(found):
        return f"{kind} regression (evaluation of an EXPLORER model)"
    penalty = ", Firth" if found.firth else f", {found.penalty.kind}" if found.penalty else ""
    return f"{kind} regression ({_METHODS[found.method]}{penalty})"


def interval_name(found: StudyResult) -> str:
    return "95% credible interval" if found.method == "explorer" else "95% CI"


def hidden_count(found: StudyResult, value: int | None) -> str:
    if value is None:
        return f"fewer than {found.dropped.below}"
    return inference.about(found) + count(value)


def facts(found: StudyResult) -> list[tuple[str, str]]:
    """What was modelled, on whom."""
    lines = [("Formula", " ".join(found.formula.split()))]
    total = found.total_weight or found.n
    if found.event is not None:
        event = naming.event(found)
        if found.events is not None and total:
            events = inference.about(found) + count(found.events)
            event += f", in {events} of {count(total)} ({found.events / total:.1%})"
        lines.append(("Event", event))
    if levels := naming.outcome_levels(found):
        lines.append(("Outcome", levels))
    dropped = "none" if found.dropped.rows == 0 else hidden_count(found, found.dropped.rows)
    rows = f"{count(found.n)} used"
    if found.privacy:
        rows = f"about {rows}"
        dropped = dropped if found.dropped.rows else hidden_count(found, None)
    if found.at_site:  # A site is not told how many rows were dropped.
        rows += " at all sites together"
    elif found.dropped.rows != 0 or not found.include:  # the flow has the rest
        rows += f", {dropped} dropped"
    if gaps := found.dropped.by_variable:
        each = (f"{name}: {hidden_count(found, value)}" for name, value in gaps.items())
        rows += f" for missing values ({', '.join(each)})"
    lines.append(("Rows", rows))
    if found.total_weight:
        lines.append(("Weights", f"{found.weights or 'the counts'}, adding up to {count(total)}"))
    if found.sites:
        lines.append(("Sites", inference.sites(found)))
    if references := naming.references(found):
        lines.append(("Reference", ", ".join(f"{k} = {v}" for k, v in references.items())))
    if found.baseline and found.method != "validation":
        most = counted(max(len(each.stops) for each in found.baseline.strata), "interval")
        lines.append(("Baseline", f"one for all sites, on a grid of {most}, so not exact"))
    return [*lines, *inference.options(found)]


def effects(
    found: StudyResult, rows: Sequence[Coefficient], *, brief: bool = False
) -> tuple[list[str], list[str]]:
    """Ratios, or for a linear model the estimates, and their intervals."""
    triples = [(row.estimate, row.conf_low, row.conf_high) for row in rows]
    ratios = inference.ratio_name(found)
    shown = [
        odds_ratios(*t, brief=brief) if ratios else [number(v, brief=brief) for v in t]
        for t in triples
    ]
    return [value for value, _, _ in shown], [span(low, high) for _, low, high in shown]


def _of_spline(row: Coefficient) -> bool:
    return row.term.startswith("rcs(") or ":rcs(" in row.term


def coefficients(found: StudyResult, *, odds: bool = True, partial: Collection[str] = ()) -> Table:
    """`partial` names the coefficients that are only a part of an effect, and so have no ratio."""
    rows, bayesian = found.coefficients, found.method == "explorer"
    if found.method == "validation":  # its tests were another study's
        given = {"term", "estimate", "odds_ratio", "ratio", "hazard_ratio"}
        rows = [Coefficient(**row.model_dump(include=given)) for row in rows]
    rows = [*rows, *found.thresholds]
    letter = "t" if any(row.df is not None for row in rows) else "z"
    columns = [
        Column("", [row.label for row in rows], numeric=False),
        Column("Mean" if bayesian else "Estimate", [number(row.estimate) for row in rows]),
        Column("SD" if bayesian else "Std. Error", [number(row.std_error) for row in rows]),
    ]
    if not bayesian:
        columns.append(Column(f"{letter} value", [fixed(row.statistic, 2) for row in rows]))
        columns.append(Column(f"Pr(>|{letter}|)", [p_value(row.p_value) for row in rows]))
    note = ""
    if odds and (name := inference.ratio_name(found)):
        if any("[" in row.term for row in rows) and not naming.has_intercept(found):
            own = name.removesuffix(" ratio")
            note = (
                f"With no intercept, a level that is not marked T. has its own {own}, not a ratio."
            )
        elif partial:
            note = f"A part of a curve or an interaction has no {name} of its own. See below."
        elif any(map(_of_spline, rows)):
            note = (
                f"A spline's coefficients have no {name}s of their own. --report draws the curve."
            )
        # The exponential of an intercept or a threshold is an odds, not a ratio.
        plain = {INTERCEPT, *(row.term for row in found.thresholds)}
        ratios, intervals = (
            [
                cell * (row.term not in plain and row.label not in partial and not _of_spline(row))
                for row, cell in zip(rows, cells, strict=True)
            ]
            for cells in effects(found, rows)
        )
        columns.append(Column(name.capitalize(), ratios))
    else:
        intervals = [span(number(row.conf_low), number(row.conf_high)) for row in rows]
    if found.thresholds:
        note += (
            " A row such as a|b is the threshold between two levels. "
            "A positive coefficient moves patients to higher levels."
        )
    return Table([*columns, Column(interval_name(found), intervals)], note=note.strip())


def joint_tests(found: StudyResult) -> Table | None:
    """A term with one coefficient has its test in the table already."""
    tests = [test for test in found.term_tests if test.df > 1]
    tests += (
        t.model_copy(update={"term": f"{t.term}: non-linear"}) for t in found.nonlinearity_tests
    )
    if not tests or found.method == "explorer":
        return None
    return Table(
        [
            Column("Joint test (Wald)", [test.term for test in tests], numeric=False),
            Column("Chi-squared", [fixed(test.statistic, 2) for test in tests]),
            Column("df", [str(test.df) for test in tests]),
            Column("p", [p_value(test.p_value) for test in tests]),
        ]
    )


def crude(found: StudyResult) -> Table | None:
    if not (rows := [row for row in found.crude if not _of_spline(row)]):
        return None
    adjusted = {row.label: row for row in found.coefficients}
    columns = [Column("", [row.label for row in rows], numeric=False)]
    for label, own in ("Crude", rows), ("Adjusted", [adjusted[row.label] for row in rows]):
        values, intervals = effects(found, own)
        columns += [Column(label, values), Column(interval_name(found), intervals)]
        columns.append(Column("p", [p_value(row.p_value) for row in own]))
    measure = (inference.ratio_name(found) or "estimate").capitalize()
    alone = "alone with the site effects" if found.site_effects else "alone"
    alone += ", keeping the random intercept" * bool(found.group_effects)
    return Table(columns, f"{measure}s of each predictor {alone}, and in the whole model")


def family_statistics(found: StudyResult) -> Iterator[tuple[str, str]]:
    """Such as a test of the model's assumptions, or a parameter that is no coefficient."""
    for key, label in get_family(found.family).reported:
        value, error = getattr(found, key), getattr(found, f"{key}_std_error", None)
        if isinstance(value, ChiSquared):
            test = inference.chi_squared(value.statistic, value.df, value.p_value)
            yield label, f"{test} (a small p speaks against the assumption)"
        elif value is not None:
            yield label, number(value) + (f" (SE {number(error)})" if error else "")


def fit_statistics(found: StudyResult) -> list[tuple[str, str]]:
    def deviance(value: float, df: float | None) -> str:
        shown = fixed(value, 2) if value >= 10 else number(value)
        return shown if df is None else f"{shown} on {count(df)} degrees of freedom"

    # A Cox model's deviance has no degrees of freedom of its own.
    df, lines = None if found.family == "cox" else found.df_residual, []
    if found.null_deviance is not None:
        intercept = sum(row.term == INTERCEPT for row in found.coefficients) + len(found.thresholds)
        null_df = None if df is None else (found.total_weight or found.n) - intercept
        lines.append(("Null deviance", deviance(found.null_deviance, null_df)))
    if found.deviance is not None:
        lines.append(("Residual deviance", deviance(found.deviance, df)))
    if found.reml_criterion is not None:
        lines.append(("REML criterion", fixed(found.reml_criterion, 2)))
    lines += [("Residual SD", number(found.residual_sd)), ("AIC", fixed(found.aic, 2))]
    lines.append(("Nagelkerke R2", fixed(found.nagelkerke_r2, 3)))
    lines += family_statistics(found)
    if test := found.heterogeneity:
        between = inference.chi_squared(test.statistic, test.df, test.p_value)
        lines.append(("Heterogeneity", f"{between} (between sites)"))
    if posterior := found.posterior:
        unsettled = "the study's last" if inference.has_ended(found) else "still changing"
        state = "settled" if posterior.settled else unsettled
        if here := found.at_site:  # A site cannot tell what has happened since.
            state = f"as {here.site} received it at {moment(here.received)} UTC"
            lines.append(("Age of the model", age.in_words(here.age_days)))
        lines += [
            ("Posterior", f"version {posterior.version}, {state}"),
            ("Prior", posterior.prior),
        ]
        if fading := posterior.forgetting:
            worth = f"{count(round(fading.effective_n))} effective patients on {fading.as_of}"
            lines.append(("Half-life", f"{fading.half_life:g} days by {fading.date}; {worth}"))
    elif found.method != "validation":
        state = "converged" if found.converged else "NOT converged"
        lines.append(("Fit", f"{state} after {counted(found.rounds, 'round')}"))
    return [line for line in lines if line[1]]


def decision_curve(found: StudyResult) -> Table | None:
    """Only for a validation, and only as far as anyone is treated."""
    detail = found.evaluation or Evaluation()
    curve = [
        point for point in detail.decision_curve if point.sensitivity > 0 or point.specificity < 1
    ]
    if found.method != "validation" or not curve:
        return None
    curve = curve[:: -(-len(curve) // _DECISIONS)]
    rough = f"{thresholds.WHOLE_DECILES} The exact figure is certain to lie within the brackets."

    def cells(measure: str) -> list[str]:
        return [thresholds.shown(detail, point, measure) for point in curve]

    return Table(
        [
            Column("Threshold", [f"{point.threshold:g}" for point in curve]),
            Column("Net benefit", cells("net_benefit")),
            Column("Treating all", [fixed(point.treat_all, 4) for point in curve]),
            Column("Sensitivity", cells("sensitivity")),
            Column("Specificity", cells("specificity")),
        ],
        "Decision curve",
        "" if all(point.exact for point in curve) else rough,
    )


def recalibrated(found: StudyResult) -> Table | None:
    if not (better := found.recalibrated):
        return None
    return Table(
        [
            Column("", [row.term for row in better.coefficients], numeric=False),
            Column("As given", [number(row.estimate) for row in found.coefficients]),
            Column("Recalibrated", [number(row.estimate) for row in better.coefficients]),
        ],
        note=better.note,
    )


def selection(found: StudyResult) -> Table | None:
    if not (chosen := found.selection):
        return None
    steps = chosen.path
    start = f"(start: {', '.join(chosen.forced) or 'no predictors'})"
    folds = "one site left out at a time" if chosen.folds == "sites" else "cut within every site"
    better = "lower" if chosen.score == "log_loss" else "higher"
    verdicts = ["" if not s.term else "added" if s.accepted else "no gain: stopped" for s in steps]
    return Table(
        [
            Column("Step", [str(i) for i in range(len(steps))]),
            Column("Term", [step.term or start for step in steps], numeric=False),
            Column(f"Held-out {SCORES[chosen.score]}", [number(step.score) for step in steps]),
            Column("", verdicts, numeric=False),
        ],
        f"Forward selection ({chosen.fold_count} folds, {folds}; {better} is better)",
        "Standard errors and p-values do not allow for the selection, so they are too small.",
    )


def freshness(found: StudyResult) -> Table | None:
    if not (found.posterior and (sites := found.posterior.sites)):
        return None
    return Table(
        [
            Column("Site", [site.site for site in sites], numeric=False),
            Column("State", [site.state for site in sites], numeric=False),
            Column("Last contributed", [moment(site.updated) for site in sites], numeric=False),
            Column("Last seen", [moment(site.last_seen) for site in sites], numeric=False),
        ],
        "Sites (times in UTC)",
    )


def calibration_over_time(found: StudyResult, *, last: int = 0) -> Table | None:
    if not (found.posterior and (periods := found.posterior.calibration[-last:])):
        return None
    drift = found.posterior.drift_since or found.posterior.slope_drift_since
    note = f"Drift was first seen at {moment(drift)}." if drift else "No drift has been seen."
    return period_table(periods, note)


def period_table(periods: Sequence[CalibrationPeriod], note: str = "") -> Table:
    return Table(
        [
            Column("From", [moment(each.start) for each in periods], numeric=False),
            Column("To", [moment(each.end) for each in periods], numeric=False),
            Column("Patients", [count(each.n) for each in periods]),
            Column("Events", [count(each.observed) for each in periods]),
            Column("Expected", [fixed(each.expected, 1) for each in periods]),
            Column("Ratio", [fixed(each.observed_over_expected, 2) for each in periods]),
            Column("95% CI", [span(fixed(p.conf_low, 2), fixed(p.conf_high, 2)) for p in periods]),
            Column("Slope", [fixed(each.slope, 2) for each in periods]),
            Column("Its SE", [fixed(each.slope_std_error, 2) for each in periods]),
        ],
        "New patients, against the model from before they came",
        note,
    )


def moment(time: str | None) -> str:
    return time[:16].replace("T", " ") if time else "never"


def comparison(found: StudyResult) -> Table | None:
    if not (extension := found.extension):
        return None
    rows = found.coefficients
    by_term = {row.term: row for row in extension.direct}
    direct = [by_term.get(row.term) for row in rows]
    gains = [extension.gain.get(row.term) for row in rows]
    notes = [
        f"Direct: the real rows alone{' (Firth)' if extension.direct_firth else ''}. "
        "Gain: the fall in standard error."
    ]
    if extension.replicates and extension.imputations:
        notes.append(
            f"{counted(extension.replicates, 'replicate')}, "
            f"{counted(extension.imputations, 'imputation')}, seed {extension.seed}."
        )
    if extension.external_calibration_slope is not None:
        notes.append(
            "The external model's calibration on these rows: intercept "
            f"{fixed(extension.external_calibration_intercept, 2) or 'unknown'}, "
            f"slope {fixed(extension.external_calibration_slope, 2)}."
        )
    return Table(
        [
            Column("", [row.term for row in rows], numeric=False),
            Column("Direct", [number(row.estimate) if row else "" for row in direct]),
            Column("SE", [number(row.std_error) if row else "" for row in direct]),
            Column("Extended", [number(row.estimate) for row in rows]),
            Column("SE", [number(row.std_error) for row in rows]),
            Column("Gain", ["" if gain is None else f"{gain:z.0%}" for gain in gains]),
        ],
        f"Adding {', '.join(extension.markers)} to the external model: coefficients "
        f"{inference.scale(found)}",
        " ".join(notes),
    )
