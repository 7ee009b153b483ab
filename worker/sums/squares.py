"""Weighted cross-products of a block's columns, which are half the work of a round or more."""

from collections.abc import Callable

import numpy as np

from fedlogit.common.base.schema import Floats

#: From a block, which it may overwrite, and the weights of its rows.
Squares = Callable[[Floats, Floats], Floats]

# Single precision errs by about 1e-7 of a diagonal entry. With no eigenvalue of the unit matrix
# under this, that is a small share of the information in every direction.
_LEAST_EIGENVALUE = 3e-3
# Well within the range of single precision.
_LARGEST = 1e25


def double_squares(z: Floats, weights: Floats) -> Floats:
    z *= np.sqrt(weights)
    return z @ z.T


def single_squares(z: Floats, weights: Floats) -> Floats:
    p, n = z.shape
    # BLAS is quickest on a multiple of four columns.
    padded = np.empty((p + -p % 4, n), np.float32)
    with np.errstate(all="ignore"):
        padded[:p], padded[p:] = z, 0
        padded *= np.sqrt(weights, dtype=np.float32)
        products = (padded @ padded.T)[:p, :p].astype(np.float64)
    # Infinities of both signs could not be added up without a warning.
    return np.where(np.isfinite(products), products, np.nan)


def fits_single(products: Floats) -> bool:
    """Whether single precision holds these cross-products well enough for a Newton step."""
    diagonal = products.diagonal()
    if not 1 / _LARGEST < diagonal.min() <= diagonal.max() < _LARGEST:
        return False
    try:
        np.linalg.cholesky(products - np.diag(_LEAST_EIGENVALUE * diagonal))
    except np.linalg.LinAlgError:
        return False
    return True
