"""Ages, intervals and expressions that a site derives in its settings."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pydantic import ValidationError

import fedlogit
from fedlogit.site_data.drafting import draft
from fedlogit.worker.reading.sources import open_dataset
from fedlogit.worker.reading.tables import table
from fedlogit.worker.reading.tables.settings import DataSettings
from support.exports import CLEAN, WRITERS, as_text, at_site, fault, saved

BORN = [date(1950, 3, 14), date(1950, 3, 15), date(1944, 2, 29), date(1960, 12, 1)]
ADMITTED = [date(2020, 3, 14), date(2020, 3, 14), date(2021, 2, 28), date(2019, 8, 2)]
AGES = [70, 69, 76, 58]


def between(unit="years", **more):
    return {"x": {"between": ["born", "admitted"], "unit": unit, **more}}


def stays(born, admitted):
    return pl.DataFrame({"y": 1, "born": born, "admitted": admitted})


def derived(born, admitted, local=None, **settings):
    return at_site(stays(born, admitted), local=local or between(), **settings).x[1].tolist()


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y%m%d0830", "%Y%m%d083015", "%Y年%m月%d日"),
        *("%d/%m/%Y", "%m/%d/%Y", "%-d.%-m.%Y", "%d-%m-%Y %H:%M", "%m/%d/%Y 11:59:00 PM"),
        *("%d %B %Y", "%B %-d, %Y", "%a, %d %b %Y", "%d%b%Y", "%d%b%Y:08:30:00", "%d-%b-%y"),
        *("%Y-%m-%dT23:30:00Z", "%Y-%m-%d 00:10:00.000+01:00", "%d/%m/%y"),
    ],
)
def test_an_age_from_dates_in_any_spelling(tmp_path, spelling):
    frame = stays(*([day.strftime(spelling) for day in days] for days in (BORN, ADMITTED)))
    assert at_site(saved(tmp_path, as_text(frame)), local=between()).x[1].tolist() == AGES


@pytest.mark.parametrize("form", WRITERS)
def test_an_age_from_a_format_s_own_dates(tmp_path, form):
    WRITERS[form](stays(BORN, ADMITTED), tmp_path / f"a.{form}")
    assert at_site(tmp_path / f"a.{form}", local=between()).x[1].tolist() == AGES


def test_months_in_other_languages_and_days_that_are_counted():
    assert derived(["14. März 1950", "1er août 1950"], ["13 de marzo de 2020", "1 ago 2020"]) == [
        69,
        70,
    ]
    assert 'dates = "excel"' in str(fault(stays([18336], [43904]), local=between()))
    assert derived([18336], ["2020-03-14"], between("days"), dates="excel") == [
        (ADMITTED[0] - BORN[0]).days
    ]
    assert derived([-1], ["1960-01-03"], between("days", dates="sas")) == [3]


def test_intervals_against_pandas():
    random = np.random.default_rng(0)
    first = pd.Timestamp("1930-01-01") + pd.to_timedelta(random.integers(0, 2e9, 300), "s")
    last = first + pd.to_timedelta(random.integers(0, 1e9, 300), "s")
    dates = first.to_numpy("M8[ms]"), last.to_numpy("M8[ms]")
    assert derived(*dates, between("days")) == list((last.normalize() - first.normalize()).days)
    assert derived(*dates, between("hours")) == list((last - first) // pd.Timedelta(hours=1))
    exact = (last - first) / pd.Timedelta(days=365.25)
    np.testing.assert_allclose(derived(*dates, between(whole=False)), exact, rtol=1e-14)
    months = 12 * (last.year - first.year) + last.month - first.month - (last.day < first.day)
    assert derived(*dates, between("months")) == list(months)


def test_hours_across_a_change_of_the_clocks_and_a_fixed_date():
    assert derived(["2021-03-28 01:00+01"], ["2021-03-28T04:00:00+02:00"], between("hours")) == [2]
    local = {"x": {"between": ["born", date(2020, 3, 14)], "unit": "years"}}
    assert derived(BORN[:2], [None, None], local) == [70, 69]


@pytest.mark.parametrize("admitted", [["03/04/2020", "05/05/2020"], ["20-03-04", "21-05-28"]])
def test_a_column_that_cannot_decide_its_order(admitted):
    error = fault(stays(["13/01/1950"] * 2, admitted), local=between())
    assert "row 1, column `admitted`" in str(error)
    assert error.outward == "dates that may be day-first or month-first in `x`"


def test_the_settings_or_a_late_row_decide_the_order(tmp_path, monkeypatch):
    days = between("days")
    for order, expected in ("day-first", 93), ("month-first", 63):
        assert derived(["2020-01-01"], ["03/04/2020"], days, dates=order) == [expected]
    assert derived(["2020-01-01"], ["20-03-04"], days, dates="year-first") == [63]
    monkeypatch.setattr(table, "BATCH_ROWS", 1)
    file = saved(tmp_path, as_text(stays("2020-01-01", ["03/04/2020", "01/13/2020"])))
    assert at_site(file, local=days).x[1].tolist() == [63, 12]
    both = stays("2020-01-01", ["13/01/2020", "01/13/2020"])
    assert "row 2" in str(fault(both, local=days))


@pytest.mark.parametrize(
    "bad", ["2021-02-29", "31/04/2020", "9999-12-31", "soon", "2020-01-01 25:00"]
)
def test_an_impossible_date_is_an_error_unless_it_is_declared_missing(bad):
    frame = stays("1950-01-01", ["2020-01-01", bad, "NA", None])
    assert fault(frame, local=between()).outward == "a value that is not a date in `x`"
    assert at_site(frame, local=between() | {"admitted": {"missing": [bad]}}).dropped == 3


def test_dates_in_the_wrong_order():
    dates = [datetime(2020, 1, 5, 9)] * 2, [datetime(2020, 1, 5), datetime(2020, 1, 2)]
    assert "row 2" in str(fault(stays(*dates), local=between("days")))
    assert "row 2" in str(fault(stays(*dates), local=between("years")))
    assert derived(*dates, between("days", negative="allow")) == [0, -3]
    assert derived(*dates, between("days", negative="missing")) == [0]


BMI = {"x": {"expression": "weight / (height / 100)^2"}, "height": {"column": "cm", "missing": [0]}}


def test_an_expression_sees_the_site_s_names_marks_and_gaps(tmp_path):
    file = saved(tmp_path, "y;weight;cm\n1;80,5;200\n0;70;0\n0;-99;150\n1;99;100\n")
    rows = at_site(file, local=BMI, missing=[-99, 20.125])
    assert (rows.x[1].tolist(), rows.missing) == ([20.125, 99], {"x": 2})


def test_a_fault_names_only_the_derived_variable_to_the_analyst(tmp_path):
    local = {"x": {"expression": "weight / cm"}}
    for row, kind in (
        ("1,70,0", "an infinite or undefined value"),
        ("1,obese,1", "a value that is not a number"),
    ):
        error = fault(saved(tmp_path, f"y,weight,cm\n{row}\n"), local=local)
        assert ("row 2" in str(error), error.outward) == (True, f"{kind} in `x`")
    error = fault(saved(tmp_path, "y,weight\n1,2\n"), local=local)
    assert ("`cm`" in str(error), error.outward) == (True, "no such column in `x`")


def test_a_column_in_another_unit_and_one_derived_from_a_derived_one():
    frame = stays(BORN, ADMITTED).with_columns(x=pl.Series([10, 999, 9990, 20]))
    local = {
        "x": {"expression": "x / 10", "missing": [999]},
        "age": between()["x"],
        "old": {"expression": "age >= 70", "codes": {"0": "young", "1": "old"}},
    }
    rows = at_site(frame, "y ~ x + old", {"old": {"levels": ["young", "old"]}}, local=local)
    assert rows.x[1:].tolist() == [[1, 999, 2], [1, 1, 0]]


def test_a_derived_column_is_a_column_to_fit_split_and_draft():
    variables = {"load": {"expression": "dose / age"}, "event": {"expression": "y == 0"}}
    found = fedlogit.fit(
        "event ~ load", CLEAN, site_column="ward", data_settings={"variables": variables}
    )
    direct = fedlogit.fit("I(y == 0) ~ I(dose / age)", CLEAN)
    assert found.coefficients[1].estimate == pytest.approx(direct.coefficients[1].estimate)
    dataset = open_dataset(CLEAN, DataSettings(variables=variables))
    assert "[variables.load]\n# numeric" in draft(dataset, 10)
    assert dataset.keys("frame").tolist() == open_dataset(CLEAN).keys("frame").tolist()


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"x": {"expression": "__import__('os')"}}, "not supported"),
        ({"x": {"expression": "a b"}}, "an operator"),
        ({"x": {"expression": "sex == 'f'"}}, "`codes`"),
        ({"x": {"expression": "z + 1"}, "z": {"expression": "x"}}, "from each other"),
        ({"x": {"expression": "z", "column": "w"}}, "does not use"),
        ({"x": {"between": ["a", "b"]}}, "needs a `unit`"),
        ({"x": {"between": ["a", "2020-13-01"], "unit": "days"}}, "month"),
        ({"x": {"unit": "days"}}, "need `between`"),
    ],
)
def test_settings_that_cannot_be_followed(variables, cause):
    with pytest.raises(ValidationError, match=cause):
        DataSettings(variables=variables)


FOLLOWED = pl.DataFrame(
    {
        "y": 1,
        "entry": ["2020-01-01"] * 6,
        "seen": ["2020-01-31", "2020-03-01", "2020-01-11", None, "2020-02-10", None],
        "relapse": [None, "2020-01-21", None, "2020-01-01", "2020-02-10", None],
        "death": [None, "2020-01-26", "2020-02-20", None, "2020-02-10", None],
    }
)


def followed(frame=FOLLOWED, last="seen", **more):
    time = {"between": ["entry", last], "events": ["relapse", "death"], "unit": "days", **more}
    return [
        at_site(frame, local=local).x[1].tolist()
        for local in ({"x": time}, {"x": {"status_of": "time"}, "time": time})
    ]


def test_a_time_and_a_status_from_dates():
    assert followed() == [[30, 20, 50, 0, 40], [0, 1, 2, 1, 1]]


def test_a_closing_date_censors_later_events():
    assert followed(last="2020-01-21") == [[20, 20, 20, 0, 20, 20], [0, 1, 0, 1, 0, 0]]


def test_an_event_before_entry_is_named():
    early = FOLLOWED.with_columns(death=pl.Series([None, "2019-12-01", *[None] * 4]))
    with pytest.raises(fedlogit.InputError, match=r"death.* is before .*entry"):
        followed(early)
    assert followed(early, negative="missing") == [[30, 10, 0, 40], [0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("local", "message"),
    [
        ({"x": {"events": "death"}}, "`events` needs `between`"),
        ({"x": {"status_of": "time"}}, "must name a variable that has `events`"),
        ({"x": {"status_of": "time", "column": "s"}}, "`status_of` cannot go with"),
    ],
)
def test_faulty_settings_of_follow_up(local, message):
    with pytest.raises(ValidationError, match=message):
        DataSettings(variables=local)
