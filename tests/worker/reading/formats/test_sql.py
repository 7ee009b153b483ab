"""A query in the site's own settings, on SQLite and on a local PostgreSQL if one answers."""

import os
import sqlite3
import sys
import time
import uuid
from contextlib import closing

import psycopg
import pytest
import sqlalchemy

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats.sql import QueryResult
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings, Query
from support.exports import CLEAN, assert_clean, at_site, fault

POSTGRES = os.environ.get("FEDLOGIT_TEST_POSTGRES", "postgresql://127.0.0.1:5432/test")


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def database(request, tmp_path_factory):
    """A URL, and the name of a table that holds the cohort."""
    table = f"cohort_{uuid.uuid4().hex}"
    if request.param == "sqlite":
        file = tmp_path_factory.mktemp("sql") / "a b.db"
        url, connection, mark = f"sqlite:///{file}", sqlite3.connect(file), "?"
    else:
        try:
            url, connection, mark = POSTGRES, psycopg.connect(POSTGRES, connect_timeout=2), "%s"
        except psycopg.OperationalError:
            pytest.skip("no PostgreSQL answers; set FEDLOGIT_TEST_POSTGRES to its URL")
    with closing(connection):
        connection.execute(f"create table {table} (y boolean, age int, dose numeric, ward text)")
        rows = [(bool(y), *rest) for y, *rest in CLEAN.rows()]
        marks = ", ".join([mark] * 4)
        connection.cursor().executemany(f"insert into {table} values ({marks})", rows)
        connection.commit()
        yield url, table
        connection.execute(f"drop table {table}")
        connection.commit()


def test_a_query_reads_as_the_clean_file(database, monkeypatch):
    url, table = database
    monkeypatch.setenv("COHORT_URL", url)
    query = f"select * from {table} where ward not like '%:x%';"
    assert_clean(None, sql={"url_env": "COHORT_URL", "query": query})


def test_null_is_missing(database):
    query = "select 1 as y, null as x union all select 0, 2.5"
    rows = at_site(None, sql={"url": database[0], "query": query})
    assert (rows.x[1].tolist(), rows.dropped) == ([2.5], 1)


def test_a_query_cannot_change_the_database(database):
    url, table = database
    error = fault(None, sql={"url": url, "query": f"delete from {table} returning y, age as x"})
    assert error.outward == "a query that fails"
    assert_clean(None, sql={"url": url, "query": f"select * from {table}"})


def test_the_database_s_own_words_stay_at_the_site(database):
    error = fault(None, sql={"url": database[0], "query": "select * from hiv_clinic"})
    assert "hiv_clinic" in str(error)
    assert error.outward == "a query that fails"


def test_a_password_is_never_shown(monkeypatch):
    def refuse(url, **options):
        raise RuntimeError(f"cannot log in with {url.password}")

    monkeypatch.setattr(sqlalchemy, "create_engine", refuse)
    for url in "postgresql://me:s3cret@127.0.0.1/db", "postgresql://me:a@s3cret@127.0.0.1/db":
        assert "s3cret" not in str(fault(None, sql={"url": url, "query": "select 1"}))


def test_a_mistyped_sqlite_file_is_not_created(tmp_path):
    error = fault(None, sql={"url": f"sqlite:///{tmp_path}/a.db", "query": "select 1"})
    assert "does not exist" in str(error)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("module", "extra"), [("sqlalchemy", "sql"), ("psycopg", "postgres")])
def test_a_missing_extra_says_how_to_install_it(monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'`{extra}` extra). Run: {sys.executable} -m pip install "{module}' in str(
        fault(None, sql={"url": POSTGRES, "query": "select 1"})
    )


def test_a_watched_query_is_due_again_after_its_interval():
    settings = DataSettings(sql={"url": "sqlite://", "query": "select 1", "refresh_seconds": 0.01})
    source = open_source(None, settings, watch=True)
    before = source.parts()
    time.sleep(0.02)
    assert source.parts() != before


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ({"url": "sqlite://", "url_env": "PATH"}, "give one of"),
        ({"url_env": "FEDLOGIT_NOT_SET"}, "is not set"),
        ({"url": "cohort.db"}, "must look like"),
    ],
)
def test_a_query_needs_one_address(address, cause):
    assert cause in str(fault(None, sql={"query": "select 1", **address}))


def test_columns_that_change_places_between_two_readings_are_noticed(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.execute("create table t as select 1 as y, 0 as x")
        table = QueryResult(Query(url=f"sqlite:///{tmp_path}/a.db", query="select * from t"))
        connection.executescript("drop table t; create table t as select 0 as x, 1 as y")
    with pytest.raises(DataError, match=r"^the query's columns changed"):
        list(table.chunks([0, 1]))
