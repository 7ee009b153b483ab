"""Parquet and Feather files."""

import io
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import polars as pl

from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.tables.table import SAMPLE_ROWS, Chunk, Table, damaged, parsing, sliced

_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
#: Columns whose first cells are read together.
_TOGETHER = 32


class ArrowFile(Table):
    def __init__(self, content: Content, form: str) -> None:
        super().__init__(content.title, [], cheap=True)
        self._form = form
        # polars would map a Feather file, and then truncating it would crash the process.
        on_disk = content.path if form == "Parquet" else None
        self._source = on_disk.absolute() if on_disk else content.read()
        self._heads: dict[int, pl.Series] = {}
        with parsing(self.title, form):
            self.names = self._scan.collect_schema().names()

    @cached_property
    def _scan(self) -> pl.LazyFrame:
        if self._form == "Parquet":
            return pl.scan_parquet(self._source, glob=False, hive_partitioning=False)
        return (
            pl.read_ipc_stream(self._source).lazy()
            if self._is_stream
            else pl.scan_ipc(self._source)
        )

    @property
    def _is_stream(self) -> bool:
        return isinstance(self._source, bytes) and self._source.startswith(b"\xff")

    def sample(self, index: int) -> pl.Series:
        if index not in self._heads:
            near = range(index, min(index + _TOGETHER, len(self.names)))
            self._heads |= zip(near, self._columns(near, SAMPLE_ROWS), strict=True)
        return self._factor(index, self._heads[index])

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        row = 1
        for frame in self._frames(indexes):
            yield from sliced(
                dict(zip(indexes, map(self._factor, indexes, frame), strict=True)), row
            )
            row += len(frame[0])

    def _frames(self, indexes: Sequence[int]) -> Iterator[list[pl.Series]]:
        done = 0
        try:
            # As polars decodes them: batches of a set size would have to be copied together.
            for frame in self._scan.select(pl.nth(indexes)).collect_batches():
                yield frame.get_columns()
                done += frame.height
        except _FAULTS:
            yield [column[done:] for column in self._columns(indexes, None)]

    def _columns(self, indexes: Sequence[int], rows: int | None) -> list[pl.Series]:
        """A column that cannot be decoded is empty, and a fault only to those who use it."""
        scan = self._scan if rows is None else self._scan.head(rows)
        try:
            return scan.select(pl.nth(indexes)).collect().get_columns()
        except _FAULTS as error:
            if len(indexes) > 1:
                return [self._columns([index], rows)[0] for index in indexes]
            fault = damaged(self.title, self._form, error)
            if "utf" not in str(error).lower():
                raise fault from None
        self.faults[indexes[0]] = fault
        with parsing(self.title, self._form):
            return [pl.repeat(None, scan.select(pl.len()).collect().item(), eager=True)]

    def _factor(self, index: int, cells: pl.Series) -> pl.Series:
        if cells.dtype != pl.Categorical or not (levels := self._levels.get(index)):
            return cells
        # Later row groups may have levels of their own.
        others = cells.unique().drop_nulls().cast(pl.String).sort()
        return cells.cast(pl.String).cast(pl.Enum(list(dict.fromkeys([*levels, *others]))))

    @cached_property
    def _levels(self) -> dict[int, list[str]]:
        """R and pandas keep a factor's order in its dictionary, which polars does not show."""
        import arro3.core
        import arro3.io

        source = self._source
        with (
            parsing(self.title, self._form),
            io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file,
        ):
            if self._form == "Parquet":
                reader = arro3.io.read_parquet(file, batch_size=1)
            else:
                reader = (arro3.io.read_ipc_stream if self._is_stream else arro3.io.read_ipc)(file)
            batch = reader.read_next_batch()
            return {
                index: [
                    str(level)
                    for level in arro3.core.dictionary_dictionary(batch.column(index)).to_pylist()
                    if level is not None
                ]
                for index, field in enumerate(map(reader.schema.field, range(len(self.names))))
                # polars' own Categorical has no order.
                if arro3.core.DataType.is_dictionary(field.type)
                and not any(key.startswith(b"_PL_") for key in field.metadata)
            }
