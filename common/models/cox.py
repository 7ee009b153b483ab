"""Cox's (1972) proportional hazards model, for a time to an event.

The design keeps its intercept, which has no coefficient: the baseline hazard takes its place.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import DataError, InputError
from fedlogit.common.models.base import (
    Family,
    Fault,
    Fitted,
    Null,
    Outcome,
    Parameter,
    Sample,
    Statistics,
    Totals,
)
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.concordance import concordant_pairs
from fedlogit.common.stats.linalg import from_triangle, to_triangle, triangle_size
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.piecewise import PiecewiseLikelihood
from fedlogit.common.stats.risk_sets import PartialLikelihood

#: In the test against log time, an event at time zero counts as at this time.
_EARLIEST = 0.5
# Sums over sites need one scale, so no site can take its own constant off the offset.
_LARGEST_OFFSET = 15


def _eta(sample: Sample, beta: Floats) -> Floats:
    return np.asarray(beta @ sample.z[1:] + sample.offset)


def _weights(sample: Sample) -> Floats:
    return sample.weights if sample.case_weights is None else sample.weights * sample.case_weights


def _likelihood(sample: Sample, beta: Floats) -> PartialLikelihood:
    assert sample.outcome is not None
    frequencies, weights = sample.weights, sample.case_weights
    if (np.floor(frequencies) < frequencies).any():  # as when they blur an imputation's sums
        frequencies, weights = np.sign(frequencies), _weights(sample)
    events, eta = sample.y == 1, _eta(sample, beta)
    return PartialLikelihood(sample.outcome, events, sample.z[1:], eta, frequencies, weights)


def on_grid(sample: Sample, beta: Floats) -> PiecewiseLikelihood:
    assert sample.outcome is not None and sample.baseline
    if np.abs(sample.offset).max(initial=0) > _LARGEST_OFFSET:
        kind = f"an offset beyond {_LARGEST_OFFSET} either way"
        raise DataError(f"one baseline for all sites cannot take {kind}; centre it", kind=kind)
    events, eta = sample.y == 1, _eta(sample, beta)
    return PiecewiseLikelihood(
        sample.baseline, sample.outcome, events, sample.z[1:], eta, _weights(sample)
    )


def _at_estimate(sample: Sample, beta: Floats) -> PartialLikelihood | PiecewiseLikelihood:
    return on_grid(sample, beta) if sample.baseline else _likelihood(sample, beta)


class Cox(Family):
    several_columns = True
    refuses = ("site_effects", "cross_validate", "extend", "a formula with no intercept")
    title = "Cox proportional hazards"
    ratio, ratio_key = "hazard ratio", "hazard_ratio"
    predictions = "relative hazards"
    reported = (("concordance", "Concordance"),)
    further_sums = (
        "the partial likelihood without predictors, the numbers of concordant and comparable pairs "
        "of patients and, to test proportional hazards, the gradient and information weighted by "
        "the logarithm of time. Each is one total over all event times"
    )
    corrects_for_clusters = False

    def coding(self, outcome: Outcome) -> Mapping[str, Literal["binary"]]:
        if outcome.kind != "Surv":
            raise InputError(
                f"the family cox needs an outcome in Surv(), and not {quoted(outcome.name)}"
            )
        coded = not outcome.is_binary and (outcome.levels or outcome.has_event)
        if coded and len(outcome.levels) > 2:
            raise InputError(
                f"the status {quoted(outcome.columns[0])} has more than two levels, so say which "
                f"is the event, as in Surv(time, status == '{outcome.levels[1]}')"
            )
        return {outcome.columns[0]: "binary"} if coded else {}

    def faults(self, y: Floats) -> Iterator[Fault]:
        yield Fault(
            (y != 0) & (y != 1) & (y != 2),
            "has an unknown status code. A status is 0 for censored and 1 for an event, or 1 and "
            "2. For other codes, say which is the event, as in Surv(time, status == 3)",
            "an unknown status code",
        )

    def parameters(self, columns: Sequence[str]) -> list[Parameter]:
        return [*map(Parameter, columns[1:])]

    def to_user(self, basis: Basis) -> Floats:
        return np.diag(1 / basis.scale[1:])

    def sums(self, sample: Sample, beta: Floats) -> Sums:
        return _likelihood(sample, beta).sums()

    def score(self, sample: Sample, beta: Floats) -> Floats:
        return _likelihood(sample, beta).score()

    def row_scores(self, sample: Sample, beta: Floats) -> Floats:
        """A case weight is part of the score, and so enters a sandwich squared."""
        scores = _at_estimate(sample, beta).row_scores()
        return scores if sample.case_weights is None else scores * sample.case_weights

    def row_deviances(self, sample: Sample, beta: Floats) -> Floats:
        return _likelihood(sample, beta).row_deviances()

    def outcome_size(self) -> int:
        return 1

    def outcome_sums(self, sample: Sample, name: str, *, sandwich: bool) -> Floats:
        return np.array([_likelihood(sample, np.empty(0)).deviance])

    def closing_size(self, width: int) -> int:
        return 2 + 2 * (width - 1) + 3 * triangle_size(width - 1)

    def closing_sums(self, sample: Sample, beta: Floats) -> Floats:
        """The pairs, then the score and information of a model with each column times log time."""
        assert sample.outcome is not None
        likelihood = _at_estimate(sample, beta)
        logs = np.log(np.where(likelihood.times > 0, likelihood.times, _EARLIEST))
        sums = [likelihood.sums(factor) for factor in (None, logs, logs**2)]
        pairs = concordant_pairs(
            sample.outcome, sample.y == 1, _eta(sample, beta), _weights(sample)
        )
        triangles = (to_triangle(each.information) for each in sums)
        return np.concatenate([pairs, sums[0].score, sums[1].score, *triangles])

    def null_model(self, totals: Totals) -> Null:
        return Null(self.origin(totals.width), float(totals.sums[0]))

    def statistics(self, fit: Fitted, null: Null) -> Statistics:
        concordant, comparable = fit.closing[:2] if len(fit.closing) else (0, 0)
        keys = {
            "deviance": fit.deviance,
            "null_deviance": null.deviance,
            "aic": fit.deviance + 2 * fit.parameters,
            "concordance": float(concordant / comparable) if comparable > 0 else None,
        }
        return Statistics(keys)

    def predicted_names(self) -> list[str]:
        return ["relative_hazard", "lower", "upper"]

    def predictors(
        self, x: Floats, offset: Floats, beta: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        yield beta @ x[1:] + offset, x[1:]

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta)


def trend_statistic(closing: Floats, p: int, places: Sequence[int]) -> float:
    """The score test that these coefficients do not change with log time, as in R's `cox.zph`.

    It is NaN if there is nothing to test, as when all the events are at one time.
    """
    at, (score, trend) = list(places), closing[2 : 2 + 2 * p].reshape(2, p)
    plain, mixed, squared = map(from_triangle, closing[2 + 2 * p :].reshape(3, -1))
    explained = np.linalg.lstsq(plain, mixed[:, at])[0]
    whole = squared[np.ix_(at, at)]
    variance, left = whole - mixed[at] @ explained, trend[at] - score @ explained
    if np.linalg.eigvalsh(variance)[0] <= 1e-10 * whole.diagonal().max():
        return math.nan
    return float(left @ np.linalg.solve(variance, left))


FAMILY = Cox
