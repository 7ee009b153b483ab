"""Private fits, against the exact ones and the truth."""

import json
import re

import numpy as np
import polars as pl
import pytest
from pytest import approx

import fedlogit
from support.cohorts import FORMULA, cohort, dealt, distance, errors, estimates, pooled
from support.data import shared
from support.enrolment import run
from support.private import GUSTO, TRUTH, accuracy, by_region, seeded_noise, simulated

FRAME = cohort(12_000).filter(pl.col("x2") < 30)
SITES = dealt(FRAME, 3)
RANGES = {"x1": {"range": (0, 100)}, "x2": {"range": (0, 30)}, "x3": {"levels": ("0", "1")}}


@pytest.fixture(autouse=True)
def _seeded():
    with seeded_noise():
        yield


def fit(formula=FORMULA, sites=SITES, **options):
    return fedlogit.fit(formula, sites, **{"variables": RANGES, "epsilon": 2, **options})


@pytest.mark.parametrize(("epsilon", "median", "worst"), [(1, 1.25, 1.5), (3, 1.1, 1.1)])
@pytest.mark.long
def test_accuracy_on_gusto(epsilon, median, worst):
    """The `privacy` benchmark has more runs, and the real noise."""
    regions = by_region(shared("gusto"))
    found = accuracy(GUSTO, lambda: regions, epsilon, runs=20)
    assert found.refused == 0
    assert np.median(found.whole_error) <= median
    assert found.whole_error.max() <= worst


@pytest.mark.long
def test_intervals_cover_the_truth_because_they_include_the_noise():
    random = np.random.default_rng(0)
    found = accuracy(GUSTO, lambda: simulated(8000, 1, random), 1.6, runs=80, truth=TRUTH)
    assert np.median(found.whole_error) > 1.25
    assert 0.93 <= found.coverage <= 0.98


def test_with_next_to_no_noise_it_is_the_pooled_fit():
    policy = {"epsilon_budget": 1e9}
    found, exact = fit(epsilon=1e8, policy=policy), fedlogit.fit(FORMULA, SITES, variables=RANGES)
    assert distance(found, exact) < 0.02
    assert (found.n, found.events) == (exact.n, exact.events)
    assert found.auc == approx(exact.auc, abs=0.005)


def test_a_range_that_is_far_too_wide_costs_little():
    wide = fit(variables=RANGES | {"x1": {"range": (-5000, 5000)}})
    exact = pooled(FORMULA, FRAME)
    assert (errors(wide) < 1.4 * exact.bse).all()
    assert (np.abs(estimates(wide) - exact.params) < 2 * exact.bse).all()


def test_splines_and_interactions_and_criteria():
    formula, fields = "y ~ rcs(x1, c(40, 50, 60)) + log(x2 + 1) * x3", {"include": ["x1 > 30"]}
    found, exact = fit(formula, **fields), fedlogit.fit(formula, SITES, variables=RANGES, **fields)
    assert (np.abs(estimates(found) - estimates(exact)) < 3 * errors(found)).all()
    assert [step.n for step in found.flow] == approx([step.n for step in exact.flow], abs=150)


def test_the_command_says_what_is_noisy_and_what_is_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.with_columns(site=2 - pl.int_range(pl.len()) % 3).write_csv("all.csv")
    (tmp_path / "s.toml").write_text(
        f'formula = "{FORMULA}"\n[variables]\n'
        "x1.range = [0, 100]\nx2.range = [0, 30]\nx3.range = [0, 1]\n"
    )
    words = "all.csv", "--site-column", "site", "--study", "s.toml", "--epsilon", "2"
    shown = run("fit", *words, "--delta", "1e-7", "--save", "m.json", "--report", "r.html")
    assert "epsilon 2, delta 1e-07" in shown
    assert "Rows:    about" in shown
    saved = json.loads((tmp_path / "m.json").read_text())
    assert saved["privacy"] == {"epsilon": 2, "delta": 1e-7}
    assert saved["sites"] == ["0", "1", "2"]
    assert saved["deviance"] is saved["hosmer_lemeshow"] is saved["heterogeneity"] is None
    page = (tmp_path / "r.html").read_text()
    assert "differentially private" in page
    assert "the same as if" not in page
    assert "for want of a private form" in page
    assert len(run("predict", "m.json", "all.csv").splitlines()) == FRAME.height + 1
    table = json.loads(run("describe", *words, "--json", "--report", "t.html"))
    assert table["privacy"] == {"epsilon": 2, "delta": 1e-6}


