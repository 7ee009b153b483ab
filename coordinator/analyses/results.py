"""Turns estimates and a pooled profile into the result that every method shares."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.version import VERSION
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.models.base import Family, Parameter, get_family
from fedlogit.common.models.families import FamilyName
from fedlogit.common.stats.linalg import aliased_columns, solve
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.doubts import doubts_without_data
from fedlogit.common.studies.profile import Profile
from fedlogit.common.studies.results import (
    Coefficient,
    Dropped,
    Spread,
    StudyResult,
    TermTest,
)
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.curves import curved_columns, differences_from_r
from fedlogit.coordinator.analyses.description.flow import flow_of

SHARED_PROFILE = "Masked sums: counts of rows and gaps, and each column's total and sum of squares."


@dataclass(frozen=True)
class Remarks:
    """What one part of an analysis adds to the result."""

    keys: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    shared: Sequence[str] = ()

    def __add__(self, other: "Remarks") -> "Remarks":
        keys, warnings = {**self.keys, **other.keys}, [*self.warnings, *other.warnings]
        return Remarks(keys, warnings, [*self.shared, *other.shared])

    def added_to(self, result: StudyResult) -> StudyResult:
        whole = Remarks({}, result.warnings, result.shared) + self
        lists = {"warnings": whole.warnings, "shared": whole.shared}
        return result.model_copy(update={**whole.keys, **lists})


def _ratio(value: float) -> float | None:
    return math.exp(value) if value < 709 else None


def coefficient(
    term: str, estimate: float, std_error: float, family: FamilyName, df: float | None = None
) -> Coefficient:
    """A Wald test and 95% interval; with `df`, from Student's t."""
    if std_error == 0:  # a Gaussian model that fits perfectly
        return Coefficient(term=term, estimate=estimate, std_error=0, df=df)
    statistic = estimate / std_error
    if df is None:
        quantile, p_value = NormalDist().inv_cdf(0.975), math.erfc(abs(statistic) / math.sqrt(2))
    else:
        from scipy.special import stdtr, stdtrit

        quantile, p_value = stdtrit(df, 0.975), 2 * stdtr(df, -abs(statistic))
    low, high = estimate - quantile * std_error, estimate + quantile * std_error
    ratios = map(_ratio, (estimate, low, high))
    return Coefficient(
        term=term, estimate=estimate, std_error=std_error, statistic=statistic, p_value=p_value,
        conf_low=low, conf_high=high, df=df,
        **dict(zip(get_family(family).ratio_keys, ratios, strict=False)),
    )  # fmt: skip


