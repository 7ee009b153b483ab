"""Contrasts and likelihood ratio tests, against statsmodels on the pooled rows."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import fedlogit
from fedlogit.cli import comparing
from fedlogit.common.errors import InputError
from fedlogit.coordinator.analyses.comparisons.contrasts import weights_of


def cohort(n=300):
    draw = np.random.default_rng(8)
    x, z = draw.normal(size=(2, n))
    return pd.DataFrame({
        "x": x, "z": z, "kind": draw.choice(["a", "b", "c"], n), "centre": np.arange(n) % 2,
        "y": 1 * (draw.logistic(size=n) < x), "level": x + draw.normal(size=n),
        "time": draw.exponential(np.exp(-x)), "gappy": np.where(np.arange(n) % 30, z**2, np.nan),
    })  # fmt: skip


ROWS = cohort()
SITES = {f"s{i}": own for i, own in ROWS.groupby("centre")}
CONTRASTS = {"c against b": "kind[T.c] - kind[T.b]", "per 10": "10 * x"}


@pytest.fixture(scope="module")
def plan():
    analyses = {
        "small": {"formula": "y ~ x"},
        "large": {"formula": "y ~ x + kind", "contrasts": CONTRASTS},
        "other": {"formula": "y ~ z + kind"},
        "gappy": {"formula": "y ~ x + gappy"},
        "same-rows": {"formula": "y ~ x", "complete_cases": ["gappy"]},
        "robust": {"formula": "y ~ x + z", "robust": True},
        "line": {"formula": "level ~ x", "family": "gaussian"},
        "lines": {"formula": "level ~ x * kind", "family": "gaussian"},
        "cox": {"formula": "Surv(time, y) ~ x + strata(site)"},
        "cox-2": {"formula": "Surv(time, y) ~ x + z + strata(site)"},
    }
    tests = {"kind": ["small", "large"], "wrong": ["small", "gappy"]}
    text = {"name": "p", "purpose": "Test", "defaults": {"evaluate": False}, "analyses": analyses}
    return fedlogit.run(text | {"likelihood_ratio_tests": tests}, SITES)


def assert_same(ours, theirs):
    found = [ours.estimate, ours.conf_low, ours.conf_high, ours.p_value]
    assert found == pytest.approx([*theirs.effect, *theirs.conf_int()[0], float(theirs.pvalue)])


def test_contrasts(plan):
    theirs = smf.logit("y ~ x + kind", ROWS).fit(disp=False)
    for ours, text in zip(plan["large"].contrasts, CONTRASTS.values(), strict=True):
        assert_same(ours, theirs.t_test(text))
    assert "c against b" in plan.summary()
    text = "x + x:kind[T.b] / 2"
    assert_same(plan["lines"].contrast(text), smf.ols("level ~ x * kind", ROWS).fit().t_test(text))


def test_names_with_signs_in_them_are_read_whole():
    names = ["a", "a - b", "b", "a:b"]
    assert weights_of("-a:b + 2*a - b", names).tolist() == [0, 2, 0, -1]
    assert weights_of("`a` - `b` * .5", names).tolist() == [1, 0, -0.5, 0]


@pytest.mark.parametrize("text", ["", "x +", "x z", "xx", "x - x", "x / 0", "x * x", "1e999 * x"])
def test_a_faulty_contrast_is_refused(text):
    with pytest.raises(InputError, match="the contrast"):
        weights_of(text, ["x", "z"])


def test_a_mistyped_contrast_stops_the_study():
    with pytest.raises(InputError, match=r"did you mean `kind\[T.b\]`"):
        fedlogit.fit("y ~ kind", SITES, contrasts=["kind[b]"])


def logit(formula, rows=ROWS):
    return smf.logit(formula, rows).fit(disp=False).llf


def cox(terms):
    return smf.phreg(f"time ~ {terms}", ROWS, "y", strata="centre").fit().llf


def test_likelihood_ratio_tests(plan):
    linear = [smf.ols(f"level ~ {terms}", ROWS).fit().llf for terms in ("x * kind", "x")]
    for pair, gain, df in (
        (("large", "small"), logit("y ~ x + kind") - logit("y ~ x"), 2),
        (("same-rows", "gappy"), logit("y ~ x + gappy") - logit("y ~ x", ROWS.dropna()), 1),
        (("line", "lines"), linear[0] - linear[1], 4),
        (("cox", "cox-2"), cox("x + z") - cox("x"), 1),
    ):
        test = plan.likelihood_ratio_test(*pair)
        assert (test.statistic, test.df) == pytest.approx((2 * gain, df), abs=1e-6)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("gappy", "not fitted to the same rows.*`complete_cases` with `gappy`"),
        ("other", "not nested: only `small` has the term `x`"),
        ("lines", "not fitted to the same rows|not nested"),
        ("small", "not nested"),
        ("robust", "no proper likelihood.*robust"),
        ("larg", "did you mean `large`"),
    ],
)
def test_an_invalid_test_is_refused_by_name(plan, other, message):
    with pytest.raises(InputError, match=message):
        plan.likelihood_ratio_test("small", other)


def test_a_saved_plan_has_its_tests_and_takes_more(plan, tmp_path, capsys):
    plan.save(file := tmp_path / "plan.json")
    tests = json.loads(file.read_text())["likelihood_ratio_tests"]
    assert "same rows" in tests["wrong"]["error"]
    comparing.lrt(file, "small", "large", json=True)
    assert json.loads(capsys.readouterr().out) == tests["kind"]
    comparing.contrast(file, ["10 * x"], "large", json=True)
    (row,) = json.loads(capsys.readouterr().out)["contrasts"]
    assert row["odds_ratio"] == plan["large"].contrasts[1].odds_ratio
    plan.report(tmp_path / "plan.md")
    report = (tmp_path / "plan.md").read_text()
    assert "Likelihood ratio tests" in report
    assert "c against b" in report
