"""Linear regression. The deviance is the sum of squares of the standardised outcome."""

import math

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import Fitted, Null, Statistics, Totals
from fedlogit.common.models.glm import Glm


class Gaussian(Glm):
    linear = True
    title = "linear"
    longest_step, damping, outcome_bits = math.inf, 30.0, 5

    def terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        residual = y - eta
        return residual**2, residual, np.ones(residual.shape)

    def link(self, mean: float) -> float:
        return mean

    def mean(self, eta: Floats) -> Floats:
        return eta

    def null_model(self, totals: Totals) -> Null:
        beta, mean = np.zeros(totals.width), totals.mean
        scale, centre = totals.basis.outcome_scale, mean * totals.intercept
        beta[0] = centre / scale
        deviance = totals.weight * (math.hypot(totals.sd, mean - centre) / scale) ** 2
        return Null(beta, deviance, exact=not totals.has_offset)

    def dispersion(self, fit: Fitted) -> tuple[float, float]:
        weight = fit.totals.weight
        if (df := weight - fit.parameters) < 1:
            raise InputError(f"{fit.parameters} terms need more than {weight:g} rows")
        return fit.deviance / df, df

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        weight, unit = fit.totals.weight, fit.totals.basis.outcome_scale**2
        deviance = fit.deviance * unit
        spread = 2 * math.pi * math.e * deviance / weight
        keys = {
            "deviance": deviance,
            "null_deviance": null.deviance and null.deviance * unit,
            "aic": weight * math.log(spread) + 2 * (fit.parameters + 1) if spread else None,
            "residual_sd": math.sqrt(deviance / (weight - fit.parameters)),
        }
        warning = (
            "The outcome is 0 or 1, and this is a linear model of it. For odds ratios use the "
            "binomial family; for risk differences add --robust, or the errors are wrong."
        )
        return Statistics(keys, [warning] * (fit.totals.is_binary and not fit.sandwich))


FAMILY = Gaussian
GAUSSIAN = Gaussian("gaussian")
