"""A fitted model as input: saved by fedlogit, or typed from a publication."""

import math
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, FiniteFloat, model_validator

from fedlogit.common.base.schema import Record
from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.family import Family
from fedlogit.common.formulas.formula import HasFormula


class Estimate(Record):
    term: str
    estimate: float

    @model_validator(mode="after")
    def _finite(self) -> Self:
        if not math.isfinite(self.estimate):
            raise ValueError(f"the estimate of {quoted(self.term)} is not a finite number")
        return self


class Model(HasFormula):
    formula: str
    coefficients: tuple[Estimate, ...]
    family: Family | None = None
    variables: dict[str, Variable] = {}
    #: In the order of `coefficients`.
    covariance: tuple[tuple[FiniteFloat, ...], ...] | None = None
    residual_sd: float | None = Field(None, ge=0, allow_inf_nan=False)
    df_residual: float | None = Field(None, ge=0, allow_inf_nan=False)
    #: The size of the study that the model came from.
    n: int | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _square(self) -> Self:
        size, rows = len(self.coefficients), self.covariance
        if rows is not None and {len(rows), *map(len, rows)} != {size}:
            raise ValueError(f"`covariance` must be {size} by {size}, like the coefficients")
        return self


def patients_behind(result: Mapping[str, Any]) -> Any:
    """A result's `n` counts rows and not weights, and after a validation the wrong patients."""
    weight = result.get("total_weight")
    if result["method"] == "validation":
        return None
    return round(weight) if isinstance(weight, int | float) and weight < math.inf else result["n"]
