"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

import numpy as np

from fedlogit.common.base.schema import Floats


def pool(
    estimates: Floats, within: Floats, complete_df: float | Floats
) -> tuple[Floats, Floats, Floats]:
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


def missing_information(within: Floats, total: Floats, dfs: Floats) -> Floats:
    """Each term's fraction of missing information, as R's mice gives it."""
    return 1 - (dfs + 1) / (dfs + 3) * np.diag(within) / np.diag(total)


def joint_test(
    estimate: Floats, within: Floats, total: Floats, m: int, complete_df: float
) -> tuple[float, float]:
    """D1 of Li, Raghunathan and Rubin (1991), an F statistic, and its second degrees of freedom.

    Those are held below the complete data's in Barnard and Rubin's way.
    """
    k, errors = len(estimate), np.sqrt(np.diag(within))
    within, total = (matrix / np.outer(errors, errors) for matrix in (within, total))
    increase = max(float(np.trace(np.linalg.solve(within, total))) / k - 1, 1e-12)
    z, t = estimate / errors, k * (m - 1)
    statistic = float(z @ np.linalg.solve(within, z)) / (k * (1 + increase))
    if t > 4:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df / (1 + increase)
    return statistic, 1 / (1 / df + 1 / observed_df)


def pool_chi_squared(statistics: Floats, df: int) -> tuple[float, float]:
    """D2 of Li, Meng, Raghunathan and Rubin (1991) times `df`, and its p-value."""
    from scipy.special import fdtrc

    m = len(statistics)
    increase = max((1 + 1 / m) * float(np.sqrt(statistics).var(ddof=1)), 1e-6)
    f = max((float(statistics.mean()) / df - (m + 1) / (m - 1) * increase) / (1 + increase), 0)
    return f * df, float(fdtrc(df, df ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, f))
