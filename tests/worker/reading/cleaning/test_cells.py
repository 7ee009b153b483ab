"""Cells that a format has altered: singles, and bands made into dates."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from support.exports import WRITERS, at_site, fault, lines, noted, saved, workbook

TYPED = [2.1, 0.3, 1234.567, -7.05, 2.1, 99.9, 16, 0.0001]
SINGLES = pl.DataFrame({"y": [0, 1] * 4, "x": pl.Series(TYPED, dtype=pl.Float32)})


def test_singles_are_the_numbers_that_were_typed(tmp_path):
    pandas = pd.DataFrame({name: SINGLES[name].to_numpy() for name in "yx"})
    pandas.to_stata(tmp_path / "a.dta")
    SINGLES.write_parquet(tmp_path / "a.parquet")
    SINGLES.write_ipc(tmp_path / "a.feather")
    for data in SINGLES, pandas, pandas.astype({"x": "Float32"}), *tmp_path.iterdir():
        assert at_site(data).x[1].tolist() == TYPED
        assert not noted(data, "y ~ x")


@pytest.mark.parametrize("form", [*WRITERS, "{:.8g}", "{:.9g}", "{!r}", "comma"])
def test_singles_that_were_saved_again_as_doubles_or_text(tmp_path, form):
    typed = [2.1, 0.3, 5.2, 7.05, 2.1, 99.9, 16, 8.4]
    frame = SINGLES.with_columns(x=np.float32(typed).astype(float))
    file = tmp_path / f"a.{form if form in WRITERS else 'csv'}"
    if form in WRITERS:
        WRITERS[form](frame, file)
    elif form == "comma":
        frame.write_csv(file, separator=";", decimal_comma=True)
    else:
        file.write_text(lines([["y", "x"], *([y, form.format(x)] for y, x in frame.rows())]))
    assert at_site(file).x[1].tolist() == typed
    assert "single precision" in noted(file, "y ~ x")


@pytest.mark.parametrize(("centre", "spread"), [(1.7e9, 1), (1e6, 1e-3), (2.1, 1e-8), (0.5, 1e-9)])
def test_doubles_that_lie_close_together_stay_apart(centre, spread):
    values = centre + spread * np.random.default_rng(0).random(8)
    assert at_site(SINGLES.with_columns(x=values)).x[1].tolist() == values.tolist()


def test_a_double_beyond_the_first_rows_of_former_singles_is_kept():
    values = [float(np.float32(2.1))] * 1000 + [2.10000001, 1.7e9 + 0.5]
    rows = at_site(pl.DataFrame({"y": 1, "x": values}))
    assert rows.x[1][-3:].tolist() == [2.1, *values[-2:]]


def test_doubles_keep_every_digit():
    values = [*np.random.default_rng(0).normal(size=5), float(np.float32(2.1)), 0.1 + 0.2, 0.5]
    assert at_site(SINGLES.with_columns(x=np.array(values))).x[1].tolist() == values


@pytest.mark.parametrize(
    "date", [datetime.date(2024, 1, 3), "03-Jan", "1. Mrz", "Oct-12", "1/3/2024"]
)
def test_a_band_that_became_a_date(tmp_path, date):
    rows = [["y", "x", "age"], *([i % 2, x, 50 + i] for i, x in enumerate([0, date, "10+"] * 4))]
    file = saved(tmp_path, lines(rows))
    if not isinstance(date, str):
        file = workbook(tmp_path / "a.xlsx", data=rows)
    levels = {"x": {"levels": ["0", "1-3", "10+"]}}
    assert fault(file, variables=levels).outward == "dates among numbers or bands in `x`"
    assert at_site(file, "y ~ age").n == 12
    mended = at_site(file, variables=levels, local={"x": {"codes": {str(date): "1-3"}}})
    assert mended.x[1].tolist() == [0, 1, 0] * 4


def test_bands_that_all_became_dates(tmp_path):
    file = saved(tmp_path, "y,x\n" + "0,03-Jan\n1,09-Apr\n1,03-Jan\n" * 3)
    assert "dates of bands" in noted(
        file, "y ~ x", variables={"x": {"levels": ["03-Jan", "09-Apr"]}}
    )
