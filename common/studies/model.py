"""A fitted model as input: saved by fedlogit, or typed from a publication."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

from pydantic import Field, FiniteFloat, model_validator

from fedlogit.common.base.schema import Record, added
from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.dictionary import Variable, unlabelled
from fedlogit.common.formulas.formula import HasFormula
from fedlogit.common.models.families import FamilyName
from fedlogit.common.studies.hazards import BaselineHazard


class Estimate(Record):
    term: str
    estimate: float
    #: Degrees of freedom, where its interval is from Student's t.
    df: float | None = added(None, gt=0, allow_inf_nan=False)
    #: In a multinomial model, the level whose log odds it belongs to.
    outcome: str | None = added(None)

    @model_validator(mode="after")
    def _finite(self) -> Self:
        if not math.isfinite(self.estimate):
            raise ValueError(f"the estimate of {quoted(self.term)} is not a finite number")
        return self


class Model(HasFormula):
    formula: str
    coefficients: tuple[Estimate, ...]
    family: FamilyName | None = None
    variables: dict[str, Variable] = {}
    #: In the order of `coefficients`.
    covariance: tuple[tuple[FiniteFloat, ...], ...] | None = None
    residual_sd: float | None = Field(None, ge=0, allow_inf_nan=False)
    df_residual: float | None = Field(None, ge=0, allow_inf_nan=False)
    #: The size of the study that the model came from.
    n: int | None = Field(None, ge=0)
    #: The column of weights that it was fitted with.
    weights: str | None = added(None)
    #: Of an ordinal model, from the lowest, and the covariance of the coefficients and then these.
    thresholds: tuple[Estimate, ...] = added(())
    joint_covariance: tuple[tuple[FiniteFloat, ...], ...] | None = added(None)
    #: Columns of an interaction that have no coefficient, since a combination had no patient.
    aliased: tuple[str, ...] = added(())
    #: Of a Cox model, for absolute risks.
    baseline: BaselineHazard | None = added(None)

    @model_validator(mode="after")
    def _square(self) -> Self:
        size, rows = len(self.coefficients), self.covariance
        if rows is not None and {len(rows), *map(len, rows)} != {size}:
            raise ValueError(f"`covariance` must be {size} by {size}, like the coefficients")
        size, rows = len(self.estimates), self.joint_covariance
        if rows is not None and {len(rows), *map(len, rows)} != {size}:
            raise ValueError(f"`joint_covariance` must be {size} by {size}")
        if any(a.estimate >= b.estimate for a, b in pairwise(self.thresholds)):
            raise ValueError("the `thresholds` must rise from the lowest")
        return self

    @property
    def estimates(self) -> tuple[Estimate, ...]:
        """All that a prediction rests on."""
        return (*self.coefficients, *self.thresholds)

    @property
    def estimates_covariance(self) -> tuple[tuple[float, ...], ...] | None:
        return self.joint_covariance if self.thresholds else self.covariance

    @property
    def likely_family(self) -> FamilyName:
        """Also for a typed model that does not say."""
        outcome = self.parsed.outcome
        if outcome.kind == "Surv":
            return self.family or "cox"
        continuous = outcome.kind != "column" and not outcome.is_binary
        linear = continuous or self.residual_sd is not None
        return self.family or ("gaussian" if linear else "binomial")

    def for_sites(self) -> Self:
        """Without what no site needs. The covariance could fill a message."""
        bare = tuple(row.model_copy(update={"df": None}) for row in self.coefficients)
        light: dict[str, Any] = {"coefficients": bare, "variables": unlabelled(self.variables)}
        light |= {"baseline": self.baseline.without_errors()} if self.baseline else {}
        return self.model_copy(update={**light, "covariance": None, "weights": None})


def patients_behind(result: Mapping[str, Any]) -> Any:
    """A result's `n` counts rows and not weights, and after a validation the wrong patients."""
    weight = result.get("total_weight")
    if result["method"] == "validation":
        return None
    return round(weight) if isinstance(weight, int | float) and weight < math.inf else result["n"]
