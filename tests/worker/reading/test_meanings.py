"""Cells that read as one thing and mean another: labels, marks, zeros and flags."""

import re
import tomllib

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import fedlogit
from fedlogit.common.errors import DataError
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables import table
from fedlogit.worker.sums.rows import load_rows
from support.exports import CLEAN, at_site, fault, inferred, saved

SEXES = {1: "male", 2: "female"}
SWAPPED = {1: "Female", 2: "Male"}
CODES = {"x": {"levels": [1, 2]}}


def xs(*values):
    return pl.DataFrame({"y": np.arange(len(values)) % 2, "x": list(values)})


def text(folder, *cells, separator=",", name="site.csv"):
    lines = (f"{i % 2}{separator}{cell}\n" for i, cell in enumerate(cells))
    return saved(folder, f"y{separator}x\n" + "".join(lines), name)


def labelled(path, labels, values=(1, 2, 2, 1, 1, 1), column="x"):
    frame = pd.DataFrame({"y": np.arange(len(values)) % 2, "x": 1, column: values})
    write = pyreadstat.write_dta if path.suffix == ".dta" else pyreadstat.write_sav
    write(frame, str(path), variable_value_labels={column: labels})
    return path


def test_codes_that_are_swapped_between_sites_are_pooled_by_label_or_not_at_all(tmp_path):
    sites = [labelled(tmp_path / "a.dta", SEXES), labelled(tmp_path / "b.sav", SWAPPED)]
    first, second = inferred(sites)[2]
    np.testing.assert_array_equal(first.x[1], 1 - second.x[1])
    for arguments in (
        [sites, "y ~ x", CODES],
        [[*sites, xs(1, 2)], "y ~ C(x)"],
        [sites, "y ~ I(x > 1)"],
    ):
        with pytest.raises(DataError, match=r"label `Female` for 1, but .*a.dta.* has it for 2"):
            inferred(*arguments)
    assert "cannot be pooled" in str(fault(tmp_path, variables=CODES))


def test_a_worker_reads_a_folder_again_once_its_labels_agree(tmp_path):
    labelled(tmp_path / "a.dta", SEXES), labelled(tmp_path / "b.dta", SWAPPED)
    source, study = open_source(tmp_path), Study(formula="y ~ x", variables=CODES)
    with pytest.raises(DataError, match="cannot be pooled"):
        load_rows(source, study)
    labelled(tmp_path / "b.dta", SEXES)
    assert load_rows(source, study).n == 12


def test_an_outcome_whose_codes_are_swapped(tmp_path):
    sites = [
        labelled(tmp_path / f"{dead}.dta", {dead: "dead", 1 - dead: "alive"}, (0, 1), "y")
        for dead in (0, 1)
    ]
    with pytest.raises(DataError, match="cannot be pooled"):
        inferred(sites, variables={"y": {"levels": [0, 1]}})
    with pytest.raises(DataError, match="cannot be pooled"):
        inferred(sites, variables={"y": {"event": 1}})


@pytest.mark.parametrize(("labels", "doubts"), [({1: "M", 2: "F"}, 0), ({1: "Mann", 2: "Frau"}, 1)])
def test_other_words_for_a_code_are_only_pointed_out(tmp_path, labels, doubts):
    sites = [labelled(tmp_path / "a.dta", SEXES), labelled(tmp_path / "b.dta", labels)]
    assert len(inferred(sites, variables=CODES)[1]) == doubts


def test_a_study_holds_a_site_to_its_labels(tmp_path):
    variables = {"x": {"levels": [1, 2], "labels": SEXES}}
    assert at_site(labelled(tmp_path / "a.dta", SEXES), variables=variables).n == 6
    file = labelled(tmp_path / "b.dta", SWAPPED)
    error = fault(file, variables=variables)
    assert error.outward == "value labels that give a code another meaning in `x`"
    rows = at_site(file, variables=variables, local={"x": {"codes": {"1": 2, "2": 1}}})
    assert rows.x[1].tolist() == [1, 0, 0, 1, 1, 1]


