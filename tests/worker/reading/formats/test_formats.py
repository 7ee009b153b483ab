"""Frames, Parquet, workbooks, statistical files and folders."""

import datetime
import os
import sys
import tomllib
import zipfile
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import python_calamine as calamine

from fedlogit.common.errors import DataError
from fedlogit.worker.reading.formats.libraries import OPTIONAL
from support.exports import (
    CLEAN,
    WRITERS,
    as_text,
    assert_clean,
    at_site,
    fault,
    grid,
    inferred,
    saved,
    workbook,
)

PANDAS = pd.DataFrame(CLEAN.to_dict(as_series=False))


@pytest.mark.parametrize(
    "frame",
    [
        CLEAN,
        CLEAN.lazy(),
        CLEAN.cast(pl.String),
        CLEAN.cast({"y": pl.Boolean, "ward": pl.Categorical, "dose": pl.Decimal(9, 2)}),
        PANDAS,
        PANDAS.convert_dtypes(),
        PANDAS.astype(object).set_index(PANDAS.index[::-1]),
        PANDAS.astype({"y": bool, "ward": "category"}),
    ],
)
def test_frames(frame):
    assert_clean(frame)


def test_each_of_pandas_gaps_is_missing():
    frame = pd.DataFrame({"y": 1, "x": pd.Series([2.5, None, pd.NA, float("nan")], dtype=object)})
    assert at_site(frame).dropped == 3


@pytest.mark.parametrize("suffix", WRITERS)
def test_files(tmp_path, suffix):
    WRITERS[suffix](CLEAN, tmp_path / f"site.{suffix}")
    assert_clean(tmp_path / f"site.{suffix}")


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("lost", [100, 160])
def test_a_file_that_is_cut_short_is_never_read(tmp_path, suffix, lost):
    file = tmp_path / f"site.{suffix}"
    WRITERS[suffix](CLEAN, file)
    file.write_bytes(file.read_bytes()[:-lost])
    assert fault(file, "y ~ age").kind == "a damaged or incomplete file"


def test_a_damaged_sas_data_set_is_named_as_one(tmp_path):
    assert "cannot be read as SAS" in str(fault(saved(tmp_path, b"\0" * 2000, "site.sas7bdat")))


def test_content_outranks_the_name(tmp_path):
    assert_clean(saved(tmp_path, as_text(separator="\t"), "text.xls"))
    assert_clean(workbook(tmp_path / "book.csv", data=grid()))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_date_is_not_a_number(tmp_path, suffix):
    file = tmp_path / f"site.{suffix}"
    WRITERS[suffix](pl.DataFrame({"y": [0, 1], "x": datetime.date(2020, 1, 2)}), file)
    assert fault(file).column == "x"


def test_a_missing_or_faulty_library_is_named_with_its_command(tmp_path, monkeypatch):
    WRITERS["dta"](CLEAN, tmp_path / "site.dta")
    command = f'{sys.executable} -m pip install "pyreadstat>=1.3.8"'
    monkeypatch.setattr(pyreadstat, "__version__", "1.3.1")
    assert command in str(fault(tmp_path / "site.dta"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert command in str(fault(tmp_path / "site.dta"))


def test_the_commands_ask_for_what_the_extras_do():
    project = tomllib.loads((Path(__file__).parents[4] / "pyproject.toml").read_text())["project"]
    for extra, requirement in OPTIONAL.values():
        assert requirement in project["optional-dependencies"][extra]


def test_a_workbook_with_notes_a_title_and_empty_rows(tmp_path):
    rows = [[], ["Cohort"], [], *grid()[:50], [], *grid()[50:]]
    rows = [[None, *row] for row in rows]
    assert_clean(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], blank=[], data=rows))


def test_numbers_beside_text_in_a_sheet_keep_every_digit(tmp_path):
    rows = [["y", "x"], [1, 1.5e-12], [0, "NA"], [True, "2,5"], [0, 1.234]]
    assert at_site(workbook(tmp_path / "a.xlsx", data=rows)).x[1].tolist() == [1.5e-12, 2.5, 1.234]


def test_a_fault_in_a_sheet_has_the_sheet_s_row(tmp_path):
    file = workbook(tmp_path / "a.xlsx", data=[[], [], ["y", "x"], [1, 2], [0, "<0.5"]])
    assert "sheet `data`, row 5, column `x`: `<0.5`" in str(fault(file))


def test_two_sheets_of_data_need_a_choice(tmp_path):
    file = workbook(tmp_path / "a.xlsx", old=grid(CLEAN[:20]), new=grid())
    assert "`sheet`" in str(fault(file, "y ~ age"))
    assert_clean(file, sheet="New")
    assert_clean(file, sheet=2)
    assert "`old`, `new`" in str(fault(file, sheet=3))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    file = tmp_path / f"site.{suffix}"
    labels = {"y": {1: "yes", 2: "no"}, "x": {1: "male", 2: "female"}}
    frame = pd.DataFrame({"y": [1, 2, 2], "x": [1, 2, 1]})
    getattr(pyreadstat, f"write_{suffix}")(frame, str(file), variable_value_labels=labels)
    found, _, (rows,) = inferred([file])
    assert (found["x"].levels, rows.y.tolist()) == (("female", "male"), [1, 0, 0])
    for levels in ["female", "male"], [2, 1]:
        rows = at_site(file, variables={"x": {"levels": levels}})
        assert (rows.x[1].tolist(), rows.y.tolist()) == ([1, 0, 1], [1, 0, 0])


