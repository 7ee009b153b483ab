"""A SQLite database that is handed over as a file."""

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial

from fedlogit.common.base.platforms import sqlite_uri
from fedlogit.worker.reading.formats.choosing import choose
from fedlogit.worker.reading.formats.content import Content
from fedlogit.worker.reading.formats.text_stream import decoded
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import shown
from fedlogit.worker.reading.tables.table import (
    SAMPLE_ROWS,
    Cells,
    Chunk,
    Table,
    damaged,
    from_objects,
)

_FETCHED_ROWS = 50_000


def open_sqlite(content: Content, settings: DataSettings, wanted: Sequence[str]) -> Table:
    with _connected(content, settings) as database:
        listing = "select name, type from sqlite_master where type in ('table', 'view')"
        kinds = {n: kind for n, kind in database.execute(listing) if not n.startswith("sqlite_")}
    tables = {name: partial(_SqliteTable, content, name, settings) for name in kinds}
    views = [name for name in kinds if kinds[name] == "view"]
    return choose(tables, content.title, "table", settings, wanted, hidden=views)


class _SqliteTable(Table):
    def __init__(self, content: Content, name: str, settings: DataSettings) -> None:
        super().__init__(f"{content.title}, table {shown(name)}", [])
        self._connected = partial(_connected, content, settings)
        # Every column, as asking for fewer might use an index and so give another order.
        self._query = 'select * from "{}"'.format(name.replace('"', '""'))
        with self._connected() as database:
            cursor = database.execute(self._query)
            self.names = [column[0] for column in cursor.description]
            self._head = cursor.fetchmany(SAMPLE_ROWS)

    def sample(self, index: int) -> Cells:
        return from_objects([row[index] for row in self._head])

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        with self._connected() as database:
            cursor, row = database.execute(self._query), 1
            while records := cursor.fetchmany(_FETCHED_ROWS):
                columns = {i: from_objects([record[i] for record in records]) for i in indexes}
                yield Chunk(dict(columns), range(row, row + len(records)))
                row += len(records)


@contextmanager
def _connected(content: Content, settings: DataSettings) -> Iterator[sqlite3.Connection]:
    place = f"{sqlite_uri(content.path.absolute())}?mode=ro" if content.path else ":memory:"
    try:
        with closing(sqlite3.connect(place, uri=True, check_same_thread=False)) as database:
            if not content.path:
                image = content.read()
                # These two bytes would call for a write-ahead log, which memory cannot have.
                database.deserialize(image[:18] + b"\1\1" + image[20:])
            database.execute("pragma trusted_schema = off")
            database.text_factory = partial(decoded, encoding=settings.encoding)
            yield database
    except sqlite3.Error as error:
        raise damaged(content.title, "SQLite", error) from None
