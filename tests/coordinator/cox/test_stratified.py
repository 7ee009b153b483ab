"""Cox models stratified by site, against `coxph` and `cox.zph` of R's survival package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.models.base import Sample, get_family
from support.cohorts import errors, estimates
from support.data import shared_file
from support.timed_cohort import cohort

R = json.loads(Path(__file__).with_name("from_r.json").read_text())
ROWS = cohort()
PLAIN = "Surv(time, status) ~ x + arm + strata(site)"
BREAST = "Surv(days, rfs) ~ age + log1p(nodes) + log1p(pgr) + hormon"
CASES = {
    "ties": ("Surv(time, status) ~ x + arm + grade + strata(site)", {}),
    "entry": ("Surv(start, stop, status) ~ x * arm + offset(known) + strata(site, grade)", {}),
    "matched": (f"{PLAIN} + strata(pair)", {}),
    "weights": (PLAIN, {"weights": "w"}),  # R had each row that many times
    "robust": (PLAIN, {"robust": True}),
    "cluster": ("Surv(start, stop, status) ~ x + arm + strata(site)", {"cluster": "pair"}),
}


def fit(formula=PLAIN, rows=ROWS, **options):
    return fedlogit.fit(formula, rows, site_column="site", **options)


def assert_as_in_r(found, r):
    tests = [*found.proportional_hazards, found.proportional_hazards_global]
    assert estimates(found) == pytest.approx(r["estimates"], rel=1e-7)
    assert errors(found) == pytest.approx(r["errors"], rel=1e-7)
    assert [found.null_deviance, found.deviance] == pytest.approx(r["deviances"], rel=1e-9)
    assert [test.statistic for test in tests] == pytest.approx(r["tests"], rel=1e-6)
    assert found.concordance == pytest.approx(r["concordance"], rel=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_simulated_rows_give_the_answer_of_r(case):
    formula, options = CASES[case]
    assert_as_in_r(fit(formula, **options), R[case])


def test_the_breast_data_take_at_most_eight_exchanges(tmp_path):
    found = fit(
        BREAST, shared_file("breast"), site_effects="fixed", robust=True, policy={"format": 3}
    )
    assert_as_in_r(found, R["breast"])
    assert found.exchanges <= 8
    assert found.coefficients[0].hazard_ratio == pytest.approx(np.exp(estimates(found)[0]))
    found.report(tmp_path / "report.md")
    said = (tmp_path / "report.md").read_text()
    assert "stratified by site" in said
    assert "Forest plot of the hazard ratios" in said


def test_weights_that_are_no_frequencies_enter_the_sandwich_squared():
    family, r, information, meat, score = get_family("cox"), R["case_weights"], 0, 0, 0
    for _, rows in ROWS.groupby("site"):
        ones = np.ones(len(rows))
        sample = Sample(
            np.array([ones, rows.x, rows.arm]), rows.status.to_numpy(float), ones, 0 * ones,
            np.array([rows.start, rows.stop]), np.exp(rows.known.to_numpy()),
        )  # fmt: skip
        sums, scores = (
            f(sample, np.array(r["estimates"])) for f in (family.sums, family.row_scores)
        )
        information, meat = information + sums.information, meat + scores @ scores.T
        score += sums.score
    bread = np.linalg.inv(information)
    assert bread @ score == pytest.approx(0, abs=1e-8)
    assert np.sqrt(np.diag(bread @ meat @ bread)) == pytest.approx(r["errors"], rel=1e-7)


@pytest.mark.parametrize(
    ("status", "values"),
    [
        ("status", ROWS.status + 1),  # site `c` has only ones, which there mean censored
        ("status == 3", np.where(ROWS.status, 3, ROWS.index % 3)),
        ("status == 'dead'", np.where(ROWS.status, "dead", "alive")),
    ],
)
def test_the_status_is_read_as_in_r(status, values):
    found = fit(PLAIN.replace("status", status), ROWS.assign(status=values))
    assert estimates(found) == pytest.approx(R["robust"]["estimates"])
    assert found.events == ROWS.status.sum()


def test_table_one_is_split_by_the_event_and_has_no_time():
    table = fedlogit.describe(PLAIN, ROWS.assign(status=ROWS.status + 1), site_column="site")
    found = table.to_dict()
    assert found["by_outcome"]["event"]["n"] == ROWS.status.sum()
    assert [each["name"] for each in found["variables"]] == ["x", "arm"]


def test_nobody_need_be_censored():
    assert fit(rows=ROWS.assign(status=1), policy={"format": 3}).events == len(ROWS)


def test_a_missing_time_or_an_empty_interval_is_left_out_with_a_warning():
    rows = ROWS.assign(
        stop=ROWS.stop.where(ROWS.index > 4), start=ROWS.start.where(ROWS.index < 595, ROWS.stop)
    )
    found = fit(CASES["cluster"][0], rows)
    assert found.n == 590
    assert "the time `stop` is missing, or their stop equals their start" in found.warnings[0]


@pytest.mark.parametrize(
    ("formula", "change", "cause"),
    [
        (PLAIN, {"time": ROWS.time - 1}, "a negative time in `time`"),
        (CASES["cluster"][0], {"start": ROWS.start + 2}, "a stop before its start"),
        (PLAIN, {"status": ROWS.status * 9}, "unknown status code"),
        (PLAIN, {"status": ROWS.status + (ROWS.site == "a")}, "neither 0 and 1, nor 1 and 2"),
        (PLAIN, {"status": 0}, "no events"),
        (PLAIN, {"status": ROWS.status * (1 - ROWS.arm)}, "no events where `arm` is 1"),
        (
            CASES["ties"][0],
            {"status": ROWS.status * (ROWS.grade != "I")},
            "reference level of `grade`",
        ),
        (PLAIN, {"arm": 1 * (ROWS.site == "a")}, "must vary within some site"),
    ],
)
def test_bad_rows_are_named(formula, change, cause):
    with pytest.raises(FedlogitError, match=cause):
        fit(formula, ROWS.assign(**change))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("Surv(time) ~ x", {}, "takes a time and a status"),
        ("Surv(event = status, time = time) ~ x", {}, "in that order"),
        ("status ~ x + strata(site)", {}, "needs Surv"),
        ("Surv(time, status) ~ x * strata(site)", {}, "on its own"),
        ("Surv(time, status) ~ x + log1p(time)", {}, "in the outcome and among the predictors"),
        (PLAIN, {"family": "poisson"}, "needs the family cox"),
        ("status ~ x", {"family": "cox"}, "needs an outcome in Surv"),
        (PLAIN, {"site_effects": "random"}, "does not go with site_effects"),
    ],
)
def test_bad_formulas_are_named(formula, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(formula, **options)


def test_imputation_uses_the_time_as_well_as_the_event():
    """With everyone failing, the status alone says nothing, and the slope would halve."""
    draw, n = np.random.default_rng(0), 1000
    x = draw.normal(size=n)
    rows = pd.DataFrame({
        "site": np.arange(n) % 2, "time": draw.exponential(np.exp(-x)), "status": 1, "x": x,
        "arm": draw.integers(2, size=n),
    })  # fmt: skip
    whole, found = (
        fit(rows=rows),
        fit(rows=rows.assign(x=rows.x.where(rows.index % 5 > 1)), impute=5),
    )
    assert found.n == n
    assert estimates(found)[0] == pytest.approx(estimates(whole)[0], abs=0.1)
    assert [test.term for test in found.proportional_hazards] == ["x", "arm"]