def test_a_labelled_code_among_numbers_is_pointed_out(tmp_path):
    frame, file = pd.DataFrame({"y": [0, 1, 1], "x": [50, 60, 999]}), tmp_path / "a.sav"
    pyreadstat.write_sav(frame, str(file), variable_value_labels={"x": {999: "unknown"}})
    assert "999 = unknown" in inferred([file])[1][0]


def test_what_the_file_declares_missing_is_missing(tmp_path):
    sav, dta = tmp_path / "a.sav", tmp_path / "a.dta"
    frame = pd.DataFrame({"y": [0, 1], "x": [5, 99]})
    pyreadstat.write_sav(frame, str(sav), missing_ranges={"x": [99]})
    pyreadstat.write_dta(frame.assign(x=[5, "a"]), str(dta), missing_user_values={"x": ["a"]})
    assert at_site(sav).x[1].tolist() == at_site(dta).x[1].tolist() == [5]


def test_a_single_precision_code_matches(tmp_path):
    frame = pd.DataFrame({"y": [0, 1], "x": pd.Series([99.9, 0.1], dtype="float32")})
    frame.to_stata(tmp_path / "a.dta")
    assert at_site(tmp_path / "a.dta", missing=[99.9]).dropped == 1
    assert inferred([tmp_path / "a.dta"], "y ~ C(x)")[0]["x"].levels == ("0.1", "99.9")


def test_a_folder_of_several_formats_and_other_things(tmp_path):
    saved(tmp_path, as_text(CLEAN[:40], ";", ","), "1.csv")
    CLEAN[40:80].select(reversed(CLEAN.columns)).write_parquet(tmp_path / "2.parquet")
    workbook(tmp_path / "3.xlsx", data=grid(CLEAN[80:]))
    for name in "4.csv", "5.csv":
        saved(tmp_path, as_text(CLEAN[:0]), name)
    for name in "README.txt", ".DS_Store", "~$3.xlsx", "6.csv.part":
        saved(tmp_path, "not data", name)
    assert_clean(tmp_path)


def test_a_copy_in_a_folder_is_not_counted_twice(tmp_path):
    for name in "export.csv", "export (1).csv":
        saved(tmp_path, as_text(), name)
    assert fault(tmp_path, "y ~ age").kind == "two copies of one file"
    assert_clean(tmp_path, pattern="export.*")


def test_no_file_and_no_files(tmp_path):
    assert fault(tmp_path / "absent.csv").outward == "no data file"
    assert fault(tmp_path).outward == "no data files"


def test_a_fault_in_a_later_row_group_has_its_row(tmp_path):
    frame = pl.DataFrame({"y": 1, "x": ["a"] * 300_000 + ["c"]})
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=70_000)
    assert "row 300001" in str(
        fault(tmp_path / "a.parquet", variables={"x": {"levels": ["a", "b"]}})
    )


def test_a_parquet_file_damaged_in_the_middle(tmp_path):
    file = tmp_path / "a.parquet"
    CLEAN.write_parquet(file)
    content = file.read_bytes()
    file.write_bytes(content[:6] + b"\xff" * 300 + content[306:])
    assert fault(file, "y ~ age").kind == "a damaged or incomplete file"


def test_a_workbook_of_empty_sheets(tmp_path):
    assert "is empty" in str(fault(workbook(tmp_path / "a.xlsx", one=[], two=[])))


@pytest.mark.parametrize(
    ("raised", "told", "text"),
    [
        (calamine.PasswordError(), DataError, "protected by a password"),
        (KeyboardInterrupt("stop"), KeyboardInterrupt, "stop"),
    ],
)
def test_what_stops_a_workbook_from_opening(tmp_path, monkeypatch, raised, told, text):
    monkeypatch.setattr(calamine, "CalamineWorkbook", Mock(from_filelike=Mock(side_effect=raised)))
    with pytest.raises(told, match=text):
        at_site(workbook(tmp_path / "a.xlsx", data=grid()))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "a.csv")
    assert "not an ordinary file" in str(fault(tmp_path / "a.csv"))


def test_a_damaged_sheet_is_not_passed_over(tmp_path):
    whole = zipfile.ZipFile(workbook(tmp_path / "a.xlsx", old=grid(), new=grid()))
    with whole, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, whole.read(name)[: 999 if "sheet2" in name else None])
    assert fault(tmp_path / "b.xlsx", "y ~ age").outward == "a damaged or incomplete file"
