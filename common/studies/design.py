"""A study's design, and the columns that it reads."""

from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np

from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design, check_arithmetic, column_need, outcome_needs
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.formulas.formula import Formula, parse_factor
from fedlogit.common.models.base import get_family
from fedlogit.common.models.families import FamilyName
from fedlogit.common.studies.study import Study

_UNDECLARED = Variable()


def lists_outcome(study: Study) -> bool:
    """A Table 1 that is split by something else reads the outcome as it does any column."""
    outcome = study.parsed.outcome
    entry = study.variables.get(outcome.name, _UNDECLARED)
    return bool(study.by) and outcome.kind == "column" and bool(entry.levels or not entry.event)


def study_design(study: Study) -> Design:
    model = study.validation or (study.extend and study.extend.external)
    for name in model.parsed.predictors if model else ():
        # The model would take the column's numbers for the indices of its levels.
        in_study = study.variables.get(name, _UNDECLARED)
        if model and model.variables.get(name, _UNDECLARED).levels and not in_study.levels:
            raise InputError(f"the model has levels for {quoted(name)}, so the study needs them")
    check_arithmetic(study.conditions, study.variables, ())
    formula, variables = study.parsed, tuple(study.variables.items())
    family = study.family
    if lists_outcome(study):  # No family has a say in which values it may take.
        formula, family = replace(formula, outcome=parse_factor("`(outcome)`")), "gaussian"
    design = _shared_design(formula, variables, family)
    if not study.summarises:
        return design
    # Its rows keep their variables, and have no columns beside the intercept.
    bare = replace(formula, intercept=True, terms=(), offsets=())
    return _shared_design(bare, variables, family)


@lru_cache(maxsize=32)
def _shared_design(
    formula: Formula, variables: tuple[tuple[str, Variable], ...], family: FamilyName
) -> Design:
    """Every task needs it, and laying it out takes longer than a small site's sums."""
    return Design(formula, dict(variables), family)


def imputable(study: Study) -> list[str]:
    """The variables that `impute` fills in. A row that lacks any other column is dropped."""
    formula = study.parsed
    tested = [factor for factor in formula.factors if np.isnan in factor.steps]
    whole = (formula.outcome, *formula.offsets, *formula.strata, *tested)
    kept = {*study.complete_cases, *study.ids, *(name for f in whole for name in f.variables)}
    kept |= {study.treatment} if study.effect and study.treatment else set()
    names = (*formula.predictors, *study.auxiliary)
    return [name for name in names if name not in kept] if study.impute else []


def study_needs(study: Study) -> list[Need]:
    """Every column that the study reads, each once. Levels need not be known yet."""
    formula, variables = study.parsed, study.variables
    plain = lists_outcome(study)
    needs = [column_need(formula.outcome.name, variables)] if plain else []
    needs = needs or outcome_needs(formula, variables, study.family)
    needs += [column_need(name, variables) for name in (*formula.predictors, *study.auxiliary)]

    def add(name: str, kind: Literal["weight", "risk", "numeric", "date"], role: str) -> None:
        variable = variables.get(name, _UNDECLARED)
        if variable.levels or fold(name) in (fold(need.name) for need in needs):
            raise InputError(f"{quoted(name)} is {role}, so it cannot have levels or another use")
        needs.append(Need(name, kind, variable))

    if study.weights is not None:
        add(study.weights, "weight", "the column of weights")
    if study.date is not None:
        add(study.date, "date", "the column of dates")
    if study.extend and study.extend.risk_column is not None:
        kind: Literal["risk", "numeric"] = "risk" if get_family(study.family).binary else "numeric"
        add(study.extend.risk_column, kind, "the column of external predictions")
    # A predictor's own values or levels serve as its ids.
    compared = [name for condition in study.conditions for name in condition.variables]
    if study.date in compared:
        raise InputError(f"{quoted(study.date)} is the column of dates, which `include` cannot use")
    strata = [factor.name for factor in formula.strata]
    # Within a site, any values will do as strata, such as the numbers of matched sets.
    ids = [n for n in strata if formula.by_site and not variables.get(n, _UNDECLARED).levels]
    needs += [column_need(name, variables) for name in strata if name not in ids]
    for name in (*study.ids, *ids):
        if name in compared or name in (*study.subgroups, study.by):
            needs.append(column_need(name, variables))
        if name not in (need.name for need in needs):
            needs.append(Need(name, "id", variables.get(name, _UNDECLARED)))
    unique: dict[str, Need] = {}
    for need in (*needs, *(column_need(name, variables) for name in study.complete_cases)):
        unique.setdefault(need.name, need)
    required = set((*study.complete_cases, study.weights) if study.describe else unique)
    for name in (*compared, *(name for f in study.groupings for name in f.variables)):
        unique.setdefault(name, column_need(name, variables))
    if study.date not in study.complete_cases:  # a row that lacks its date is a fault, and no gap
        required.discard(study.date or "")
    filled = set(imputable(study))
    # Knots are placed among the values that were observed.
    required -= filled - {name for factor in formula.unplaced for name in factor.variables}
    needs = [replace(n, imputed=True) if n.name in filled else n for n in unique.values()]
    return [n if n.name in required else replace(n, optional=True) for n in needs]