def coefficient_table(
    names: Sequence[str],
    estimates: Floats,
    covariance: Floats,
    family: FamilyName,
    df: float | None = None,
) -> list[Coefficient]:
    rows = zip(names, estimates.tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
    return [coefficient(name, estimate, error, family, df) for name, estimate, error in rows]


def parameter_table(
    family: Family,
    parameters: Sequence[Parameter],
    estimates: Floats,
    covariance: Floats,
    dfs: Sequence[float | None],
) -> list[Coefficient]:
    errors = np.sqrt(np.diag(covariance)).tolist()
    rows = zip(parameters, estimates.tolist(), errors, dfs, strict=True)
    no_ratios = dict.fromkeys(family.ratio_keys)
    return [
        coefficient(p.term, beta, error, family.name, df).model_copy(
            update={"outcome": p.outcome} if p.kind == "coefficient" else no_ratios
        )
        for p, beta, error, df in rows
    ]


def estimates_only(
    family: Family, parameters: Sequence[Parameter], estimates: Floats
) -> list[Coefficient]:
    """The table of a fit that has no standard errors."""

    def row(parameter: Parameter, estimate: float) -> Coefficient:
        keys = family.ratio_keys[:1] if parameter.kind == "coefficient" else ()
        ratios: dict[str, Any] = dict.fromkeys(keys, _ratio(estimate))
        return Coefficient(
            term=parameter.term, outcome=parameter.outcome, estimate=estimate, **ratios
        )

    return list(map(row, parameters, estimates.tolist()))


def parameter_keys(
    design: Design, rows: Sequence[Coefficient], covariance: Sequence[Sequence[float]] | None
) -> dict[str, Any]:
    """Sorts a table of all the parameters into the result's keys."""
    kinds = [parameter.kind for parameter in design.parameters]
    first = kinds.count("coefficient")
    if len(rows) in (0, first):
        return {"coefficients": rows, "covariance": covariance}
    end = first + kinds.count("threshold")

    def corner(size: int) -> list[Sequence[float]] | None:
        return None if covariance is None else [row[:size] for row in covariance[:size]]

    keys: dict[str, Any] = {"coefficients": rows[:first], "covariance": corner(first)}
    if end > first:
        keys |= {"thresholds": rows[first:end], "joint_covariance": corner(end)}
    estimates = np.array([row.estimate for row in rows[end:]])
    errors = np.array([row.std_error for row in rows[end:]], float)
    ancillary = design.family.ancillary_keys(estimates, errors)
    # An error that the fit does not have has become NaN.
    return keys | {key: value for key, value in ancillary.items() if value == value}


def tested_places(design: Design) -> dict[str, dict[str, list[int]]]:
    """By the result's key and then by term, the parameters of each joint test."""
    tests = {"term_tests": design.term_columns, "nonlinearity_tests": curved_columns(design)}
    return {
        key: {term: design.places(at) for term, at in columns.items()}
        for key, columns in tests.items()
    }


def wald_test(term: str, rows: Sequence[Coefficient], covariance: Floats) -> TermTest | None:
    """That all of `rows` are zero. None if their covariance is singular, as with few clusters.

    Where the coefficients have t tests, the p-value is that of F = statistic / df.
    """
    errors, df = np.sqrt(covariance.diagonal()), len(rows)
    if not errors.all() or aliased_columns(covariance):
        return None
    z = np.array([row.estimate for row in rows]) / errors
    statistic = float(z @ solve(covariance / np.outer(errors, errors), z))
    if residual := [row.df for row in rows if row.df is not None]:
        from scipy.special import fdtrc

        p_value = float(fdtrc(df, min(residual), statistic / df))
    else:
        p_value = chi_squared_tail(statistic, df)
    return TermTest(term=term, statistic=statistic, df=df, p_value=p_value)


def _term_tests(
    columns: Mapping[str, list[int]],
    rows: Sequence[Coefficient],
    covariance: Sequence[Sequence[float]],
) -> list[TermTest]:
    def test(term: str, at: list[int]) -> TermTest | None:
        block = np.array([[covariance[i][j] for j in at] for i in at])
        return wald_test(term, [rows[j] for j in at], block)

    return list(filter(None, (test(term, at) for term, at in columns.items() if at)))


def modelled_event(study: Study, design: Design, code: int = 1) -> str:
    outcome = design.formula.outcome
    outcome = outcome.inner[-1] if outcome.kind == "Surv" else outcome
    if outcome.variables != (outcome.name,):
        return "true"
    variable = study.variables.get(outcome.name, Variable())
    return variable.event or (variable.levels[1] if variable.levels else str(code))


def _survival_cautions(study: Study, profile: Profile, events: int, terms: int) -> list[str]:
    times = study.parsed.outcome.inner[:-1]
    empty = ", or their stop equals their start" * (len(times) == 2)
    found = [
        f"Rows were left out because the time `{name}` is missing{empty}."
        for name in dict.fromkeys(name for part in times for name in part.variables)
        if profile.missing.get(name)
    ]
    if events < 10 * terms and not (study.validation or study.survival or study.effect):
        found.append(
            f"There are {events} events, under 10 for each of the {terms} terms: the model may be "
            "overfitted."
        )
    return found


def _dropped(profile: Profile, below: int) -> Dropped:
    def shown(count: int) -> int | None:
        return None if 0 < count < below else count

    by_variable = {name: shown(count) for name, count in profile.missing.items() if count}
    return Dropped(rows=shown(profile.dropped), by_variable=by_variable, below=max(below, 1))


def _spreads(design: Design, profile: Profile) -> dict[str, Spread]:
    """To two digits of the SD, which is all that a plot's axis needs."""
    found = {}
    for j, parts in enumerate(design.parts):
        if len(parts) == 1 and parts[0].level is None and 0 < profile.sd[j] < math.inf:
            digits = 1 - math.floor(math.log10(profile.sd[j]))
            mean, sd = (round(float(each[j]), digits) + 0.0 for each in (profile.mean, profile.sd))
            found[design.names[j]] = Spread(mean=mean, sd=sd, binary=profile.is_binary(j))
    return found


def model_keys(
    study: Study,
    design: Design,
    rows: Sequence[Coefficient],
    covariance: Sequence[Sequence[float]],
    *,
    tested: bool = True,
) -> dict[str, Any]:
    """The result's keys that follow from the study and its estimates alone."""
    used = {need.name for need in study_needs(study)}
    tests = tested_places(design) if tested else {}
    return {
        "fedlogit_version": VERSION,
        "study": study.name,
        "formula": design.formula.text,
        "family": study.family,
        "variables": {name: own for name, own in study.variables.items() if name in used},
        "include": list(study.include),
        "condition_labels": study.condition_labels,
        **parameter_keys(design, rows, covariance),
    } | {key: _term_tests(columns, rows, covariance) for key, columns in tests.items()}


def make_result(
    study: Study,
    design: Design,
    profile: Profile,
    notes: Mapping[str, Sequence[str]],
    min_cell: int,
    /,
    *,
    warnings: Sequence[str] = (),
    shared: Sequence[str] = (),
    **fields: Any,
) -> StudyResult:
    """`design` is that of the reported model. `fields` are the method's own."""
    warnings = [*(f"Site {site} {note}." for site in notes for note in notes[site]), *warnings]
    timed = design.family.several_columns
    binary = timed or design.family.binary or (design.family.counts and profile.is_binary(-1))
    warnings += doubts_without_data(study)
    events = round(profile.mean[-1] * profile.weight) if binary else None
    terms = len(design.names) - design.intercept
    if study.effect and study.estimator in (None, "weighting"):  # it has no outcome model
        terms = 0
    if timed:
        warnings += _survival_cautions(study, profile, events or 0, terms)
    elif events is not None and not (study.validation or study.penalty):
        rarer = min(events, round(profile.weight) - events)
        if rarer < 10 * terms:
            warnings.append(
                f"The rarer outcome occurs {rarer} times, under 10 for each of the {terms} terms: "
                "the model may be overfitted."
            )
    tested = fields["method"] != "validation" and not (
        study.penalty or study.survival or study.effect
    )
    fields |= model_keys(study, design, fields["coefficients"], fields["covariance"], tested=tested)
    warnings += differences_from_r(design)
    if (further := design.family.further_sums) and not (study.survival or study.effect):
        shared = [*shared, f"For the {study.family} family, masked sums of {further}."]
    return StudyResult(
        weights=study.weights,
        n=profile.rows,
        total_weight=profile.weight if study.weighted else None,
        event=None if events is None else modelled_event(study, design, profile.event),
        events=events,
        spreads=_spreads(design, profile),
        dropped=_dropped(profile, min_cell),
        flow=flow_of(study, profile, min_cell),
        warnings=warnings,
        shared=[SHARED_PROFILE, *shared],
        **fields,
    )
