"""A private Table 1, against the pooled rows."""

import polars as pl
import pytest
from pytest import approx

import fedlogit
from support.cohorts import cohort, dealt
from support.private import seeded_noise

FRAME = cohort(30_000).with_columns(
    x2=pl.when(pl.int_range(pl.len()) % 10 > 0).then("x2"),
    ward=pl.when(pl.int_range(pl.len()) == 7).then(pl.lit("rare")).otherwise(pl.lit("usual")),
)
VARIABLES = {
    "x1": {"range": (0, 120)},
    "x2": {"range": (0, 60)},
    "x3": {"range": (0, 1)},
    "ward": {"levels": ("usual", "rare")},
}


def describe(frame=FRAME, epsilon=2):
    with seeded_noise():
        formula = "y ~ x1 + x2 + x3 + ward"
        return fedlogit.describe(formula, dealt(frame, 4), variables=VARIABLES, epsilon=epsilon)


def test_each_figure_is_near_the_pooled_one():
    table = describe()
    groups = {"0": FRAME.filter(y=0), "1": FRAME.filter(y=1)}
    for group, rows in (table, FRAME), *((table.by_outcome[k], own) for k, own in groups.items()):
        x1, x2, x3, ward = group.variables
        assert group.n == approx(rows.height, abs=80)
        for found, column in (x1, rows["x1"]), (x2, rows["x2"]):
            quartiles = [column.quantile(share) for share in (0.25, 0.5, 0.75)]
            assert [found.q1, found.median, found.q3] == approx(quartiles, abs=0.05 * column.std())
        assert x1.mean == approx(rows["x1"].mean(), abs=4 * x1.noise)
        assert x1.sd == approx(rows["x1"].std(), rel=0.1)
        assert x2.missing == approx(rows["x2"].null_count(), abs=80)
        assert x3.levels[1].n == approx(rows["x3"].sum(), abs=80)
        assert [level.n for level in ward.levels] == [approx(rows.height, abs=80), None]


def test_the_printed_table_says_that_it_has_noise():
    shown = " ".join(str(describe()).split())
    assert "Every figure has noise (epsilon 2, delta 1e-06)" in shown
    assert shown.count("missing, n") == 1


def test_too_few_rows_are_refused_with_the_number_that_would_do():
    with pytest.raises(fedlogit.FitError, match=r"would swamp this table.*about [\d,]+ rows"):
        describe(FRAME[:200], epsilon=0.5)
