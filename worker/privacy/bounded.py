"""Sums that one row moves by at most `UNIT`, whatever the row holds.

The guarantee rests on this file and on `noise`, and on no argument of the coordinator's. Each row
is made whole numbers by itself, its length is checked in whole numbers, and the sums are exact, so
rounding adds nothing. Callers must work out each row's values from that row alone, and so use no
matrix product, whose rounding depends on where a row stands.
"""

from dataclasses import dataclass
from math import isqrt

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.accounting import UNIT

Integers = NDArray[np.int64]
Cells = NDArray[np.intp]

# Sums of this many products of up to `UNIT` are exact in floating point.
_BLOCK = 2**16


@dataclass(frozen=True)
class Bounded:
    """Made only here. In units of `UNIT`."""

    values: Integers


def counts(cells: Cells, size: int) -> Bounded:
    """How many rows are in each cell. A row has one cell, or none if that is out of range."""
    inside = cells[(cells >= 0) & (cells < size)]
    return Bounded(np.bincount(inside, minlength=size).astype(np.int64) * UNIT)


def total(vectors: Floats) -> Bounded:
    """The sum of the rows' vectors, given as values by rows, each cut to a length of 1."""
    return Bounded(_clipped(vectors, UNIT).sum(axis=1))


def products(vectors: Floats) -> Bounded:
    """The sum of their outer products. That of a vector of length 1 has length 1 too."""
    whole = _clipped(vectors, isqrt(UNIT))
    found = np.zeros((len(whole), len(whole)), np.int64)
    for start in range(0, whole.shape[1], _BLOCK):
        block = whole[:, start : start + _BLOCK].astype(float)
        found += (block @ block.T).astype(np.int64)
    return Bounded(found.ravel())


def squared_lengths(vectors: Floats) -> Floats:
    found = np.zeros(vectors.shape[1])
    for values in vectors:
        found += values * values
    return found


def _clipped(vectors: Floats, unit: int) -> Integers:
    with np.errstate(all="ignore"):
        lengths = np.sqrt(squared_lengths(vectors))
        # Leaves room for rounding, which moves each value by a half at most.
        room = unit - len(vectors) ** 0.5 / 2 - 1e-6
        scaled = vectors * np.minimum(unit, room / lengths)
    whole = np.rint(np.where(np.isfinite(lengths), scaled, 0.0)).clip(-unit, unit).astype(np.int64)
    squares = np.zeros(whole.shape[1], np.int64)
    for values in whole:
        squares = np.minimum(squares + values * values, unit**2 + 1)
    whole[:, squares > unit**2] = 0
    return whole
