"""Logistic regression, for an outcome of 0 or 1."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import Fitted, Null, Outcome, Statistics, Totals
from fedlogit.common.models.glm import Glm, as_event
from fedlogit.common.stats.logistic import expit, logistic_terms


class Binomial(Glm):
    binary = True
    title, predictions = "logistic", "risks"
    ratio, ratio_key = "odds ratio", "odds_ratio"
    ends, outcome_bits = (0, 1), 1
    # One row on the wrong side of zero would add at least this much.
    separated_below = 2 * math.log(2) - 1e-9

    def coding(self, outcome: Outcome) -> Mapping[str, Literal["binary"]]:
        if outcome.kind == "column":
            return as_event(outcome)
        if not outcome.is_binary:
            raise InputError(
                f"the outcome {quoted(outcome.name)} is not binary; "
                "use a column, a comparison such as I(y > 0), or the gaussian family"
            )
        return super().coding(outcome)

    def terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        return logistic_terms(eta, y)

    def link(self, mean: float) -> float:
        return math.log(mean / (1 - mean))

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)

    def null_model(self, totals: Totals) -> Null:
        beta, mean = np.zeros(totals.width), totals.mean
        rate = mean if totals.intercept else 0.5
        beta[0] = self.link(rate)
        deviance = -2 * totals.weight * (mean * math.log(rate) + (1 - mean) * math.log1p(-rate))
        return Null(beta, deviance, exact=not totals.has_offset)

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        return categorical_statistics(fit, null)


def categorical_statistics(fit: Fitted, null: Null) -> Statistics:
    """For an outcome that a saturated model predicts with certainty."""
    baseline, weight = null.deviance or 0.0, fit.totals.weight
    explained = math.expm1((fit.deviance - baseline) / weight)
    keys = {
        "deviance": fit.deviance,
        "null_deviance": null.deviance,
        "aic": fit.deviance + 2 * fit.parameters,
        "nagelkerke_r2": explained / math.expm1(-baseline / weight) if baseline else None,
    }
    return Statistics(keys)


FAMILY = Binomial
BINOMIAL = Binomial("binomial")
