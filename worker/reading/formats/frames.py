"""Tables that are already in memory: polars and pandas frames."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from fedlogit.worker.reading.tables.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Table,
    from_objects,
    sliced,
)


class Frame(Table):
    """One chunk, in which float64 columns are the frame's own memory. Rows count from 1."""

    def __init__(self, frame: Any) -> None:
        super().__init__("the data frame", [str(name) for name in frame.columns], cheap=True)
        self._frame = frame

    def _column(self, index: int, rows: int | None = None) -> Cells:
        if isinstance(self._frame, pl.DataFrame):
            series = self._frame.to_series(index)
            series = series if rows is None or len(series) <= rows else series.head(rows)
            return from_objects(series.to_list()) if series.dtype == pl.Object else series
        return _from_pandas(self._frame.iloc[:rows, index])

    def sample(self, index: int) -> Cells:
        return self._column(index, SAMPLE_ROWS)

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        if height := len(self._frame):
            yield Chunk({i: self._column(i) for i in indexes}, range(1, height + 1))


class Columns(Table):
    """A file that had to be parsed whole."""

    def __init__(self, title: str, names: list[str], cells: list[pl.Series]) -> None:
        super().__init__(title, names, cheap=True)
        self.cells = cells

    def sample(self, index: int) -> Cells:
        return self.cells[index][:SAMPLE_ROWS]

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        return sliced({index: self.cells[index] for index in indexes}, 1)


def is_frame(data: object) -> bool:
    # Told by its shape, so that pandas is imported only by those who use it.
    return isinstance(data, pl.DataFrame) or (hasattr(data, "iloc") and hasattr(data, "columns"))


def _zoned(series: Any) -> pl.Series:
    """With each time's offset, as the other end of an interval may be on another clock."""
    utc = series.dt.tz_convert("UTC").dt.tz_localize(None).astype("datetime64[us]")
    try:
        return pl.Series(utc.to_numpy()).dt.convert_time_zone(str(series.dt.tz))
    except pl.exceptions.PolarsError:  # A fixed offset has no name that polars knows.
        return from_objects(series.to_numpy(dtype=object, na_value=None).tolist())


def _from_pandas(series: Any) -> Cells:
    """Through NumPy, as polars' own conversion needs pyarrow."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        array = series.to_numpy()
        if dtype.kind == "f" and dtype != np.float32:
            return np.asarray(array, np.float64)
        return pl.Series(array.astype(dtype.newbyteorder("="), copy=False))
    if dtype.kind == "M" and isinstance(dtype, np.dtype):
        return pl.Series(series.to_numpy().astype("datetime64[us]"))
    if dtype.kind == "M":  # With a time zone, or held by Arrow.
        zoned = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
        return _zoned(series) if zoned else pl.Series(series.astype("datetime64[us]").to_numpy())
    if dtype.kind == "m":
        return pl.Series(series.astype("timedelta64[us]").to_numpy())
    if dtype.name == "category":
        categories = [str(category) for category in dtype.categories]
        values = pl.Series(categories, dtype=pl.Enum(list(dict.fromkeys(categories))))
        codes = pl.Series(series.cat.codes.to_numpy()).cast(pl.Int64)
        return values.gather(codes.set(codes < 0, None))
    if dtype.kind == "f":
        if dtype.itemsize == 4:
            return pl.Series(series.to_numpy(dtype=np.float32, na_value=np.nan))
        return np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan))
    return from_objects(series.to_numpy(dtype=object, na_value=None).tolist())
