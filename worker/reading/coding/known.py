"""Coding text that has been seen before, several times faster than finding its distinct values.

Spellings are matched by a 64-bit hash. A new one passes for an old one about once in 10^19.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.worker.reading.tables.table import Cells, Ints

_SLOTS = 2**14


class KnownSpellings:
    def __init__(self) -> None:
        # An empty slot holds a hash that belongs to the next, and so matches nothing.
        self._hashes = np.arange(1, _SLOTS + 1, dtype=np.int64)
        self._codes = np.full(_SLOTS, np.nan)

    def add(self, codes: Mapping[str, float]) -> None:
        """Of two that want one slot, the other stays unknown, which only costs time."""
        hashes = _hashes(pl.Series([*codes, None], dtype=pl.String))
        for hashed, code in zip(hashes, [*codes.values(), np.nan], strict=True):
            self._hashes[hashed % _SLOTS], self._codes[hashed % _SLOTS] = hashed, code

    def codes(self, cells: Cells) -> Floats | None:
        """None unless the cells are text, all of it known."""
        if not (isinstance(cells, pl.Series) and cells.dtype == pl.String):
            return None
        hashes = _hashes(cells)
        slots = hashes & (_SLOTS - 1)
        return self._codes.take(slots) if (self._hashes.take(slots) == hashes).all() else None


def _hashes(text: pl.Series) -> Ints:
    return text.hash().to_numpy().view(np.int64)
