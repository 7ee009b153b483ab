"""A column of ids, such as clusters. Only which rows share one matters."""

import hashlib

import numpy as np
import polars as pl

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.labels import meanings
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.table import EXACT_FLOATS, Cells, Chunk, as_series, distinct


def doubt_rounding(place: Place, cells: Cells) -> None:
    """Digits that were lost before the data came here cannot be restored."""
    floating = not isinstance(cells, pl.Series) or cells.dtype.is_float()
    if floating and (as_series(cells).abs() >= EXACT_FLOATS).any():
        place.table.warn(
            f"{place.where} holds ids of 16 digits or more as floating-point numbers, which "
            "round them, so different ids may have become one. Store them as text."
        )


class IdCoder:
    """By a hash, so that an id has one number in every chunk and file. `007` is not `7`."""

    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        self._place = place
        self._words = Vocabulary(need, settings, {})
        self.meanings = meanings(place.where, self._words, labelled=False)

    def __call__(self, chunk: Chunk) -> Floats:
        cells = self._place.cells(chunk)
        doubt_rounding(self._place, cells)
        texts, places = distinct(cells)
        return np.array([*map(self._number, texts), np.nan])[places]

    def _number(self, text: str) -> float:
        value = self._words.translate(text, labelled=False)
        if value is None:
            return np.nan
        # pandas writes the id 7 as 7.0 in a file that has a gap.
        whole = value.strip().removesuffix(".0")
        spelt = whole if whole.isdigit() else value.strip()
        digest = hashlib.blake2b(spelt.encode(errors="replace"), digest_size=8).digest()
        return float(int.from_bytes(digest) >> 11)
