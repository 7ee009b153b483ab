"""The hashes by which a site knows a row again, and the way of a reader's warnings."""

import logging
import sqlite3
from datetime import date, time, timedelta
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.worker.reading.formats.delimited import Delimited
from fedlogit.worker.reading.identity.hashing import text_hashes
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.source import NotReadyError
from support.exports import CLEAN, WRITERS, as_text, grid, saved, workbook

AGE = [Need("age", "numeric", Variable())]
NUMBERED = CLEAN.with_row_index("id", 7)


def identity(data, **settings):
    source = open_source(data, DataSettings(**settings))
    (part,) = source.parts()
    ages = np.concatenate([batch.columns["age"] for batch in source.read(part, AGE)])
    assert len(source.keys(part)) == len(ages)
    return source.keys(part).tolist(), None if (ids := source.ids(part)) is None else ids.tolist()


@pytest.mark.parametrize("form", ["parquet", "xlsx", "sav"])
def test_a_row_keeps_its_hashes_in_any_format_and_order(tmp_path, form):
    keys, ids = identity(saved(tmp_path, as_text(NUMBERED)), id="id")
    WRITERS[form](NUMBERED.reverse().select(NUMBERED.columns[::-1]), tmp_path / f"a.{form}")
    assert identity(tmp_path / f"a.{form}", id="id") == (keys[::-1], ids[::-1])
    assert len(set(keys)) == len(set(ids)) == CLEAN.height


def test_a_change_in_an_unused_column_changes_that_key_alone_and_no_id(tmp_path):
    keys, ids = identity(NUMBERED, id="id")
    text = NUMBERED.cast(pl.String).with_columns(pl.col("id").str.zfill(5), note=pl.lit("NA"))
    text[3, "dose"] = "high"
    later, same = identity(saved(tmp_path, as_text(text)), id="id")
    assert same == ids
    assert np.flatnonzero(np.array(keys, np.uint64) != np.array(later, np.uint64)).tolist() == [3]
    assert identity(NUMBERED)[1] is None


def test_padding_has_no_key_but_an_incomplete_row_has(tmp_path):
    rows = grid(NUMBERED)
    rows[5:5] = [[None] * 5, [1, None, None, None, None]]
    keys, ids = identity(workbook(tmp_path / "a.xlsx", data=rows), id="id")
    assert (keys[:4] + keys[5:], ids[:4] + ids[5:]) == identity(NUMBERED, id="id")


def test_text_is_hashed_in_full_and_alike_in_every_version():
    texts = ["a" * size + end for size in range(30) for end in ("b", "é", "b\0")]
    assert len(set(text_hashes(pl.Series(texts)).tolist())) == len(texts)
    # Sites store these, so another value would make every patient a new one.
    assert identity(pl.DataFrame({"age": [61], "ward": ["intensive care"]}))[0] == [
        11084752914676008491
    ]


def test_columns_of_any_type_have_a_hash():
    cells = [[1], {"a": 1}, b"\xff", Decimal("1.5"), time(8), timedelta(1), date(2020, 1, 1), True]
    for cell in cells:
        assert len(set(identity(pl.DataFrame({"age": 1, "odd": [cell, None], "no": None}))[0])) == 2


def test_keys_are_those_of_the_rows_that_were_read(tmp_path):
    with sqlite3.connect(tmp_path / "a.db") as database:
        database.execute("create table t (age)")
        database.executemany("insert into t values (?)", [(age,) for age in range(50)])
    query = {"url": f"sqlite:///{tmp_path}/a.db", "query": "select * from t order by random()"}
    source = open_source(None, DataSettings(sql=query))
    for _ in range(2):
        (batch,) = source.read("query", AGE)
        assert source.keys("query").tolist() == identity(pl.DataFrame(batch.columns))[0]
    source = open_source(saved(tmp_path, as_text()))
    list(source.read("site.csv", AGE))
    saved(tmp_path, as_text(CLEAN[1:]))
    source.parts()
    with pytest.raises(NotReadyError):
        source.keys("site.csv")


def test_a_readers_warning_reaches_whoever_owns_the_data(tmp_path, monkeypatch, caplog):
    chunks = Delimited.chunks
    monkeypatch.setattr(Delimited, "chunks", lambda t, *a: t.warn("a doubt") or chunks(t, *a))
    file = saved(tmp_path, as_text())
    result = fedlogit.fit("y ~ age", file, site_column="ward")
    assert result.warnings == ["a doubt"]
    with pytest.warns(UserWarning, match="a doubt"):
        result.predict(file)
    source = open_source(file, DataSettings(quiet_seconds=0), watch=True)
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            list(source.read("site.csv", AGE))
    assert caplog.messages == ["a doubt"]
