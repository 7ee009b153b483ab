"""Inputs that read without a fault, and yet would give a wrong number."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pydantic import ValidationError

import fedlogit
from fedlogit.common.base.spelling import printable
from fedlogit.common.studies.study import Study
from fedlogit.local.federation import LocalFederation
from fedlogit.site_data.check import check_site
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.sources import open_dataset
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.reading.tables.spelling import shown, toml_string
from fedlogit.worker.sums.rows import load_rows
from support.exports import WRITERS, fault


def read(data, formula="y ~ x", local=None, study=None, **settings):
    dataset = open_dataset(data, DataSettings(variables=local or {}, **settings))
    rows = load_rows(dataset, Study(formula=formula, **study or {}))
    return rows, " ".join(dataset.warnings())


def between(unit, **more):
    return {"x": {"between": ["a", "b"], "unit": unit, **more}}


def span(a, b, unit, whole=True, **settings):
    frame = pl.DataFrame({"y": 1, "a": [a], "b": [b]})
    rows, said = read(frame, local=between(unit, whole=whole), **settings)
    return rows.x[1][0], said


@pytest.mark.parametrize(
    ("a", "b", "days"),
    [
        ("2023-05-02T06:00:00-07:00", "2023-05-05T05:00:00Z", 2),
        ("2023-05-03T02:00:00Z", "2023-05-02T23:00:00-07:00", 0),
        ("2023-01-02T12:00+01:00", "2023-01-03T23:30+00:00", 2),
        ("2023-05-02T20:00-07:00", "2023-05-04T01:00-04:00", 1),
        ("2023-03-10T12:00-08:00", "2023-03-14T00:30-07:00", 4),
    ],
)
def test_days_are_counted_on_one_calendar(a, b, days):
    assert span(a, b, "days") == (days, "")


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "-07:00", "+05:30"])
def test_a_frame_s_columns_in_two_zones(zone):
    a = pd.Series(pd.date_range("2023-05-01", periods=24, freq="h", tz=zone))
    frame = pd.DataFrame({"y": 1, "a": a, "b": (a + pd.Timedelta(hours=48)).dt.tz_convert("UTC")})
    for unit, expected in ("days", 2), ("hours", 48):
        assert read(frame, local=between(unit))[0].x[1].tolist() == [expected] * 24


def test_an_end_without_an_offset_needs_the_site_s_zone():
    ends = "2023-05-02 06:00", "2023-05-05T05:00:00Z"
    assert "time_zone" in span(*ends, "days")[1]
    assert span(*ends, "days", time_zone="America/Los_Angeles") == (2, "")
    assert span(*ends, "hours", time_zone="America/Los_Angeles") == (64, "")
    with pytest.raises(ValidationError, match="not a known time zone"):
        DataSettings(time_zone="Pacific")


@pytest.mark.parametrize(
    ("b", "hours"),
    [
        ("20230615190700-0700", 26 + 7 / 60),
        ("20230615190730.1234+0530", 13.625),
        ("202306151930-0000", 19.5),
        ("2023061519+0100", 18),
        ("20230615T190000Z", 19),
        ("20230615190000-0700^S", 26),
        ("2023-06-15T19:00:00.123+02:00[Europe/Berlin]", 17),
    ],
)
def test_the_timestamps_of_hl7_and_fhir(b, hours):
    assert span("20230615000000+0000", b, "hours", whole=False) == (pytest.approx(hours), "")


@pytest.mark.parametrize("born", [1979, 1979.0, "1979", "1979-03", "197903", "03/1979"])
@pytest.mark.parametrize("dates", [None, "excel"])
def test_an_age_from_part_of_a_date(born, dates):
    age, said = span(born, "2023-08-01", "years", dates=dates)
    assert age == 44
    assert "no month or day" in said or "no day" in said


def test_what_a_date_lacks_is_said():
    assert span("2023", "2023-03-01", "years")[0] == 0
    assert "no time of day" in span("20230615-0700", "202306161200-0700", "hours")[1]
    for a, lack in ("2023", "no month or day"), ("2023-06", "no day"):
        frame = pl.DataFrame({"y": [1], "a": a, "b": "2023-08-01"})
        assert lack in str(fault(frame, local=between("days")))


def test_years_are_told_from_the_days_of_sas():
    frame = pl.DataFrame({"y": 1, "a": range(1950, 1970), "b": "2020-12-31"})
    assert read(frame, local=between("years"), dates="sas")[0].x[1].tolist() == [*range(70, 50, -1)]
    assert span(1979, "2020-12-31", "years", dates="sas") == (55, "")


def creatinines(value="x", unit="x_unit", units=("mg/dL", "µmol/L"), factor=88.4):
    other = np.arange(60) % 3 == 0
    x = np.linspace(0.6, 1.8, 60) * np.where(other, factor, 1)
    return pl.DataFrame({"y": np.arange(60) % 2, value: x, unit: [units[int(o)] for o in other]})


@pytest.mark.parametrize(
    ("value", "unit", "units"),
    [
        ("creatinine", "creat_uom", ("mg/dL", "µmol/L")),
        ("LBORRES", "LBORRESU", ("mg/dL", "umol/L")),
        ("value_as_number", "unit_concept_id", (8840, 8749)),
        ("weight", "Unit", ("kg", "lbs")),
    ],
)
@pytest.mark.parametrize("form", ["parquet", "dta"])
def test_two_units_in_one_column(tmp_path, value, unit, units, form):
    WRITERS[form](creatinines(value, unit, units), path := tmp_path / f"site.{form}")
    error = fault(path, local={"x": {"column": value}})
    assert error.outward == "values in more than one unit in `x`"
    assert "40 in" in str(error)


def test_units_that_are_dealt_with_or_are_no_units():
    local = {
        "x": {"expression": "x / x_unit"},
        "x_unit": {"codes": {"mg/dL": 1, "µmol/L": 88.4}},
    }
    rows, said = read(creatinines(), local=local)
    assert (rows.x[1].max(), said) == (pytest.approx(1.8), "")
    study = {
        "include": ["x_unit == 'mg/dL'"],
        "variables": {"x_unit": {"levels": ["mg/dL", "µmol/L"]}},
    }
    assert read(creatinines(), study=study)[1] == ""
    assert read(creatinines(unit="unit", units=("ICU", "ward")))[1] == ""
    assert read(creatinines(units=("umol/l", "µmol/L"), factor=1))[1] == ""
    assert "more than one unit" in read(creatinines(units=("mEq/L", "mmol/L"), factor=1))[1]


def test_files_in_different_units(tmp_path):
    for name, part in enumerate(creatinines().partition_by("x_unit")):
        part.write_csv(tmp_path / f"{name}.csv")
    assert "different units in different files" in read(tmp_path)[1]


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("gender_concept_id", [8507, 8532], True),
        ("race", [8527, 8516, 8515, 0], True),
        ("dxCode", [1, 2, 3], True),
        ("year", [2018, 2019, 2021], False),
        ("dose", [0, 2500, 5000, 7500], False),
        ("sex_code", [1, 2], False),
    ],
)
def test_codes_as_numbers(name, values, warned):
    frame = pl.DataFrame({"y": 1, name: values * 30})
    assert ("look like codes" in read(frame, f"y ~ {name}", repeats="allow")[1]) == warned
    assert not read(frame, f"y ~ I({name} == {values[0]})", repeats="allow")[1]


def test_rows_that_a_condition_cannot_judge_are_counted_over_all_sites():
    rng = np.random.default_rng(1)
    sites = [
        pl.DataFrame({"y": rng.integers(0, 2, 80), "x": rng.random(80), "dx": [*"abc", None] * 20})
        for _ in range(2)
    ]

    def said(condition):
        return " ".join(fedlogit.fit("y ~ x", sites, include=[condition], evaluate=False).warnings)

    assert "40 rows were left out for lacking `dx`" in said("!(dx %in% c('a'))")
    assert "lacking" not in said("!(dx %in% c('a')) | is.na(dx)")


@pytest.mark.parametrize("first", [10**17, 10**25])
@pytest.mark.parametrize("form", ["pandas", "parquet"])
def test_long_decimal_ids_stay_apart(tmp_path, first, form):
    columns = {
        "y": [0, 1] * 50,
        "x": np.arange(100.0),
        "id": [Decimal(first + i) for i in range(100)],
    }
    data = pd.DataFrame(columns)
    if form == "parquet":
        pl.DataFrame(columns).write_parquet(data := tmp_path / "site.parquet")
    assert read(data, id="id", repeats="latest")[0].n == 100
    assert len(set(read(data, study={"cluster": "id"})[0].variables["id"])) == 100


def test_ids_that_were_rounded_already():
    frame = pl.DataFrame({"y": 1, "x": range(9), "id": 1e17 + np.arange(9.0)})
    assert "round them" in read(frame, id="id", repeats="latest")[1]
    assert "round them" in read(frame, study={"cluster": "id"})[1]


def test_the_check_of_a_private_study_that_keeps_no_row():
    study = Study(formula="y ~ x", epsilon=1, variables={"x": {"range": [0, 9]}})
    frame = pl.DataFrame({"y": [0, 1] * 20, "x": "high"})
    (error,) = check_site(study, open_dataset(frame), Policy()).faults
    assert "all 40 rows are dropped, mainly because `x`" in str(error)


def test_joiners_and_soft_hyphens_are_text():
    for text in "نمی\u200cشود", "क्\u200dष", "Herz\u00adinfarkt":
        assert printable(text) == shown(text)[1:-1] == toml_string(text)[1:-1] == text
    assert printable("a\u202e\x1b") == "a\\u202e\\x1b"


def test_a_federation_s_analyst_is_warned_from_the_study_s_words():
    rng = np.random.default_rng(2)
    columns = {"y": [0, 1], "race_concept_id": [8527, 8516, 0], "dx": [1, 2, 3]}
    frame = pl.DataFrame({name: rng.choice(values, 200) for name, values in columns.items()})
    study = Study(formula="y ~ race_concept_id", include=["!(dx %in% c(1))"], evaluate=False)
    with LocalFederation({"a": open_dataset(frame)}) as federation:
        said = " ".join(federation.run(study).warnings)
    assert "suggests codes" in said
    assert "for lacking `dx`" in said
    # On one machine the rows show that none lacks it.
    own = fedlogit.fit(study.formula, [frame], include=study.include, evaluate=False).warnings
    assert "lacking" not in " ".join(own)
