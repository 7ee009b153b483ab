"""Levels and events inferred on one machine, and one table split into sites."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fedlogit.common.errors import DataError
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.sources import split_source
from fedlogit.worker.sums.rows import load_rows
from support.exports import inferred, saved


def xs(*values):
    return pl.DataFrame({"y": np.arange(len(values)) % 2, "x": list(values)})


def ys(*values):
    return pl.DataFrame({"y": list(values), "x": range(len(values))})


@pytest.mark.parametrize(
    ("sites", "formula", "levels"),
    [
        ([xs("c", "a", "b"), xs("b", "a")], "y ~ x", ("a", "b", "c")),
        ([xs("Male", "Male", "male ", "MALE", "female")], "y ~ x", ("female", "Male")),
        ([xs("None", "daily", "NA")], "y ~ x", ("daily", "None")),
        ([xs(10, 2, 1), xs(2.0, 1.0), xs("02")], "y ~ C(x)", ("1", "2", "10")),
        ([xs("1", "2", "3a")], "y ~ C(x)", ("1", "2", "3a")),
        ([xs("yes", "no"), xs("TRUE", "FALSE")], "y ~ x", ("no", "yes")),
        ([xs(*[None] * 1500, "b", "a")], "y ~ x", ("a", "b")),
        ([xs("lo", "hi").cast({"x": pl.Enum(["lo", "mid", "hi"])})], "y ~ x", ("lo", "hi")),
        ([pd.DataFrame({"y": [0, 1], "x": pd.Categorical([10, 2])})], "y ~ x", ("2", "10")),
    ],
)
def test_levels(sites, formula, levels):
    assert inferred(sites, formula)[0]["x"].levels == levels


def test_a_flag_in_words_at_one_site_and_numbers_at_another():
    found, _, rows = inferred([xs("yes", "no"), xs(1, 0), xs(True, False)])
    assert not found
    assert [site.x[1].tolist() for site in rows] == [[1, 0]] * 3


@pytest.mark.parametrize(
    "sites",
    [
        [xs("1", "2", "<0.5")],
        [xs("<0.5", "<0.5", "<0.5", "2")],
        [xs(*["1"] * 1500, "<0.5")],
        [xs(1.0, 2.0), xs("<0.5", "<0.5")],
    ],
)
def test_numbers_never_turn_into_categories(sites):
    with pytest.raises(DataError, match=r"`<0\.5` is not a number"):
        inferred(sites)


def test_quantities_as_categories_are_announced():
    assert "taken as categories" in inferred([xs("5 mg", "10 mg")])[1][0]


@pytest.mark.parametrize(
    ("values", "doubt"),
    [
        (["ex-smoker", "ex smoker"], "two levels"),
        (["surgical", "surgical."], "two levels"),
        (["1.1", "1.10", "2"], "one level"),
        (["A+", "A-", "A"], None),
        (["\uff21", "a", "b"], None),
    ],
)
def test_a_doubtful_spelling_is_pointed_out(values, doubt):
    found, warnings, _ = inferred([xs(*values)], "y ~ C(x)")
    assert [doubt in text for text in warnings] == [True] * bool(doubt)
    assert len(found["x"].levels) == (3 if "A+" in values else 2)


def test_a_number_among_words_is_the_one_pointed_at():
    with pytest.raises(DataError, match=r"row 3, column `x`: `9` is a number.*C\(x\)"):
        inferred([xs("a", "b", "9")])


@pytest.mark.parametrize("count", [30, 300_000])
def test_an_id_is_refused(count):
    with pytest.raises(DataError, match="too many levels"):
        inferred([xs(*(f"P{i}" for i in range(count)))])


def test_an_outcome_of_lists_is_named():
    with pytest.raises(DataError, match="column `y` holds List"):
        inferred([ys([0], [1])])


def test_a_constant_category_is_named():
    with pytest.raises(DataError, match="`x` is constant"):
        inferred([xs("a", "A")])


def test_a_level_that_only_dropped_rows_have_is_left_out(tmp_path):
    file = saved(tmp_path, "y,x,z\n1,a,\n0,b,1\n1,c,2\n")
    found, warnings, (rows,) = inferred([file], "y ~ x + z")
    assert (found["x"].levels, found["x"].missing) == (("b", "c"), ())
    assert "left out `a`" in warnings[0]
    assert (rows.x[1].tolist(), rows.dropped) == ([0, 1], 1)


def test_outcomes_in_three_spellings_need_no_choice():
    _, warnings, rows = inferred([ys("Yes", "no"), ys(True, False), ys(1, 0)])
    assert [site.y.tolist() for site in rows] == [[1, 0]] * 3
    assert not warnings


@pytest.mark.parametrize(("other", "event"), [(1, 2), ("alive", "dead"), (-1, 1)])
def test_the_event_that_was_taken_is_stated(other, event):
    _, warnings, rows = inferred([ys(*[other] * 1500, event), ys(other)])
    assert f"`{event}` was taken as the event" in warnings[0]
    assert [site.y.sum() for site in rows] == [1, 0]


def test_a_named_event_holds_at_a_site_without_it():
    sites = [ys("alive", "dead"), ys("dead", "dead")]
    _, warnings, rows = inferred(sites, variables={"y": {"event": "alive"}})
    assert ([site.y.tolist() for site in rows], warnings) == ([[1, 0], [0, 0]], [])


@pytest.mark.parametrize("sites", [[ys(0, 1), ys(1, 2)], [ys(*[0, 1] * 600, 2)]])
def test_a_third_outcome_is_refused(sites):
    with pytest.raises(DataError, match="binary outcome has"):
        inferred(sites)


def test_a_table_splits_by_a_column_and_keeps_its_row_numbers(tmp_path):
    file = saved(tmp_path, "site,y,x\nB,1,1\nA,0,2\n,,\nb ,0,3\nA,1,high\n")
    sites, study = split_source(file, "Site"), Study(formula="y ~ x")
    assert list(sites) == ["B", "A"]
    assert load_rows(sites["B"], study).x[1].tolist() == [1, 3]
    with pytest.raises(DataError, match="row 6"):
        load_rows(sites["A"], study)


def test_a_row_without_a_site_is_not_lost(tmp_path):
    with pytest.raises(DataError, match=r"row 3.*names no site"):
        split_source(saved(tmp_path, "site,y,x\nA,1,1\n,0,2\n"), "site")


@pytest.mark.parametrize(
    ("frame", "formula", "cause"),
    [
        (ys("dead", "Dead"), "y ~ x", "`y` is constant"),
        (xs("a", "a", "b").with_columns(y=pl.Series([0, 1, None])), "y ~ x", "`x` is constant"),
        (xs("NA", ""), "y ~ C(x)", "`x` is missing in every row"),
    ],
)
def test_fewer_than_two_levels(frame, formula, cause):
    with pytest.raises(DataError, match=cause):
        inferred([frame], formula)


@pytest.mark.parametrize("levels", [("0", "1", "2", "3+"), ("none", "1", "2", ">2")])
def test_a_count_with_an_open_top_is_categories(levels):
    found, warnings, _ = inferred([xs(*levels[::-1], *levels[:3] * 3)])
    assert found["x"].levels == levels
    assert "taken as categories" in warnings[0]
    with pytest.raises(DataError, match=r"`90\+` is not a number"):
        inferred([xs("71", "85", "90+")])
