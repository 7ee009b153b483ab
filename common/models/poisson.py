"""Poisson regression, for counts and rates, and with robust errors for risk ratios."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.common.models.base import Fault, Fitted, Null, Outcome, Sample, Statistics, Totals
from fedlogit.common.models.glm import Glm, as_event
from fedlogit.common.stats.performance import chi_squared_tail

#: Beyond this log count, a trial step would overflow the masks before it could be taken back.
LARGEST_ETA = 50.0
_LARGEST_OFFSET = 45.0
# The deviance of true Poisson counts is at most about 1.15 for each row.
_OVERDISPERSED = 1.5


class Poisson(Glm):
    counts = True
    refuses = ("extend",)
    title, predictions = "Poisson", "counts"
    ratio, ratio_key = "rate ratio", "ratio"
    ends, outcome_bits = (0,), 2

    def coding(self, outcome: Outcome) -> Mapping[str, Literal["binary"]]:
        if outcome.kind == "column" and (outcome.levels or outcome.has_event):
            return as_event(outcome)
        return super().coding(outcome)

    def faults(self, y: Floats) -> Iterator[Fault]:
        yield Fault(y < 0, "is negative, so it is no count", "a negative count")

    def terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        mu = np.exp(np.minimum(eta, LARGEST_ETA))
        # From log(mu / y), so that a large count's deviance is not lost in y log y.
        ratio = np.minimum(eta - np.log(np.where(y > 0, y, 1)), 2 * LARGEST_ETA)
        beyond = np.where(eta < LARGEST_ETA, y * (np.expm1(ratio) - ratio), mu)
        return 2 * np.where(y > 0, beyond, mu), y - mu, mu

    def link(self, mean: float) -> float:
        return math.log(mean)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def first_guess(self, sample: Sample) -> Floats:
        return log_linear_guess(sample)

    def outcome_size(self) -> int:
        return 3

    def outcome_sums(self, sample: Sample, name: str, *, sandwich: bool) -> Floats:
        """The sums of y log(y / exposure) and, last, of the exposure.

        Between them, minus the log-likelihood of a model that fits every row.
        """
        from scipy.special import gammaln, xlogy

        y, offset = sample.y, checked_offset(sample)
        if not sandwich and (y != np.floor(y)).any():
            kind = "a count that is not a whole number"
            advice = "Model the count with offset(log(time)), and not a rate; or use --robust"
            raise DataError(f"`{name}` has {kind}. {advice}", kind=kind, column=name)
        own = xlogy(y, y)
        terms = np.array([own - y * offset, gammaln(y + 1) + y - own, np.exp(offset)])
        return np.asarray((terms * sample.weights).sum(axis=1))

    def null_model(self, totals: Totals) -> Null:
        entropy, factorials, exposure = totals.sums.tolist()
        events, beta = totals.weight * totals.mean, np.zeros(totals.width)
        if totals.intercept:
            beta[0] = math.log(events / max(exposure, 1e-38))
        deviance = 2 * (entropy - events * (1 + beta[0]) + exposure * math.exp(beta[0]))
        return Null(beta, max(deviance, 0), saturated=2 * factorials)

    def spread(self, fit: Fitted) -> float:
        """Where counts vary more than Poisson's, so do the sites' totals."""
        df = round(fit.totals.weight - fit.parameters)
        ratio = fit.deviance / max(df, 1)
        # The normal approximation spares a large study a long series.
        clear = chi_squared_tail((ratio - 1) ** 2 * df / 2, 1) < 1e-4 if df > 0 else False
        return ratio if ratio > _OVERDISPERSED and clear else 1.0

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        keys: dict[str, Any] = {
            "deviance": fit.deviance,
            "null_deviance": null.deviance,
            "aic": fit.deviance + null.saturated + 2 * fit.parameters,
            "measure": "rate ratio",
        }
        risks, warnings = fit.totals.is_binary and not fit.totals.has_offset, []
        if fit.sandwich:
            keys["measure"] = "risk ratio" if risks else "rate ratio"
        elif risks:
            warnings.append(
                "The outcome is 0 or 1, so Poisson standard errors are too large. With --robust "
                "the model gives risk ratios."
            )
        elif not fit.clustered and (ratio := self.spread(fit)) > 1:
            warnings.append(
                f"The deviance is {ratio:.1f} times its degrees of freedom, so the counts vary "
                "more than Poisson's and the standard errors are too small. Use --robust."
            )
        return Statistics(keys, warnings)


def checked_offset(sample: Sample) -> Floats:
    if np.abs(sample.offset).max(initial=0) > _LARGEST_OFFSET:
        kind = "an offset that is too large for a logarithm"
        raise DataError(f"there is {kind}; write offset(log(time)), not offset(time)", kind=kind)
    return sample.offset


def log_linear_guess(sample: Sample) -> Floats:
    """Least squares on the log counts. Zero is no start, as counts and offsets have any size."""
    mu, z = sample.y + 0.1, sample.z
    weighted = z * (mu * sample.weights)
    information = weighted @ z.T + 0.1 * np.eye(len(z))
    score = weighted @ (np.log(mu) - 0.1 / mu - sample.offset)
    return np.asarray(np.linalg.lstsq(information, score)[0], np.float64)


FAMILY = Poisson
