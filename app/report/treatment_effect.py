"""What is said of a treatment's effect, in words and tables that every format shares."""

from collections.abc import Iterator, Mapping

from fedlogit.common.formulas.formula import parse
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.effects import IMBALANCE, Arm, Effect, EffectEstimate, WeightedPoint
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import content, naming
from fedlogit.report.content import Column, Table
from fedlogit.report.numbers import count, counted, fixed, number, p_value, span
from fedlogit.report.weighted_table import weighted_table
from fedlogit.report.wording import Wording, amount

_ASSUMES = (
    "The estimate is the treatment's effect only if no confounder is left out, every kind of "
    "patient could have been in either arm, {models}."
)
_ESTIMATORS = {
    "weighting": "propensity weighting",
    "standardisation": "standardisation",
    "doubly-robust": "doubly robust estimation",
}
_POPULATIONS = {
    "ate": "the whole population (ATE)",
    "att": "the treated (ATT)",
    "overlap": "the overlap population (ATO)",
}


def effect_in(found: StudyResult) -> Effect:
    assert found.effect
    return found.effect


def treatment(found: StudyResult) -> str:
    return Wording(found.variables).label(effect_in(found).treatment)


def arm_name(found: StudyResult, arm: Arm) -> str:
    return f"{treatment(found)} = {arm.level}"


def title(found: StudyResult) -> str:
    return f"The effect of {treatment(found)} on {naming.subject(found)}"


def kind(found: StudyResult) -> str:
    effect = effect_in(found)
    return f"By {_ESTIMATORS[effect.estimator]}, in {_POPULATIONS[effect.estimand]}"


def assumption(found: StudyResult) -> str:
    effect = effect_in(found)
    right = {
        "weighting": "the propensity model is right",
        "standardisation": "the outcome model is right",
        "doubly-robust": "the propensity model or the outcome model is right",
    }[effect.estimator]
    if effect.estimand == "overlap" and effect.estimator != "weighting":
        # The propensity model defines that population.
        robust = effect.estimator == "doubly-robust"
        right = "the propensity model is right" if robust else "both models are right"
    if effect.hazard_ratio:
        return _ASSUMES.format(models=f"{right}, and censoring says nothing of a patient's risk")
    return _ASSUMES.format(models=f"and {right}")


def facts(found: StudyResult) -> list[tuple[str, str]]:
    effect = effect_in(found)
    lines = [line for line in content.facts(found) if line[0] not in ("Reference", "Errors")]
    arms = f"{arm_name(found, effect.treated)}, against {effect.control.level}"
    errors = "robust" + ", allowing for the fitted models" * (not effect.hazard_ratio)
    if found.cluster and found.clusters:
        errors += f", in {counted(found.clusters, 'cluster')} by {found.cluster}"
    lines += [("Treatment", arms), ("Errors", errors)]
    if effect.truncate:
        cut = content.hidden_count(found, effect.truncated)
        lines.append(("Truncation", f"weights above {amount(effect.truncate)} were cut: {cut}"))
    if found.imputation and found.imputation.missing:
        names = ", ".join(found.imputation.missing)
        lines.append(("Imputation", f"{names}, in {found.imputation.m} data sets"))
    if effect.hazard_ratio and not parse(found.formula).by_site:
        lines.append(("Baseline", "one for all sites, on a grid of times, so not exact"))
    return lines


def _measure(found: StudyResult) -> str:
    return "risk" if get_family(found.family).binary else "mean"


def contrasts(found: StudyResult) -> dict[str, EffectEstimate]:
    effect, of = effect_in(found), _measure(found).capitalize()
    named = {
        f"{of} difference": effect.difference,
        "Risk ratio" if of == "Risk" else "Ratio of means": effect.ratio,
        "Hazard ratio": effect.hazard_ratio,
    }
    return {name: each for name, each in named.items() if each}


def _shown(value: float | None) -> str:
    return number(value, brief=True)


def estimates(found: StudyResult) -> Table:
    effect, of = effect_in(found), _measure(found).capitalize()
    arms = {f"{of}, {arm_name(found, a)}": a.mean for a in (effect.control, effect.treated)}
    rows = [
        [name, _shown(e.estimate), span(_shown(e.conf_low), _shown(e.conf_high)), e.p_value]
        for name, e in (arms | contrasts(found)).items()
        if e
    ]
    note = ""
    if needed := effect.number_needed_to_treat:
        bounds = span(fixed(needed.conf_low, 1), fixed(needed.conf_high, 1))
        rows.append(["Number needed to treat", fixed(needed.estimate, 1), bounds, None])
        note = f"Treating that many patients gives one event {needed.events}."
        note += " It has no interval, as the difference may be zero." * (not bounds)
    names, values, intervals = ([str(row[i]) for row in rows] for i in range(3))
    tests = [p_value(p, brief=True) if isinstance(p := row[3], float) else "" for row in rows]
    columns = [Column("Measure", names, numeric=False), Column("Estimate", values)]
    columns += [Column("95% CI", intervals), Column("p", tests)]
    return Table(columns, f"The effect in {_POPULATIONS[effect.estimand]}", note)


