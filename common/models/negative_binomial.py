"""Negative binomial regression, for counts whose variance is mu + mu^2 / theta.

The last parameter is the logarithm of theta, which takes its Newton steps with the coefficients.
Standard errors are those of R's `MASS::glm.nb`: from the expected information, at the fitted theta.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.models.base import (
    BEYOND_GLM,
    Family,
    Fault,
    Fitted,
    Null,
    Parameter,
    Sample,
    Statistics,
    Totals,
)
from fedlogit.common.models.poisson import LARGEST_ETA, checked_offset
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.linalg import from_triangle, inverse, to_triangle, triangle_size
from fedlogit.common.stats.newton import Sums

# Beyond this, rounding has the last word on theta, and the model is all but Poisson's.
_LARGEST_THETA = 1e5
# Of a trial step, which is taken back.
_LOG_THETA_RANGE = (-25.0, 16.0)
_LONGEST_STEP = 1.5


class NegativeBinomial(Family):
    counts = True
    refuses = BEYOND_GLM
    title, predictions = "negative binomial", "counts"
    ratio, ratio_key = "rate ratio", "ratio"
    reported = (("theta", "Theta"),)
    further_sums = "the total exposure, the expected information and the residual deviance"
    # A site's own counts may have no finite theta.
    starts_warm = False

    def faults(self, y: Floats) -> Iterator[Fault]:
        yield Fault(y < 0, "is negative, so it is no count", "a negative count")
        advice = "is not a whole number; model the count with offset(log(time)), and not a rate"
        yield Fault(y != np.floor(y), advice, "a count that is not a whole number")

    def parameters(self, columns: Sequence[str]) -> list[Parameter]:
        return [*super().parameters(columns), Parameter("log(theta)", kind="ancillary")]

    def to_user(self, basis: Basis) -> Floats:
        matrix = np.pad(basis.to_user, (0, 1))
        matrix[-1, -1] = 1
        return matrix

    def sums(self, sample: Sample, beta: Floats) -> Sums:
        from scipy.special import polygamma

        (mu, theta), y, z, weights = (
            _mean_and_theta(sample, beta),
            sample.y,
            sample.z,
            sample.weights,
        )
        score, both = self.row_scores(sample, beta) @ weights, mu + theta
        # Few counts are distinct, and the trigamma function is slow.
        distinct, index = np.unique(y, return_inverse=True)
        trigammas = (polygamma(1, theta) - polygamma(1, distinct + theta))[index]
        curvature = trigammas - mu / (theta * both) + (mu - y) / both**2
        information = np.empty((len(beta), len(beta)))
        information[:-1, :-1] = (z * (weights * theta * mu * (y + theta) / both**2)) @ z.T
        information[-1, :-1] = information[:-1, -1] = z @ (
            weights * theta * mu * (mu - y) / both**2
        )
        information[-1, -1] = theta**2 * (weights @ curvature) - score[-1]
        return Sums(float(weights @ self.row_deviances(sample, beta)), score, information)

    def row_scores(self, sample: Sample, beta: Floats) -> Floats:
        from scipy.special import digamma

        (mu, theta), y = _mean_and_theta(sample, beta), sample.y
        residual = (y - mu) / (mu + theta)
        by_theta = digamma(y + theta) - digamma(theta) - np.log1p(mu / theta) - residual
        return theta * np.vstack([sample.z * residual, by_theta])

    def row_deviances(self, sample: Sample, beta: Floats) -> Floats:
        """Minus twice the log-likelihood, because the saturated model's depends on theta."""
        return -2 * _log_likelihood(sample.y, *_mean_and_theta(sample, beta))

    def outcome_size(self) -> int:
        return 1

    def outcome_sums(self, sample: Sample, name: str, *, sandwich: bool) -> Floats:
        return np.array([sample.weights @ np.exp(checked_offset(sample))])

    def closing_size(self, width: int) -> int:
        return 1 + triangle_size(width)

    def closing_sums(self, sample: Sample, beta: Floats) -> Floats:
        """The residual deviance, and the coefficients' expected information."""
        (mu, theta), y, z = _mean_and_theta(sample, beta), sample.y, sample.z
        deviances = 2 * (_log_likelihood(y, y, theta) - _log_likelihood(y, mu, theta))
        information = (z * (sample.weights * mu * theta / (mu + theta))) @ z.T
        return np.append(sample.weights @ deviances, to_triangle(information))

    def null_model(self, totals: Totals) -> Null:
        """Only a start: the pooled rate, and theta from the mean and the variance."""
        beta, mean = self.origin(totals.width), totals.mean
        if totals.intercept:
            beta[0] = math.log(totals.weight * mean / max(totals.sums[0], 1e-38))
        beta[-1] = -math.log(min(max((totals.sd**2 - mean) / mean**2, 0.05), 20))
        return Null(beta, None)

    def for_step(self, sums: Sums, beta: Floats) -> Sums:
        """The likelihood is not concave in theta, so far from the estimate its step is capped."""
        if beta[-1] > math.log(_LARGEST_THETA) and sums.score[-1] > 0:
            raise FitError(
                "theta has no finite estimate, as the counts vary no more than Poisson counts do; "
                "use the family poisson"
            )
        inner, cross = sums.information[:-1, :-1], sums.information[:-1, -1]
        carried = np.linalg.lstsq(inner, cross)[0]
        slope = sums.score[-1] - carried @ sums.score[:-1]
        if sums.information[-1, -1] - carried @ cross > abs(slope) / _LONGEST_STEP:
            return sums
        information = np.pad(inner, (0, 1))
        least = abs(sums.score[-1]) / _LONGEST_STEP
        information[-1, -1] = max(sums.information[-1, -1], least, 1e-9)
        return replace(sums, information=information)

    def covariance(self, closing: Floats, inverse_information: Floats) -> Floats:
        covariance = np.pad(inverse(from_triangle(closing[1:])), (0, 1))
        covariance[-1, -1] = 1 / inverse(inverse_information)[-1, -1]
        return covariance

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        keys = {
            "deviance": float(fit.closing[0]),
            "aic": fit.deviance + 2 * fit.parameters,
            "df_residual": fit.totals.weight - fit.totals.width,
            "measure": "rate ratio",
        }
        return Statistics(keys)

    def ancillary_keys(self, estimates: Floats, errors: Floats) -> Mapping[str, Any]:
        theta = math.exp(estimates[0])
        return {"theta": theta, "theta_std_error": theta * float(errors[0])}

    def predictors(
        self, x: Floats, offset: Floats, beta: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        yield beta @ x + offset, x

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)


def _mean_and_theta(sample: Sample, beta: Floats) -> tuple[Floats, float]:
    eta = np.clip(beta[:-1] @ sample.z + sample.offset, -700, LARGEST_ETA)
    return np.exp(eta), math.exp(np.clip(beta[-1], *_LOG_THETA_RANGE))


def _log_likelihood(y: Floats, mu: Floats, theta: float) -> Floats:
    from scipy.special import betaln, xlogy

    ways = -betaln(theta, y + 1) - np.log(y + theta)
    return np.asarray(ways - theta * np.log1p(mu / theta) + xlogy(y, mu / (mu + theta)))


FAMILY = NegativeBinomial
