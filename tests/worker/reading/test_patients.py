"""One row for each patient: the id column, and REDCap's rows for events and instruments."""

import sqlite3

import pandas as pd
import polars as pl
import pytest
from pydantic import ValidationError

import fedlogit
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.sources import open_source, split_source
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.sums.rows import load_rows
from support.exports import WRITERS, at_site, fault, saved


def test_a_repeated_id_is_an_error_that_stays_at_the_site(tmp_path):
    error = fault(saved(tmp_path, "mrn,y,x\nA7,1,1\nB8,0,2\n,,\nA7 ,0,3\n"), id="mrn")
    assert "row 5 repeats the id `A7 ` of" in str(error)
    assert "site.csv, row 2" in str(error)
    assert error.outward == "a repeated id"
    assert fault(saved(tmp_path, "mrn,y,x\n,1,1\n"), id="mrn").outward == "a row without an id"
    assert "nhs" not in fault(saved(tmp_path, "mrn,y,x\n1,1,1\n"), id="nhs").outward


def test_a_repeated_id_in_two_files_and_two_formats(tmp_path):
    saved(tmp_path, "id,y,x\n007,1,1\n008,0,2\n")
    WRITERS["dta"](pl.DataFrame({"id": [9.0, 7.0], "y": 1, "x": 1}), tmp_path / "more.dta")
    assert fault(tmp_path, id="id").kind == "a repeated id"


def test_long_ids_and_ids_of_two_columns_stay_apart(tmp_path):
    file = saved(tmp_path, f"id,ward,y,x\n{2**60},a,1,1\n{2**60 + 1},a,0,2\n{2**60},b,0,2\n")
    assert at_site(file, id=["ward", "id"]).n == 3
    assert "row 4" in str(fault(file, id="id"))


def test_two_sites_in_one_table_may_use_the_same_ids():
    frame = pl.DataFrame({"site": list("aabb"), "id": [1, 2, 1, 1], "y": 1, "x": range(4)})
    sites = split_source(frame, "site", DataSettings(id="id", repeats="latest"))
    rows = [load_rows(site, Study(formula="y ~ x")).x[1].tolist() for site in sites.values()]
    assert rows == [[0, 1], [3]]


def test_the_latest_row_wins_and_a_new_file_corrects_an_old_one(tmp_path):
    saved(tmp_path, "id,y,x\n1,1,10\n2,0,20\n1,1,11\n3,0,30\n", "export_9.csv")
    source = open_source(tmp_path, DataSettings(id="id", repeats="latest"))
    study = Study(formula="y ~ x")
    assert load_rows(source, study).x[1].tolist() == [20, 11, 30]
    stamp, ids = source.parts()["export_9.csv"], source.ids("export_9.csv")
    saved(tmp_path, "id,y,x\n2,0,21\n", "export_10.csv")
    assert source.parts()["export_9.csv"] != stamp
    assert load_rows(source, study).x[1].tolist() == [21, 11, 30]
    assert [*source.ids("export_10.csv"), *source.ids("export_9.csv")] == list(ids)
    assert len(source.keys("export_9.csv")) == 2
    assert "export_9.csv: 2 of its rows, such as row 2, were left out" in source.warnings()[0]
    (tmp_path / "export_10.csv").unlink()
    assert load_rows(source, study).x[1].tolist() == [20, 11, 30]


@pytest.mark.parametrize(
    ("old", "new"), [("28/01/2020", "01/02/2020"), (9, 10), ("", "2020-01-01")]
)
def test_a_column_says_which_row_is_the_latest(tmp_path, old, new):
    file = saved(tmp_path, f"id,y,x,seen\n1,1,11,{new}\n1,1,10,{old}\n")
    assert at_site(file, id="id", repeats="latest", latest_by="seen").x[1].tolist() == [11]


def test_the_latest_row_of_a_query_that_has_no_order(tmp_path):
    with sqlite3.connect(tmp_path / "a.db") as database:
        database.execute("create table t (id, y, x)")
        database.executemany("insert into t values (?, 1, ?)", [(i % 20, i) for i in range(40)])
    query = {"url": f"sqlite:///{tmp_path}/a.db", "query": "select * from t order by random()"}
    rows = at_site(None, sql=query, id="id", repeats="latest", latest_by="x")
    assert sorted(rows.x[1]) == list(range(20, 40))


@pytest.mark.parametrize(
    "settings",
    [{"repeats": "latest"}, {"id": "a", "repeats": "allow"}, {"id": "a", "latest_by": "b"}],
)
def test_settings_for_ids_that_would_do_nothing(settings):
    with pytest.raises(ValidationError):
        DataSettings(**settings)


REDCAP = """\
record_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,x,sbp,crp,y
1,baseline_arm_1,,,61,120,,
2,baseline_arm_1,,,72,130,,
1,baseline_arm_1,labs,1,,,5,
1,baseline_arm_1,labs,2,,,6,
1,baseline_arm_1,labs,3,,,,
2,baseline_arm_1,labs,1,,,7,
1,day_30_arm_1,,,61,125,,0
2,day_30_arm_1,,,,135,,1
3,baseline_arm_1,,,50,140,,
"""
LABELS = "Record ID,Event Name,Repeat Instrument,Repeat Instance"


@pytest.mark.parametrize("form", ["csv", "labels", "xlsx", "sav"])
def test_a_redcap_record_is_one_patient(tmp_path, form):
    file = saved(tmp_path, LABELS + REDCAP[REDCAP.index(",x,") :] if form == "labels" else REDCAP)
    if form in WRITERS:
        WRITERS[form](pl.read_csv(file), file := tmp_path / f"a.{form}")
    source = open_source(file)
    rows = load_rows(source, Study(formula="y ~ x"))
    assert (rows.y.tolist(), rows.x[1].tolist(), rows.dropped) == ([0, 1], [61, 72], 1)
    assert len(source.keys(file.name)) == 3
    assert "9 rows were merged into 3" in source.warnings()[0]


def test_a_record_with_two_values_needs_a_choice(tmp_path):
    file = saved(tmp_path, REDCAP)
    assert "rows 2 and 8" in str(error := fault(file, "y ~ sbp"))
    assert 'redcap_event = "baseline_arm_1"' in str(error)
    assert error.outward == "several values for one REDCap record in `sbp`"
    assert "`redcap_instance" in str(fault(file, "y ~ crp"))
    local = {
        "later": {"column": "sbp", "redcap_event": "day_30_arm_1"},
        "rise": {"expression": "later - sbp"},
        "crp": {"redcap_instance": "last"},
    }
    rows = at_site(file, "y ~ sbp + rise + crp", local=local, redcap_event="baseline_arm_1")
    assert rows.x[1:].tolist() == [[120, 130], [5, 5], [6, 7]]
    assert "`day_30_arm_1`" in str(fault(file, redcap_event="day_31"))
    assert at_site(file, "I(sbp > 0) ~ 1", redcap=False).n == 5


def test_predictions_stay_beside_their_redcap_rows(tmp_path):
    model = fedlogit.fit("y ~ x", pl.DataFrame({"y": [0, 1, 0, 1, 0], "x": [40, 50, 60, 70, 55]}))
    frame = pd.read_csv(saved(tmp_path, REDCAP + "3,day_30_arm_1,,,,,,1\n"))
    with pytest.warns(UserWarning, match="merged"):
        risks = model.predict(frame)["probability"]
    assert risks.dropna().index.tolist() == [0, 1, 8]
    assert len(risks) == 10
