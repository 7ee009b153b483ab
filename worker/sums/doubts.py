"""Warnings about values that read well, but that the study may use in a way nobody meant."""

import re

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import COMPARISONS, run
from fedlogit.common.formulas.tokens import spell
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.tables.source import Batch

_CODE_NAME = re.compile(
    r"(.* )?(id|code|cd|concept|conceptid|icd( ?\d+)?( ?cm)?|snomed( ?ct)?|sctid|loinc|rxnorm"
    r"|rxcui|cpt ?4?|drg|zip|zipcode|postcode|fips|itemid)( \d)?"
)
_FIRST_ROWS = 5000


def note_doubts(batch: Batch, study: Study) -> None:
    for name in _measurements(study):
        if name in batch.columns and _look_like_codes(name, batch.columns[name][:_FIRST_ROWS]):
            batch.warn(
                f"{quoted(name)} was taken as a measurement, but its values look like codes. If "
                f"they are categories, write C({spell(name)}) in the formula or give its `levels`; "
                "if they are amounts, give its `range` or `unit`."
            )
    _count_undecided(batch, study)


def _measurements(study: Study) -> set[str]:
    """The variables that are used as amounts, and that the study does not declare to be such."""
    names = {
        name
        for factor in study.parsed.factors
        if factor.kind in ("column", "rcs", "arithmetic")
        and not any(step in COMPARISONS.values() for step in factor.steps)
        for name in factor.variables
    }
    return names - {n for n, v in study.variables.items() if v.levels or v.range or v.unit}


def _look_like_codes(name: str, values: Floats) -> bool:
    values = values[np.isfinite(values)]
    if not len(values) or (np.floor(values) < values).any():
        return False
    codes = np.unique(values)
    if np.ptp(codes) <= 1:  # A flag has the same slope however it is coded.
        return False
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().casefold()
    if _CODE_NAME.fullmatch(words):
        return True
    # Large amounts take many values, unless they are years or round, as doses and bands are.
    codes = codes[codes > 0]
    return bool(
        2 <= len(codes) <= min(30, len(values) / 10)
        and codes[0] >= 1000
        and not ((codes >= 1850) & (codes <= 2250)).all()
        and (codes % 5 != 0).mean() > 0.5
        and (codes % 64 != 0).any()
        and (len(codes) < 4 or np.ptp(np.diff(codes)) > 1)
    )


def _count_undecided(batch: Batch, study: Study) -> None:
    """The flow counts a row whose answer is unknown among those that are not eligible."""
    columns = batch.columns
    left = columns[study.weights] != 0 if study.weights else np.ones((), bool)
    for condition in study.conditions:
        answers = run(condition.bound(study.variables).steps, columns.__getitem__, strict=False)
        unknown = left & np.isnan(answers)
        for name in condition.variables:
            lacking = unknown & np.isnan(columns[name])
            unknown &= ~lacking
            batch.count(_lacking(condition, name), int(lacking.sum()))
        batch.count(
            f"left out because {quoted(condition.name)} is undefined for their values of "
            f"{listed(condition.variables)}.",
            int(unknown.sum()),
        )
        left = left & (answers == 1)


def _lacking(condition: Factor, name: str) -> str:
    text = condition.name
    negated = "%in%" in text and (np.logical_not in condition.steps or "==" in text)
    in_r = " R's `%in%` takes a missing value as no match, so R may keep them." * negated
    return (
        f"left out for lacking {quoted(name)}, without which {quoted(text)} has no answer.{in_r} "
        f"To keep them, add `| is.na({spell(name)})` to the condition."
    )
