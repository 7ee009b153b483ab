"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

import numpy as np

from fedlogit.common.base.schema import Floats


def pool(estimates: Floats, within: Floats, complete_df: float) -> tuple[Floats, Floats, Floats]:
    """The estimate, its covariance, and each term's degrees of freedom.

    `estimates` has a row for each imputation, and `within` is the mean of their covariances.
    """
    m = len(estimates)
    deviations = estimates - estimates.mean(axis=0)
    between = (1 + 1 / m) * deviations.T @ deviations / (m - 1)
    total = within + between
    missing = np.diag(between) / np.diag(total)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing)
    return estimates.mean(axis=0), total, 1 / (missing**2 / (m - 1) + 1 / observed_df)
