"""Patients who are counted twice where no id column shows it, and equal rows that are not."""

import logging

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.identity import repeats
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.sums.rows import load_rows
from support.exports import CLEAN, WRITERS, as_text, patients, saved


def warnings(data, formula="y ~ age", **settings):
    source = open_source(data, DataSettings(**settings))
    load_rows(source, Study(formula=formula))
    return source.warnings()


def flags(n, columns, seed=0):
    """Rare findings that go together, as in a table of symptoms."""
    random = np.random.default_rng(seed)
    ill = random.normal(size=n)
    found = {f"c{j}": (ill + random.normal(0, 0.5, n) > 1).astype(int) for j in range(columns)}
    return pl.DataFrame(found).rename({"c0": "y", "c1": "age"})


def test_exports_that_overlap_in_any_order_and_format(tmp_path):
    saved(tmp_path, as_text(CLEAN[:80]), "a.csv")
    WRITERS["parquet"](CLEAN[70:].reverse().select(CLEAN.columns[::-1]), tmp_path / "b.parquet")
    (warning,) = warnings(tmp_path)
    assert warning.startswith("10 rows are each identical")
    assert f"b.parquet, row 41 repeats {tmp_path}/a.csv, row 81" in warning
    assert not warnings(tmp_path, repeats="allow")


def test_one_repeat_is_enough_beside_a_column_that_tells_patients_apart():
    assert not warnings(pl.concat([CLEAN, CLEAN[:1]]))
    numbered = CLEAN.with_row_index()
    assert warnings(pl.concat([numbered, numbered[:1]]))[0].startswith("1 row is")


@pytest.mark.parametrize("frame", [CLEAN, flags(600, 6)])
def test_one_file_at_two_sites(frame):
    found = fedlogit.fit("y ~ age", {"a": frame, "b": frame.clone()}).warnings
    assert "site b (the data frame), row" in found[0]


def test_a_worker_logs_repeats_once(tmp_path, caplog):
    saved(tmp_path, as_text(CLEAN[:80]), "a.csv")
    saved(tmp_path, as_text(CLEAN[60:]), "b.csv")
    source = open_source(tmp_path, DataSettings(quiet_seconds=0), watch=True)
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            load_rows(source, Study(formula="y ~ dose"))
    assert [message[:7] for message in caplog.messages] == ["20 rows"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [40, 400, 4000])
def test_coarse_tables_are_left_in_peace(n, seed):
    coarse = patients(n, seed).drop("dose")
    blanks = patients(n, seed).with_columns(
        pl.when(pl.int_range(n) % 3 > 0).then(pl.col("age", "dose", "ward"))
    )
    twice_over = coarse.with_columns(months=pl.col("age") * 12, name=pl.col("ward") + "!")
    for frame in (
        coarse,
        blanks,
        twice_over,
        flags(n, 3, seed),
        flags(n, 12, seed),
        flags(n, 40, seed),
    ):
        assert not warnings(frame)
        assert not warnings(frame.sort(pl.all()))
    halves = [half.sort(pl.all()) for half in (coarse[: n // 2], coarse[n // 2 :])]
    assert not warnings(pl.concat(halves))


def test_a_large_table_is_read_again_only_if_its_sample_repeats(monkeypatch):
    frame = patients(100_000).with_columns(dose=np.random.default_rng(0).random(100_000))
    doubled = pl.concat([frame, frame.sample(3000, seed=0)]).sample(
        fraction=1, shuffle=True, seed=0
    )
    assert warnings(doubled, "y ~ dose")[0].startswith("3,000 rows")
    monkeypatch.setattr(repeats, "column_hashes", None)
    assert not warnings(frame, "y ~ dose")