def test_a_model_remembers_what_its_codes_meant(tmp_path):
    fedlogit.fit("y ~ x", labelled(tmp_path / "a.dta", SEXES), variables=CODES).save(tmp_path / "m")
    with pytest.raises(DataError, match="in the study 2 means `female`"):
        fedlogit.Result.load(tmp_path / "m").predict(labelled(tmp_path / "b.dta", SWAPPED))


def test_settings_that_contradict_the_labels(tmp_path):
    local = {"x": {"codes": {"1": "male", "2": "female"}}}
    arguments = {"variables": {"x": {"levels": ["male", "female"]}}, "local": local}
    assert at_site(labelled(tmp_path / "a.dta", SEXES), **arguments).n == 6
    assert "label `Female`" in str(fault(labelled(tmp_path / "b.dta", SWAPPED), **arguments))


def test_two_codes_with_one_label(tmp_path):
    file = labelled(tmp_path / "a.sav", {1: "a", 2: "b", 3: "B"}, (1, 2, 3, 1))
    with pytest.raises(DataError, match=r"row 3.*`3` and `2` are two codes"):
        inferred([file])
    merged = at_site(
        file, variables={"x": {"levels": ["a", "b"]}}, local={"x": {"codes": {"3": "b"}}}
    )
    assert merged.x[1].tolist() == [0, 1, 1, 0]
    assert len(at_site(file, variables={"x": {"levels": [1, 2, 3]}}).x) == 3


THOUSANDS = [f"{1.003 + i / 7:.3f}" for i in range(12)]


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["1.234", "987"], ","),
        (["1.230", "12"], ","),
        (THOUSANDS, "\t"),
        (["987"] * 1500 + THOUSANDS, ","),
    ],
)
def test_a_point_that_may_mark_thousands(tmp_path, cells, separator):
    file = text(tmp_path, *cells, separator=separator)
    assert 'thousands = "."' in str(fault(file))
    assert at_site(file, thousands=".").x[1].tolist() == [int(c.replace(".", "")) for c in cells]
    assert at_site(file, decimal=".").x[1].tolist() == list(map(float, cells))


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (THOUSANDS, ","),
        ([*THOUSANDS, "0", "999"], ","),
        ([*THOUSANDS, "0.512"], "\t"),
        (["1.234", "987", "2.5"], ","),
        (["1.234", "7"], ","),
    ],
)
def test_three_decimals_are_no_reason_to_doubt(tmp_path, cells, separator):
    rows = at_site(text(tmp_path, *cells, separator=separator), missing=[999])
    assert rows.x[1].tolist() == [float(cell) for cell in cells if cell != "999"]


def test_sites_on_two_scales_are_pointed_out():
    percent = CLEAN.select("y", x="age")
    assert "one unit" in inferred([percent, percent.with_columns(pl.col("x") / 100)])[1][0]
    assert not inferred([percent.filter(pl.col("x") < 40), percent.filter(pl.col("x") > 70)])[1]


def test_percent_signs(tmp_path):
    file = text(tmp_path, "55%", "7,5 %", "0", "NA", "-99", "<5%", "1%", separator=";")
    local = {"x": {"codes": {"<5%": 2.5, "1%": 0.5}, "missing": [-99]}}
    assert at_site(file, local=local).x[1].tolist() == [55, 7.5, 0, 2.5, 0.5]
    found, warnings, (rows, _) = inferred([xs("55%", "60.5%"), xs(40, 45)])
    assert (found, warnings, rows.x[1].tolist()) == ({}, [], [55, 60.5])
    assert inferred([xs("5%", "10%")], "y ~ C(x)")[0]["x"].levels == ("10%", "5%")


