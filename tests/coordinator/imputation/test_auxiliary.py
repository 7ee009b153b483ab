"""Columns that help to impute, and are not in the model."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.intake.checks import check_study
from fedlogit.common.stats.logistic import expit
from fedlogit.common.studies.study import Study
from fedlogit.console.analyses import what_leaves
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import errors, estimates
from support.direct import run_directly


def sample(levels, n=3000):
    """`a` tells of `x`, and with the outcome it decides whether `x` is missing."""
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    y = x / 2 + random.normal(size=n)
    a = 1.0 * (random.logistic(size=n) < 3 * x) if levels else x + random.normal(0, 0.5, n)
    lost = random.random(n) < expit(4 * ((a > 0) & (y > 0)) - 3)
    return {"y": y, "x": x}, {"y": y, "x": np.where(lost, np.nan, x), "a": a}


@pytest.mark.parametrize("levels", [False, True])
def test_it_removes_the_bias_of_gaps_that_depend_on_it(levels):
    whole, holed = sample(levels)
    holed["a"][np.flatnonzero(~np.isnan(holed["x"]))[:20]] = np.nan

    def fit(site, **options):
        return run_directly(Study(formula="y ~ x", family="gaussian", **options), site)

    expected, alone = fit(whole), fit(holed, impute=5)
    helped = fit(holed, impute=5, auxiliary="a")
    off = [np.abs((estimates(f) - estimates(expected)) / errors(f)).max() for f in (helped, alone)]
    assert off[0] < 1.5 and off[1] > 3
    assert (helped.n, helped.imputation.complete_n) == (3000, alone.imputation.complete_n)


def test_it_may_be_text_that_a_site_lacks():
    frame = pl.DataFrame(sample(True, 400)[1]).fill_nan(None)
    frame = frame.with_columns(pl.col("a").replace_strict({0.0: "low", 1.0: "high"}))
    sites = [frame[:300], frame[300:].drop("a")]
    found = fedlogit.fit("y ~ x", sites, family="gaussian", impute=2, auxiliary=["a"])
    assert found.n == 400 and [row.term for row in found.coefficients] == ["Intercept", "x"]
    assert any("`a` has no value at 1 of the sites" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"auxiliary": ["a"]}, "auxiliary needs impute"),
        ({"auxiliary": ["x"], "impute": 2}, "auxiliary cannot have `x`"),
        ({"auxiliary": ["a", "a"], "impute": 2}, "auxiliary cannot have `a`"),
    ],
)
def test_misuse_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        check_study(Study(formula="y ~ x", **options))


def test_format_2_refuses_it():
    with pytest.raises(PolicyError, match="auxiliary variables"):
        Policy(format=2).check_study(Study(formula="y ~ x", impute=2, auxiliary=["a"]), [])


def test_the_approval_page_names_it():
    lines = what_leaves([Study(formula="y ~ x", impute=2, auxiliary=["ldl"])], ["a", "b"])
    assert any("also cover ldl" in line for line in lines)
