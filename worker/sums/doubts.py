"""Warnings about values that read well, but that the study may use in a way nobody meant."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import run
from fedlogit.common.studies.doubts import (
    if_codes,
    is_named_as_code,
    measurements,
    negates_in,
    to_keep,
)
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.tables.source import Batch

_FIRST_ROWS = 5000


def note_doubts(batch: Batch, study: Study) -> None:
    for name in measurements(study):
        if name in batch.columns and _look_like_codes(name, batch.columns[name][:_FIRST_ROWS]):
            batch.warn(
                f"{quoted(name)} was taken as a measurement, but its values look like codes. "
                + if_codes(name)
            )
    _count_undecided(batch, study)


def _look_like_codes(name: str, values: Floats) -> bool:
    values = values[np.isfinite(values)]
    if not len(values) or (np.floor(values) < values).any():
        return False
    codes = np.unique(values)
    if np.ptp(codes) <= 1:  # A flag has the same slope however it is coded.
        return False
    if is_named_as_code(name):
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
    in_r = " R's `%in%` takes a missing value as no match, so R may keep them."
    return (
        f"left out for lacking {quoted(name)}, without which {quoted(condition.name)} has no "
        f"answer.{in_r * negates_in(condition)} {to_keep(name)}"
    )
