"""How a variable differs between Table 1's columns. Only figures that are shown are used."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.studies.description import Summary


def standardised_difference(first: Summary, second: Summary) -> float | None:
    """Austin (2009); for several levels, Yang and Dalton (2012)."""
    if not first.levels:
        if first.mean is None or second.mean is None or first.sd is None or second.sd is None:
            return None
        spread = math.hypot(first.sd, second.sd) / math.sqrt(2)
        return abs(second.mean - first.mean) / spread if spread else None
    table = np.array([[each.n for each in side.levels] for side in (first, second)], float)
    if np.isnan(table).any() or not table.sum(axis=1).all():
        return None
    shares = (table / table.sum(axis=1, keepdims=True))[:, table.any(axis=0)][:, 1:]
    covariance = sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
    if not table.all(axis=0).any():  # no level is in both classes
        return None
    gap = shares[1] - shares[0]
    return math.sqrt(gap @ np.linalg.solve(covariance, gap)) if len(gap) else 0.0


def largest_difference(columns: Sequence[Summary]) -> float | None:
    """Among all pairs of columns. None if that of any pair is unknown."""
    found = [standardised_difference(*pair) for pair in combinations(columns, 2)]
    return None if None in found else max((each or 0.0 for each in found), default=None)


def p_value(columns: Sequence[Summary], sizes: Sequence[int]) -> float | None:
    """Pearson's chi-squared test for categories, and Welch's (1951) for numbers."""
    if columns[0].levels:
        return _pearson(np.array([[each.n for each in own.levels] for own in columns], float))
    missing, mean, sd = np.array([[own.missing, own.mean, own.sd] for own in columns], float).T
    n, k = np.array(sizes) - missing, len(columns)
    if np.isnan([n, mean, sd]).any() or not sd.all():
        return None
    from scipy.special import fdtrc

    precision = n / sd**2
    share = precision / precision.sum()
    spread = float(((1 - share) ** 2 / (n - 1)).sum()) / (k * k - 1)
    statistic = precision @ (mean - share @ mean) ** 2 / ((k - 1) * (1 + 2 * (k - 2) * spread))
    return float(fdtrc(k - 1, 1 / (3 * spread), statistic))


def _pearson(table: Floats) -> float | None:
    if np.isnan(table).any():
        return None
    table = table[np.ix_(table.any(axis=1), table.any(axis=0))]
    if min(table.shape) < 2:
        return None
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    df = (len(table) - 1) * (table.shape[1] - 1)
    return chi_squared_tail(float(((table - expected) ** 2 / expected).sum()), df)
