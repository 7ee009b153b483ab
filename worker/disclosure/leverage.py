"""The check of leverage: sums that one row would dominate, though every set is large enough."""

from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.guard import Moments
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.base import Family
from fedlogit.common.stats.basis import Basis
from fedlogit.worker.disclosure.sets import SAMPLE_ROWS
from fedlogit.worker.sums.likelihood import linear_predictor
from fedlogit.worker.sums.rows import Rows

#: One row's share of a column's pooled sum of squares. Real markers reach 0.95, aimed ones 0.98.
MAX_LEVERAGE = 0.97
#: One row's share of the site's weights. At a smaller site, that much happens by chance.
_MAX_SHARE, _LEAST_ROWS = 0.9, 30
#: A typed model may spread its log odds wider than this, as one of a skewed marker does, only if
#: a fifth of the rows still lie where a risk is neither 0 nor 1.
_MAX_SD, _LIVE, _LEAST_LIVE = 10.0, 5.0, 0.2


def high_leverage(rows: Rows, design: Design, moments: Moments) -> str | None:
    """The cause, for the site's own log."""
    names = [*design.names, design.formula.outcome.name]
    for name, values, mean, sd in zip(
        names, [*rows.x, rows.y], moments.mean, moments.sd, strict=True
    ):
        if sd > 0 and rows.n:
            ends = np.fmin.reduce(values), np.fmax.reduce(values)  # of those that are not missing
            far = np.array(ends) if rows.weights is None else values
            squares = ((far - mean) / sd) ** 2 * (1 if rows.weights is None else rows.weights)
            if squares.max() > MAX_LEVERAGE * (moments.weight - 1):
                return f"one row has nearly all the spread of {quoted(name)}"
    if rows.weights is not None and rows.weights.max(initial=0) > _MAX_SHARE * moments.weight:
        return "one row has nearly all the weight"
    return None


def too_steep(eta: Floats, family: Family) -> str | None:
    """For a linear predictor that the analyst typed: an offset, or a model."""
    eta = eta[np.isfinite(eta)]
    if family.linear or not len(eta):
        return None
    if eta.std() > _MAX_SD and np.mean(np.abs(eta) < _LIVE) < _LEAST_LIVE:
        return "the offset or the typed model is so steep that few rows have any weight"
    return _gathered(eta, family)


def gathered_weights(
    rows: Rows, basis: Basis, family: Family, beta: Floats, columns: Sequence[int] | None
) -> str | None:
    """For a round of fitting, with coefficients for the design or for these of its columns."""
    if family.linear or not rows.n:
        return None
    if len(beta) != len(rows.x if columns is None else columns):
        return None

    def eta(some: Rows) -> Floats:
        if columns is None:
            return linear_predictor(some, basis, beta)
        return linear_predictor(some.select(columns), basis.select(columns), beta)

    # No row's weight exceeds a quarter, so the first rows nearly always settle it.
    some = rows.take(np.arange(min(rows.n, 8 * SAMPLE_ROWS)))
    if family.binary and np.exp(_log_weights(eta(some), family)).sum() > 0.25 / _MAX_SHARE:
        return None
    return _gathered(eta(rows), family)


def _log_weights(eta: Floats, family: Family) -> Floats:
    return -np.logaddexp(0, eta) - np.logaddexp(0, -eta) if family.binary else eta


def _gathered(eta: Floats, family: Family) -> str | None:
    logs = _log_weights(eta, family)
    if len(eta) >= _LEAST_ROWS and _MAX_SHARE * np.exp(logs - logs.max()).sum() < 1:
        return "the weights have gathered on one row"
    return None
