"""The logistic likelihood of single rows, safe for any linear predictor."""

import numpy as np

from fedlogit.common.base.schema import Floats


def expit(eta: Floats) -> Floats:
    tail = np.exp(-np.abs(eta))
    return np.asarray(np.where(eta >= 0, 1, tail) / (1 + tail))


def logistic_terms(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's deviance, y - mu, and mu (1 - mu).

    All come from exp(-|eta|), which cannot overflow, and none subtracts mu from 1, which would
    round a well-predicted row's part to nothing.
    """
    sign = 2 * y - 1
    margin = sign * eta
    tail = np.exp(-np.abs(eta))
    larger = 1 / (1 + tail)
    deviance = 2 * (np.log1p(tail) - np.minimum(margin, 0))
    # The risk of the other outcome. `where` would branch on every row, at several times the cost.
    other = np.maximum(tail, margin < 0) * larger
    return deviance, sign * other, tail * larger * larger
