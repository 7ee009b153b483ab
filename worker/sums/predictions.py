"""A site's rows in order of predicted risk, and their sums by group."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.models.base import Family
from fedlogit.common.stats.grouping import Ints, run_sums
from fedlogit.common.stats.logistic import expit
from fedlogit.common.stats.performance import OutcomeCounts
from fedlogit.worker.sums.blocks import over_spans
from fedlogit.worker.sums.rows import Rows

# Its square, summed over any number of rows, can still be masked.
_MAX_ETA = 1e12


@dataclass(frozen=True)
class Ranked:
    eta: Floats
    y: Floats
    weights: Floats
    #: Where each is among the site's rows.
    order: Ints

    def up_to(self, bounds: Floats) -> Ints:
        """How many rows lie at or below each bound."""
        return self.eta.searchsorted(bounds, "right")

    def groups(self, ends: Ints) -> Ints:
        """Each row's group, in the site's own order. All but the last end before these rows."""
        groups = np.empty(len(self.eta), np.int64)
        sizes = np.diff(ends, prepend=0, append=len(self.eta))
        groups[self.order] = np.repeat(np.arange(len(sizes)), sizes)
        return groups

    def outcome_counts(self, groups: Ints, deciles: Ints, ranks: Floats) -> OutcomeCounts:
        """Groups and deciles are given by the row after their last. Each row has a rank."""
        risk, weights = expit(self.eta), self.weights
        events = weights * self.y
        return OutcomeCounts(
            run_sums(events, groups),
            run_sums(weights - events, groups),
            run_sums(weights * risk, deciles),
            run_sums(weights * expit(-self.eta), deciles),
            float(events @ ranks),
            float(weights @ (self.y - risk) ** 2),
        )


def predictions(rows: Rows, coefficients: Floats, folds: Ints | None = None) -> Floats:
    """The linear predictor. With each row's fold, `coefficients` has a row for each fold."""
    eta = np.zeros(rows.n) if rows.offset is None else rows.offset.copy()
    used = np.flatnonzero(np.atleast_2d(coefficients).any(axis=0))

    # Not a matrix product, whose last bit depends on where in the matrix a row lies.
    def add(span: slice) -> None:
        total, term = eta[span], np.empty(span.stop - span.start)
        with np.errstate(over="ignore", invalid="ignore"):
            for j in used:
                factor = coefficients[j] if folds is None else coefficients[folds[span], j]
                total += np.multiply(rows.x[j][span], factor, out=term)

    over_spans(rows.x, add)
    return eta


def check_size(eta: Floats, family: Family) -> None:
    if not (np.abs(eta) < _MAX_ETA).all():
        what = "log odds" if family.binary else "predictions"
        raise FitError(
            f"the model's {what} exceed {_MAX_ETA:.0e}; check its coefficients and their units"
        )


def rank(rows: Rows, eta: Floats, decimals: int | None = None) -> Ranked:
    """With `decimals`, the linear predictor is rounded and its ties stay in file order."""
    if decimals is not None:
        eta = eta.round(decimals)
    order = np.argsort(eta, stable=decimals is not None)
    weights = np.ones(rows.n) if rows.weights is None else rows.weights[order]
    return Ranked(eta[order], rows.y[order], weights, order)
