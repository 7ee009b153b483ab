"""Parquet files."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from fedlogit.worker.reading.table import SAMPLE_ROWS, Chunk, Table, damaged, sliced


class Parquet(Table):
    def __init__(self, path: Path, title: str) -> None:
        super().__init__(title, [], cheap=True)
        self._path = path
        with self._scan() as scan:
            self._schema = scan.collect_schema()
        self.names = self._schema.names()

    @contextmanager
    def _scan(self) -> Iterator[pl.LazyFrame]:
        try:
            yield pl.scan_parquet(self._path.absolute(), glob=False, hive_partitioning=False)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise damaged(self.title, "Parquet", error) from None

    def sample(self, index: int) -> pl.Series:
        with self._scan() as scan:
            return scan.select(pl.nth(index)).head(SAMPLE_ROWS).collect().to_series()

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        with self._scan() as scan:
            row = 1
            # As polars decodes them: batches of a set size would have to be copied together.
            for frame in scan.select(pl.nth(indexes)).collect_batches():
                yield from sliced(dict(zip(indexes, frame, strict=True)), row)
                row += frame.height
