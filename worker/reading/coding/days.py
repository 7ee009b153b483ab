"""A column of dates that a study reads as such."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.dictionary import Need
from fedlogit.worker.reading.coding.dates import MONTH, DateReader
from fedlogit.worker.reading.coding.labels import meanings
from fedlogit.worker.reading.coding.levels import Vocabulary
from fedlogit.worker.reading.tables.place import Place
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.table import Chunk


class DayCoder:
    """Gives the days since 1970-01-01. A time of day is left out."""

    def __init__(self, place: Place, need: Need, settings: DataSettings) -> None:
        own = settings.variable(need.name)
        missing = [*settings.missing, *own.missing, *need.variable.missing]
        self._read = DateReader(
            place, own.dates or settings.dates, missing, zone=settings.time_zone, least=MONTH
        )
        self.meanings = meanings(place.where, Vocabulary(need, settings, {}), labelled=False)

    def __call__(self, chunk: Chunk) -> Floats:
        days = self._read(chunk).times.astype("M8[D]")
        return np.where(np.isnat(days), np.nan, days.astype(np.int64))
