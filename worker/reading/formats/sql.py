"""The result of a query that the site's own settings name."""

import os
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats.libraries import library
from fedlogit.worker.reading.tables.settings import Query
from fedlogit.worker.reading.tables.table import SAMPLE_ROWS, Cells, Chunk, Table, from_objects

_FETCHED_ROWS = 50_000
_UNREACHABLE = "a database that cannot be reached"


def refresh_stamp(query: Query) -> Callable[[], str]:
    """No database says cheaply whether a result has changed, so it is taken to at intervals."""
    return lambda: str(int(time.time() // query.refresh_seconds))


class QueryResult(Table):
    def __init__(self, query: Query) -> None:
        super().__init__("the query's result", [])
        self._query = query
        with self._run() as result:
            self.names = list(result.keys())
            self._head = result.fetchmany(SAMPLE_ROWS)

    def sample(self, index: int) -> Cells:
        return from_objects([row[index] for row in self._head])

    def chunks(self, indexes: Sequence[int], numeric: Collection[int] = ()) -> Iterator[Chunk]:
        with self._run() as result:
            if list(result.keys()) != self.names:
                raise DataError(
                    "the query's columns changed while it was read.", kind="a query that fails"
                )
            row = 1
            while records := result.fetchmany(_FETCHED_ROWS):
                columns = {i: from_objects([record[i] for record in records]) for i in indexes}
                yield Chunk(dict(columns), range(row, row + len(records)))
                row += len(records)

    @contextmanager
    def _run(self) -> Iterator[Any]:
        """Nothing is ever committed, and SQLite and PostgreSQL are opened read-only."""
        sqlalchemy = library("sqlalchemy", "a database")
        url = _url(sqlalchemy, self._query)
        problem, kind = "the database cannot be reached", _UNREACHABLE
        try:
            engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
            with engine.connect() as connection:
                problem, kind = "the query failed", "a query that fails"
                connection.execution_options(stream_results=True, no_parameters=True)
                if url.get_backend_name() == "postgresql":
                    connection.execution_options(postgresql_readonly=True)
                with connection.exec_driver_sql(self._query.query) as result:
                    yield result
        except ImportError as error:
            raise DataError(
                f"this database needs a driver that is not installed ({error}).",
                kind="a library for the site's data format is not installed",
            ) from None
        except Exception as error:  # Each driver has its own, and not all get wrapped.
            if isinstance(error, DataError):
                raise
            reason = " ".join(str(getattr(error, "orig", error)).split())
            for secret in (url.password, url.query.get("password"), url.query.get("odbc_connect")):
                if secret:
                    reason = reason.replace(str(secret), "***")
            raise DataError(
                f"{problem}: {reason}. Check [sql] in the data settings.", kind=kind
            ) from None


def _url(sqlalchemy: Any, query: Query) -> Any:
    def fault(message: str) -> DataError:
        return DataError(f"[sql] in the data settings: {message}", kind=_UNREACHABLE)

    if (query.url is None) == (query.url_env is None):
        raise fault("give one of `url` and `url_env`.")
    text = query.url.get_secret_value() if query.url else os.environ.get(query.url_env or "")
    if not text:
        raise fault("the URL is empty, or the environment variable in `url_env` is not set.")
    try:
        url = sqlalchemy.make_url(text)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        url = None
    # With a bare @ in the password, the rest of it would be shown as the host's name.
    if url is None or "@" in (url.host or ""):
        raise fault(
            "the URL must look like postgresql://user:password@host/database or "
            "sqlite:///file.db. Write an @ in a password as %40."
        )
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        library("psycopg", "PostgreSQL")
        return url.set(
            drivername="postgresql+psycopg", query={"connect_timeout": "10", **url.query}
        )
    if url.get_backend_name() == "sqlite" and "uri" not in url.query:
        file = Path(url.database or "")
        if not file.is_file():
            raise fault(f"the database {file} does not exist.")
        location = f"file:{quote(file.absolute().as_posix())}"
        return url.set(database=location, query={**url.query, "mode": "ro", "uri": "true"})
    return url
