"""An outcome that is a time to an event: Surv(start, stop, status)."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design


def without_empty_intervals(columns: dict[str, Floats], design: Design) -> dict[str, Floats]:
    """A row that stops when it starts is never at risk. As in R, its time counts as missing."""
    outcome = design.formula.outcome
    if outcome.kind != "Surv" or len(outcome.inner) < 3:
        return columns
    start, stop, _ = outcome.inner
    empty = design.where_defined(start, columns) == design.where_defined(stop, columns)
    name = stop.variables[0]
    return columns | {name: np.where(empty, np.nan, columns[name])} if empty.any() else columns
