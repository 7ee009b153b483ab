"""Symmetric matrices: packing, solving, and finding their null directions."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats

# A column is aliased when the earlier ones leave less than this share of its sum of squares.
_ALIASED = 1e-11


def triangle_size(p: int) -> int:
    return p * (p + 1) // 2


@lru_cache(maxsize=64)
def _lower(p: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    return np.tril_indices(p)


def to_triangle(matrix: Floats) -> Floats:
    return matrix[_lower(len(matrix))]


def from_triangle(triangle: Floats) -> Floats:
    p = math.isqrt(2 * len(triangle))
    rows, columns = _lower(p)
    matrix = np.empty((p, p))
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


def whitener(matrix: Floats) -> Floats:
    """W with W'W the inverse of `matrix`. Raises LinAlgError unless it is positive definite."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrix)), np.float64)


def inverse(matrix: Floats) -> Floats:
    root = whitener(matrix)
    return root.T @ root


def solve(matrix: Floats, vector: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrix, vector), np.float64)


def aliased_columns(gram: Floats) -> dict[int, list[int]]:
    """Each column that is a combination of earlier ones, with those that it combines."""
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    unit = gram / np.outer(norms, norms)
    try:
        if np.diag(np.linalg.cholesky(unit)).min(initial=1) ** 2 > _ALIASED:
            return {}
    except np.linalg.LinAlgError:
        pass
    rest = unit.copy()
    kept: list[int] = []
    aliased = {}
    for j in range(len(unit)):
        if rest[j, j] > _ALIASED:
            kept.append(j)
            rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
        else:
            weights = solve(unit[np.ix_(kept, kept)], unit[kept, j]) if kept else np.empty(0)
            aliased[j] = [k for k, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-5]
    return aliased
