"""A column of one table, and its cells as numbers."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import DataError
from fedlogit.worker.reading.tables.spelling import section, shown
from fedlogit.worker.reading.tables.table import Cells, Chunk, Table, is_text


@dataclass(frozen=True)
class Place:
    """A column of one table, for saying where a fault is."""

    table: Table
    index: int
    name: str

    @property
    def column(self) -> str:
        return f"column {shown(self.table.names[self.index].strip())}"

    @property
    def where(self) -> str:
        return f"{self.table.title}, {self.column}"

    @property
    def labels(self) -> dict[str, str]:
        return self.table.labels.get(self.index, {})

    def fault(self, row: int, value: object, kind: str, advice: str) -> DataError:
        return DataError(
            f"{self.table.title}, row {row}, {self.column}: {shown(value)} {advice}",
            kind=kind,
            column=self.name,
        )

    def cells(self, chunk: Chunk) -> Cells:
        return self.checked(chunk.columns[self.index])

    def checked(self, cells: Cells) -> Cells:
        self.table.use(self.index, self.name)
        if isinstance(cells, pl.Series):
            dtype = cells.dtype
            if not (dtype.is_numeric() or is_text(cells) or dtype in (pl.Boolean, pl.Null)):
                raise DataError(
                    f"{self.where} holds {dtype.base_type()} values, which "
                    "are neither numbers nor categories. For an age or an interval, give "
                    "`between` under a variable in the data settings.",
                    kind="values that are neither numbers nor categories",
                    column=self.name,
                )
        return cells

    def not_a_number(self, row: int, value: str) -> DataError:
        return self.fault(
            row,
            value,
            "a value that is not a number",
            f"is not a number. Correct it, or list it in `missing` or `codes` under "
            f"{section(self.name)} in the data settings. If the column holds categories, the "
            "study must give its `levels`; if its numbers use other marks, set `decimal` and "
            "`thousands`.",
        )


def as_floats(cells: Cells) -> Floats:
    if not isinstance(cells, pl.Series):
        return cells
    if cells.dtype == pl.Float64 and 1 < cells.n_chunks() <= len(cells) // 4096:
        # In half the time that polars takes to join them.
        return np.concatenate([piece.to_numpy() for piece in cells.get_chunks()])
    # NumPy converts with less overhead, but small integers with gaps would reach it as singles.
    direct = cells.dtype == pl.Float64 or (cells.dtype.is_integer() and not cells.has_nulls())
    plain = (
        cells if direct and cells.dtype not in (pl.Int128, pl.UInt128) else cells.cast(pl.Float64)
    )
    return plain.to_numpy().astype(np.float64, copy=False)


def beyond_flag(values: Floats) -> NDArray[np.bool_]:
    beyond: NDArray[np.bool_] = (values != 0) & (values != 1) & ~np.isnan(values)
    return beyond
