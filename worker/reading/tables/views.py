"""Tables that are made of another."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from fedlogit.worker.reading.tables.table import Cells, Chunk, Ints, Table


class View(Table):
    """Another table, with all that is known of it. A subclass changes its rows or columns."""

    def __init__(self, table: Table) -> None:
        vars(self).update({name: getattr(table, name) for name in Table.__dataclass_fields__})
        self.beneath = table

    def sample(self, index: int) -> Cells:
        return self.beneath.sample(index)

    def encoding_note(self) -> str:
        return self.beneath.encoding_note()


class InMemory(View):
    """Read once and kept, as a query may give other rows each time that it runs."""

    @cached_property
    def _chunks(self) -> list[Chunk]:
        return list(self.beneath.chunks(range(len(self.names))))

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        for chunk in self._chunks:
            yield Chunk({index: chunk.columns[index] for index in indexes}, chunk.rows)


class Without(View):
    """A table less the rows with these numbers."""

    def __init__(self, table: Table, rows: Ints) -> None:
        super().__init__(table)
        self._rows = rows

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        for chunk in self.beneath.chunks(indexes, numeric):
            if len(kept := np.flatnonzero(~np.isin(chunk.rows, self._rows))):
                yield chunk.take(kept)