def at_times(found: StudyResult) -> Table | None:
    effect = effect_in(found)
    arms = effect.control, effect.treated
    if not (times := sorted({point.time for arm in arms for point in arm.at})):
        return None

    def cell(point: WeightedPoint | None) -> str:
        bounds = span(fixed(point.conf_low, 3), fixed(point.conf_high, 3)) if point else ""
        return (fixed(point.survival, 3) if point else "") + f" ({bounds})" * bool(bounds)

    columns = [Column("Time", list(map(amount, times)))]
    for arm in arms:
        points = {point.time: point for point in arm.at}
        columns.append(Column(arm_name(found, arm), [cell(points.get(time)) for time in times]))
    return Table(columns, "Weighted survival (95% CI)")


def sizes(found: StudyResult) -> Table:
    arms = effect_in(found).control, effect_in(found).treated
    columns = [
        Column("Arm", [arm_name(found, arm) for arm in arms], numeric=False),
        Column("Patients", [count(arm.n) for arm in arms]),
        Column("Effective sample size", [count(arm.effective_n) for arm in arms]),
    ]
    return Table(columns, "The arms, before and after weighting")


def balance(found: StudyResult) -> Table | None:
    if not (rows := found.balance):
        return None
    note = (
        f"Treated minus control, in SDs. Up to {IMBALANCE} either way is usually called balanced."
    )
    if effect_in(found).estimator == "standardisation":
        note += " Standardisation does not rest on these weights."
    columns = [
        Column("Term", [row.term for row in rows], numeric=False),
        Column("Before", [fixed(row.before, 3) for row in rows]),
        Column("After", [fixed(row.after, 3) for row in rows]),
    ]
    return Table(columns, "Standardised differences, before and after weighting", note)


def characteristics(found: StudyResult) -> Table | None:
    effect = effect_in(found)
    return weighted_table(
        found, *(arm_name(found, arm) for arm in (effect.control, effect.treated))
    )


def overlap(found: StudyResult) -> Table:
    effect = effect_in(found)
    groups = [group for group in effect.overlap if group.control or group.treated]
    columns = [
        Column("Propensity score", [f"{g.low:.1f} to {g.high:.1f}" for g in groups], numeric=False),
        Column(arm_name(found, effect.control), [count(group.control) for group in groups]),
        Column(arm_name(found, effect.treated), [count(group.treated) for group in groups]),
    ]
    return Table(columns, "Patients by propensity score")


def tables(found: StudyResult) -> list[Table | None]:
    return [each(found) for each in (estimates, at_times, sizes, balance, overlap)]


def side_by_side(results: Mapping[str, StudyResult]) -> Table:
    """A row for each analysis, as for a plan's sensitivity analyses."""
    own = list(map(contrasts, results.values()))
    columns = [
        Column("Analysis", list(results), numeric=False),
        Column("Method", [kind(found) for found in results.values()], numeric=False),
        Column("Records", [count(found.n) for found in results.values()]),
    ]
    for name in dict.fromkeys(name for each in own for name in each):
        cells = [
            f"{_shown(e.estimate)} ({span(_shown(e.conf_low), _shown(e.conf_high))})" if e else ""
            for e in (each.get(name) for each in own)
        ]
        columns.append(Column(name, cells))
    return Table(columns, f"{title(next(iter(results.values())))}, side by side (95% CI)")


def method_sentences(found: StudyResult, confounders: str) -> Iterator[str]:
    effect, sites = effect_in(found), ", with an intercept for each site" * bool(found.site_effects)
    yield (
        f"We estimated the effect of {treatment(found)} ({effect.treated.level} against "
        f"{effect.control.level}) on {naming.subject(found)} in {_POPULATIONS[effect.estimand]}."
    )
    yield f"The propensity score came from a logistic regression on {confounders}{sites}."
    weights = {
        "ate": "the inverse of the probability of their own arm",
        "att": "1 if treated, and otherwise their odds of treatment",
        "overlap": "the probability of the other arm (Li et al. 2018)",
    }[effect.estimand]
    model = f"a {get_family(found.family).title} regression of the outcome{sites}"
    if effect.estimator != "standardisation":
        yield f"Each patient's weight was {weights}, normalised within each arm."
    if effect.truncate:
        yield f"Weights were truncated at {amount(effect.truncate)}."
    if effect.estimator != "weighting":
        yield f"Predictions for each arm from {model} were averaged over that population."
    if effect.estimator == "doubly-robust":
        yield "The weighted mean residual of each arm was added, for a doubly robust estimate."
    by = f", clustered by {found.cluster}" * bool(found.cluster)
    if effect.hazard_ratio:
        baseline = "with one baseline hazard that was constant between the times of a grid, which "
        baseline += "is close to Cox's model but not exact"
        baseline = "stratified by site" if parse(found.formula).by_site else baseline
        yield (
            "The hazard ratio is from a weighted Cox model of the treatment alone, "
            f"{baseline}. Its robust standard "
            f"error{by} takes the weights as known. Survival was estimated by weighted "
            "Kaplan-Meier curves on a grid of times (Xie and Liu 2005)."
        )
    else:
        yield (
            "Standard errors are from the sandwich of the stacked estimating equations"
            f"{by}, and so allow for the fitted models (Lunceford and Davidian 2004)."
        )
    yield "Balance was assessed by standardised differences."