@pytest.mark.parametrize("cells", [("55%", "60%", "0.6"), ("0.6", "0.5", "55%")])
def test_percent_signs_in_only_some_cells(tmp_path, monkeypatch, cells):
    assert "row 4" in str(fault(text(tmp_path, *cells)))
    monkeypatch.setattr(table, "BATCH_ROWS", 2)
    assert "percent sign" in str(fault(text(tmp_path, *cells)))


def test_leading_zeros_tell_codes_apart(tmp_path):
    file = text(tmp_path, "389", "0389", "4280", "389")
    found, _, (rows,) = inferred([file], "y ~ C(x)")
    assert found["x"].levels == ("0389", "389", "4280")
    assert rows.x[1].tolist() == [1, 0, 0, 1]
    assert "write C(x)" in inferred([file])[1][0]
    short = {"x": {"levels": ["389", "4280"]}}
    assert "leading zeros" in fault(file, variables=short).kind
    assert at_site(file, variables=short, local={"x": {"codes": {"0389": 389}}}).n == 4
    local = {"x": {"codes": {"0389": "a", "389": "b", "4280": "b"}}}
    mapped = at_site(file, variables={"x": {"levels": ["a", "b"]}}, local=local)
    assert mapped.x[1].tolist() == [1, 0, 1, 1]
    with pytest.raises(DataError, match="stored as a number"):
        inferred([file, xs(389, 4280)], "y ~ C(x)")


@pytest.mark.parametrize(("no", "yes"), [("Unchecked", "Checked"), (0, -1), ("0", "-1")])
@pytest.mark.parametrize("levels", [None, ["no", "yes"]])
def test_the_flags_of_redcap_and_access_as_outcomes(no, yes, levels):
    frame = pl.DataFrame({"y": [*[no] * 1500, yes], "x": 1})
    variables = {"y": {"levels": levels}}
    assert np.flatnonzero(at_site(frame, variables=variables).y).tolist() == [1500]
    sites = inferred([frame, xs(1, 2)], variables=variables)[2]
    assert [site.y.sum() for site in sites] == [1, 1]


@pytest.mark.parametrize("values", [(0, 1, -1, 0), (0, -1, 1, 0), (-1, -1), (-1, 1)])
def test_minus_one_is_yes_only_beside_zero_alone(tmp_path, monkeypatch, values):
    monkeypatch.setattr(table, "BATCH_ROWS", 2)
    file = saved(tmp_path, "y,x\n" + "".join(f"{value},1\n" for value in values))
    assert "not 0/1" in fault(file).kind


def test_the_flags_of_redcap_and_access_as_predictors():
    checked, ones = inferred([xs("Checked", "Unchecked"), xs(1, 0)])[2]
    assert checked.x[1].tolist() == ones.x[1].tolist() == [1, 0]
    (alone,) = inferred([xs("Checked", "Unchecked")])[2]
    assert alone.x[1].tolist() == [0, 1]  # sorted, as in version 0.1.0
    with pytest.raises(DataError, match="Access"):
        inferred([xs(-1, 0), xs(1, 0)])


def test_a_factor_says_which_outcome_is_the_event():
    def site(*order):
        return pd.DataFrame({"y": pd.Categorical(["died", "survived"], order), "x": 1})

    plain = pl.DataFrame({"y": ["died", "survived"], "x": 1})
    assert [s.y.tolist() for s in inferred([plain, site("survived", "died")])[2]] == [[1, 0]] * 2
    with pytest.raises(DataError, match="either may be the event"):
        inferred([site("survived", "died"), site("died", "survived")])


@pytest.mark.parametrize("name", ["y", "died.30d", "30 day outcome", "décès"])
def test_the_suggested_toml_can_be_pasted(name):
    frame = pl.DataFrame({name: ['a "good" one', 'a "poor" one'], "x": 1})
    (warning,) = inferred([frame], f"`{name}` ~ x")[1]
    line, heading = re.search(r"put `(.*)`, or the other, under (\[.*\])", warning).groups()
    assert tomllib.loads(f"{heading}\n{line}") == {"variables": {name: {"event": 'a "poor" one'}}}
