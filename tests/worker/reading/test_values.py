"""Missing values, levels, ranges and mappings at a site, and what is said of a fault outside it."""

import polars as pl
import pytest

from fedlogit.worker.reading.coding import known
from support.exports import at_site, fault, saved

AB = {"x": {"levels": ["a", "b"]}}


def column(tmp_path, *cells):
    return saved(tmp_path, "y,x\n" + "".join(f"{i % 2},{cell}\n" for i, cell in enumerate(cells)))


@pytest.mark.parametrize("gap", ["", " ", "NA", "n/a", "NULL", "NaN", ".", "?", "-99", "-99.0"])
def test_a_gap_drops_its_row_from_everything_alike(tmp_path, gap):
    lines = ["1,1,1,1,G", "G,2,2,2,", "0,G,3,3,", "1,4,G,4,", "1,5,5,G,", "0,6,6,6,"]
    file = saved(tmp_path, "y,x,w,o,unused\n" + "\n".join(lines).replace("G", gap))
    rows = at_site(file, "y ~ x + offset(o)", weights="w", missing=[-99])
    assert rows.y.tolist() == [1, 0]
    assert rows.x[1].tolist() == rows.weights.tolist() == rows.offset.tolist() == [1, 6]
    assert (rows.dropped, rows.missing) == (4, {"y": 1, "x": 1, "w": 1, "o": 1})


def test_a_row_with_only_unused_values_is_a_dropped_patient(tmp_path):
    assert at_site(saved(tmp_path, "y,x,id\n1,2,a\n,,b\n,,\n")).dropped == 1


def test_the_study_declares_missing_codes_too(tmp_path):
    rows = at_site(column(tmp_path, 0, 5, "0.0", "unk"), variables={"x": {"missing": [0, "UNK"]}})
    assert (rows.x[1].tolist(), rows.dropped) == ([5], 3)


def test_none_and_na_are_levels_when_declared(tmp_path):
    file = column(tmp_path, "None", "NA", "daily", "")
    rows = at_site(file, variables={"x": {"levels": ["None", "NA", "daily"]}})
    assert (rows.x[1:].tolist(), rows.dropped) == ([[0, 1, 0], [0, 0, 1]], 1)


def test_none_is_never_guessed_to_be_missing(tmp_path):
    assert "`None`" in str(fault(column(tmp_path, 1, "None")))
    assert "`None`" in str(fault(column(tmp_path, "a", "None"), variables=AB))


def test_spellings_of_a_level_are_one(tmp_path):
    file = column(tmp_path, "Male", "male ", "MALE", "female")
    rows = at_site(file, variables={"x": {"levels": ["female", "male"]}})
    assert rows.x[1].tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("levels", "value"), [(["0", "1"], "F"), (["no", "yes"], "F"), (["N", "T"], "no")]
)
def test_a_letter_that_may_not_be_a_truth_value_is_not_taken_for_one(tmp_path, levels, value):
    error = fault(column(tmp_path, value), variables={"x": {"levels": levels}})
    assert error.kind == "a level that the study does not declare"


@pytest.mark.parametrize(
    ("no", "yes"), [("No", "YES"), ("FALSE", "true"), ("0.0", "1.0"), ("n", "Y"), ("f", "t")]
)
def test_an_outcome_in_any_words_for_no_and_yes(tmp_path, no, yes):
    assert at_site(saved(tmp_path, f"y,x\n{yes},1\n{no},2\n")).y.tolist() == [1, 0]


def test_another_outcome_needs_its_event(tmp_path):
    file = saved(tmp_path, "y,x\n1,1\n2,2\n")
    assert "`event`" in str(fault(file))
    assert at_site(file, variables={"y": {"event": 1}}).y.tolist() == [1, 0]
    assert at_site(file, variables={"y": {"event": 2}}).y.tolist() == [0, 1]


@pytest.mark.parametrize("values", [["died", "died"], ["dead", "alive", "deceased"]])
def test_another_word_for_the_event_is_not_taken_for_its_absence(values):
    frame = pl.DataFrame({"y": values, "x": 1})
    assert "both its levels" in fault(frame, variables={"y": {"event": "dead"}}).kind


