"""Whatever one row holds, the others are read as before, and nothing is raised."""

from collections import Counter

import polars as pl
import pytest

from fedlogit.common.errors import DataError
from fedlogit.common.studies.study import Study
from fedlogit.site_data.check import check_site
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.privacy.rows import load_private_rows
from fedlogit.worker.reading.sources import open_dataset, open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from fedlogit.worker.sums.rows import load_rows
from support.exports import CLEAN, FORMULA, WARDS, WRITERS, as_text, saved

VARIABLES = {"age": {"range": (18, 100)}, "dose": {"range": (-20, 20)}, "ward": {"levels": WARDS}}
STUDY = Study(formula=FORMULA, variables=VARIABLES, epsilon=1)


def read(data, **settings):
    rows = load_private_rows(open_source(data, DataSettings(**settings)), STUDY)
    return Counter(zip(rows.y, *rows.x, strict=True))


def differ(one, other):
    return ((one - other) + (other - one)).total()


def with_line(text, line, place):
    lines = text.splitlines()
    return "\n".join([*lines[:place], line, *lines[place:]]) + "\n"


@pytest.mark.parametrize("place", [1, 60, 121])
@pytest.mark.parametrize(
    "line",
    [
        "1,500,1,cardiac",
        "1,old,1,cardiac",
        "2,50,1,cardiac",
        "yes,50,1,cardiac",
        "1,50,1,unheard of",
        "1,50,1,CARDIAC ",
        '1,50,"1,5",cardiac',
        '1,50,"1,500.25",cardiac',
        "1,50,<0.1,cardiac",
        "1,50,5%,cardiac",
        "1,50,inf,cardiac",
        "1,50,1e999,cardiac",
        "1,50",
        "1,50,1,cardiac,more,more",
        '1,50,1,"cardiac',
        '1,50,1,car"diac',
        "y,age,dose,ward",
        f"{CLEAN['y'].sum()},{CLEAN['age'].sum()},{CLEAN['dose'].sum():.2f},Total",
        ",,,",
        "1,50,1,car\0diac",
    ],
)
def test_a_faulty_line_changes_only_itself(line, place, tmp_path):
    before = read(saved(tmp_path, as_text()))
    after = read(saved(tmp_path, with_line(as_text(), line, place), "more.csv"))
    assert before.total() == CLEAN.height
    assert not before - after
    assert differ(before, after) <= 1


def test_a_value_outside_its_range_is_given_the_nearer_end():
    assert read(CLEAN[:1].with_columns(age=500)) == read(CLEAN[:1].with_columns(age=100))


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_unknown_level_in_a_typed_file_changes_only_its_row(suffix, tmp_path):
    frame = CLEAN.with_columns(pl.col("ward").replace("général", "cardiac"))
    odd = frame[:1].with_columns(ward=pl.lit("other"), y=pl.lit(7, pl.Int64))
    found = []
    for name, own in ("a", frame), ("b", pl.concat([odd, frame])):
        WRITERS[suffix](own, tmp_path / f"{name}.{suffix}")
        found.append(read(tmp_path / f"{name}.{suffix}"))
    assert found[0] == found[1]
    assert found[0].total() == CLEAN.height


def test_an_id_is_one_patient_however_many_rows_it_has():
    frame = CLEAN.with_row_index("id")
    many = pl.concat(
        [frame[:1].with_columns(id=pl.lit(999, pl.UInt32), age=age) for age in range(20, 60)],
        how="vertical_relaxed",
    )
    nameless = frame[:1].with_columns(id=None)
    more = pl.concat([frame, many, nameless], how="vertical_relaxed")
    assert differ(read(frame, id="id"), read(more, id="id")) == 1


def test_repeated_rows_raise_nothing():
    assert read(pl.concat([CLEAN, CLEAN])).total() == 2 * CLEAN.height


def test_one_date_does_not_decide_how_the_others_are_read():
    frame = CLEAN.drop("age").with_columns(born=pl.lit("03/04/1950"), seen=pl.lit("2020-01-01"))
    more = pl.concat([frame, frame[:1].with_columns(born=pl.lit("25/04/1950"))])
    age = {"variables": {"age": {"between": ["born", "seen"], "unit": "years"}}}
    assert differ(read(frame, **age), read(more, **age)) <= 1
    assert read(more, **age, dates="day-first").total() == more.height


def test_a_site_without_rows_answers_like_any_other(tmp_path):
    assert not read(saved(tmp_path, as_text(CLEAN[:0])))
    assert not read(CLEAN[:0])


def test_a_value_in_a_spare_last_field_changes_only_its_row(tmp_path):
    head, *body = as_text().splitlines()
    text = "\n".join([head, *(f"{line}," for line in body)])
    after = read(saved(tmp_path, with_line(text, "1,50,1,cardiac,note", 5), "more.csv"))
    assert differ(read(saved(tmp_path, text)), after) <= 1
    assert after.total() >= CLEAN.height


def test_a_key_that_no_record_has_is_a_gap_and_a_huge_number_too(tmp_path):
    text = CLEAN.drop("dose").write_ndjson()
    assert not read(saved(tmp_path, text, "a.jsonl"))
    more = f'{text}{{"y": 1, "age": {10**400}, "dose": 1, "ward": "cardiac"}}'
    assert not read(saved(tmp_path, more, "b.jsonl"))


@pytest.mark.parametrize("epsilon", [None, 1])
def test_a_studys_names_do_not_ask_whether_a_patient_has_those_values(epsilon, tmp_path):
    people = CLEAN.with_columns(name=pl.lit("Jones"), test=pl.lit("none"))
    people[7, "name"], people[7, "test"] = "Smith", "HIV"
    study = Study(formula="HIV ~ Smith", variables={"Smith": {"range": (0, 1)}}, epsilon=epsilon)
    with pytest.raises(DataError, match="no column"):
        (load_private_rows if epsilon else load_rows)(
            open_source(saved(tmp_path, as_text(people))), study
        )


def test_check_tells_the_site_of_the_faults_that_the_study_goes_on_with(tmp_path):
    data = saved(tmp_path, with_line(as_text(), "1,500,1,cardiac", 3))
    check = check_site(STUDY, open_dataset(data), Policy())
    assert not check.faults
    assert ("Rows used", "121") in check.facts
    assert "`500` is outside the study's range" in check.warnings[0]