def test_a_fit_without_epsilon_says_nothing_of_privacy():
    assert "privacy" not in str(fit(epsilon=None)).lower()


def test_many_values_outside_a_range_are_told_of_and_one_is_not():
    assert "outside its range" in fit(variables=RANGES | {"x1": {"range": (0, 60)}}).warnings[0]
    one = SITES | {"s0": SITES["s0"].with_columns(x1=SITES["s0"]["x1"].clone().scatter(0, 1e9))}
    # Without the skewed x2, which has a warning of its own.
    assert not fit("y ~ x1 + x3", sites=one).warnings


def test_a_swamped_fit_says_what_would_do_and_that_does():
    few = dealt(FRAME[:600], 3)
    with pytest.raises(fedlogit.FitError, match="would swamp this fit") as caught:
        fit(sites=few, epsilon=0.3)
    epsilon, rows = re.search(r"about ([\d.]+), or about ([\d,]+) rows", str(caught.value)).groups()
    more = dealt(cohort(int(rows.replace(",", ""))), 3)
    for sites, enough in (few, float(epsilon)), (more, 0.3):
        found = fit(sites=sites, epsilon=enough, policy={"epsilon_budget": 100})
        exact = pooled(FORMULA, pl.concat(sites.values()))
        assert np.median(errors(found) / exact.bse) < 2


def test_a_term_that_the_noise_swamps_is_named():
    sites = {name: own.with_columns(x3=0) for name, own in SITES.items()}
    with pytest.raises(fedlogit.FitError, match=r"swamps the term `x3\[T.1\]`"):
        fit(sites=sites)


def test_a_plan_needs_no_data_and_foretells_the_errors():
    sizes = {"rows": FRAME.height, "event_rate": FRAME["y"].mean(), "coefficients": 4, "sites": 3}
    ratios = errors(fit(epsilon=0.7)) / pooled(FORMULA, FRAME).bse
    assert fedlogit.plan(**sizes, epsilon=0.7).inflation == approx(np.median(ratios), rel=0.15)
    hopeless = fedlogit.plan(**sizes, epsilon=0.01)
    assert hopeless.inflation is None
    assert 1.4 < fedlogit.plan(**sizes, epsilon=hopeless.epsilon_needed).inflation <= 1.5
    flags = (f"--{key.replace('_', '-')}={value}" for key, value in sizes.items())
    assert "would swamp" in run("plan", *flags, "--epsilon=0.01")


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"variables": {"x2": RANGES["x2"]}}, "`x1`, `x3` must have a finite `range`"),
        ({"variables": RANGES | {"x1": {"range": (0, np.inf)}}}, "`x1` must have a finite"),
        ({"epsilon": None, "delta": 1e-6}, "delta needs epsilon"),
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": np.nan}, "epsilon"),
        ({"delta": 0.5}, "delta"),
        ({"formula": "y ~ rcs(x1, 3)"}, r"rcs\(\) without its knots"),
        ({"formula": "y ~ x1 + (1 | site)"}, "site_effects"),
        ({"family": "poisson"}, "the family poisson"),
        *(
            ({key: value}, f"epsilon does not go with {key}")
            for key, value in [
                ("site_effects", "fixed"), ("firth", True), ("robust", True), ("crude", True),
                ("impute", 5), ("cross_validate", "rows"), ("threshold", 0.2),
                ("share_predictions", True),
            ]
        ),
    ],
)  # fmt: skip
def test_refusals_name_their_cause(options, fault):
    with pytest.raises(fedlogit.InputError, match=fault):
        fit(**options)