def test_a_range_is_an_error_or_a_gap(tmp_path):
    file = column(tmp_path, 1.5, 2.5, 180)
    error = fault(file, variables={"x": {"range": [1.5, 2.5]}})
    assert "row 4, column `x`: `180` is outside the study's range" in str(error)
    rows = at_site(file, variables={"x": {"range": [1.5, 2.5], "out_of_range": "missing"}})
    assert (rows.x[1].tolist(), rows.missing) == ([1.5, 2.5], {"x": 1})


def test_a_missing_code_is_not_out_of_range(tmp_path):
    variables = {"x": {"range": [0, 9], "missing": [-99]}}
    assert at_site(column(tmp_path, 1, -99), variables=variables).dropped == 1


def test_a_site_maps_its_names_and_codes(tmp_path):
    file = saved(tmp_path, "Tod;Geschlecht;CRP\nja;2;<0,5\nnein;1;3,5\nja;9;1\n")
    local = {
        "y": {"column": "tod", "codes": {"ja": 1, "nein": 0}},
        "x": {"column": "Geschlecht", "codes": {"1": "a", "2": "b"}, "missing": [9]},
        "crp": {"codes": {"<0,5": 0.25}},
    }
    rows = at_site(file, "y ~ x + crp", AB, local=local)
    assert (rows.y.tolist(), rows.x[1:].tolist()) == ([1, 0], [[1, 0], [0.25, 3.5]])


def test_codes_that_swap_are_applied_once(tmp_path):
    local = {"x": {"codes": {"1": 2, "2": 1}}}
    assert at_site(column(tmp_path, 1, 2, 3), local=local).x[1].tolist() == [2, 1, 3]


def test_a_mistyped_mapping_is_not_ignored(tmp_path):
    file = saved(tmp_path, "y,weight\n1,-99\n")
    error = fault(file, "y ~ weight", local={"wieght": {"missing": [-99]}})
    assert "Did you mean `weight`?" in str(error)


@pytest.mark.parametrize(
    ("value", "formula", "variables", "outward"),
    [
        ("<0.5", "y ~ x", {}, "a value that is not a number in `x`"),
        ("12 mg", "y ~ x", {}, "a value that is not a number in `x`"),
        ("12%", "y ~ x", {}, "a value that is not a number in `x`"),
        ("yes", "y ~ x", {}, "a value that is not a number in `x`"),
        ("inf", "y ~ x", {}, "an infinite value in `x`"),
        ("-7", "y ~ log(x)", {}, "an infinite or undefined value in `log(x)`"),
        ("777", "y ~ x", {"x": {"range": [0, 9]}}, "a value outside the study's range in `x`"),
        (
            "Smith",
            "y ~ x",
            {"x": {"levels": [2, 3]}},
            "a level that the study does not declare in `x`",
        ),
    ],
)
def test_the_value_and_its_place_stay_at_the_site(tmp_path, value, formula, variables, outward):
    error = fault(column(tmp_path, 2, value), formula, variables)
    assert "site.csv, row 3" in str(error)
    assert value in str(error)
    assert error.outward == outward


def test_the_site_s_own_name_for_a_column_stays_there(tmp_path):
    file = saved(tmp_path, "y,hiv_load\n1,high\n")
    error = fault(file, local={"x": {"column": "hiv_load"}})
    assert error.outward == "a value that is not a number in `x`"


@pytest.mark.parametrize("weight", [-1, 0.5])
def test_a_weight_is_a_whole_number(weight):
    assert "weight" in fault(pl.DataFrame({"y": 1, "x": 1, "w": weight}), weights="w").kind


def test_spellings_that_are_remembered_are_never_confused(monkeypatch):
    monkeypatch.setattr(known, "_SLOTS", 4)
    levels = [f"level {i}" for i in range(9)]
    spellings = known.KnownSpellings()
    spellings.add({level: i for i, level in enumerate(levels)})
    for i, text in enumerate([*levels, *(f"new {i}" for i in range(50))]):
        codes = spellings.codes(pl.Series([text]))
        assert codes is None or codes.tolist() == [i]
