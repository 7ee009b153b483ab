"""Cox models on a pooled grid of times, against R's survival package."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError, PolicyError
from fedlogit.common.queries.view import View
from fedlogit.common.stats.piecewise import Baseline, Intervals
from fedlogit.common.studies.study import Study
from fedlogit.worker.queries.cox import rows_on_grid
from fedlogit.worker.sums.rows import no_rows
from support.cohorts import errors, estimates
from support.data import shared_file
from support.timed_cohort import cohort

R = json.loads(Path(__file__).with_name("from_r.json").read_text())
BREAST = "Surv(days, rfs) ~ age + log1p(nodes) + log1p(pgr) + hormon"
POLICY = {"format": 3}


@pytest.fixture(scope="module")
def breast():
    return pd.read_csv(shared_file("breast"))


@pytest.fixture(scope="module")
def model(breast):
    return fit(BREAST, breast, policy=POLICY)


def fit(formula, rows, **options):
    return fedlogit.fit(formula, rows, site_column="site", **options)


def assert_near(found, r, within):
    assert np.abs((estimates(found) - r["estimates"]) / r["errors"]).max() < within
    assert errors(found) == pytest.approx(r["errors"], rel=0.01)


def test_it_is_near_coxph_and_says_that_it_is_on_a_grid(model):
    assert_near(model, R["shared"], 0.06)
    tests = [test.statistic for test in model.proportional_hazards]
    assert tests == pytest.approx(R["shared"]["tests"][:-1], rel=0.1, abs=0.3)
    assert "on a grid" in str(model)
    assert min(model.baseline.strata[0].events) >= 3


def test_robust_errors(breast):
    found = fit(BREAST, breast, robust=True, crude=True)
    assert errors(found) == pytest.approx(R["shared"]["robust"], rel=0.01)
    alone = fit("Surv(days, rfs) ~ age", breast, robust=True)
    assert found.crude[0].std_error == pytest.approx(errors(alone)[0])


@pytest.mark.parametrize(
    ("case", "formula"),
    [
        ("shared_ties", "Surv(time, status) ~ x + arm"),
        ("shared_entry", "Surv(start, stop, status) ~ x + arm + offset(known)"),
    ],
)
def test_ties_times_of_zero_and_late_entry(case, formula):
    assert_near(fit(formula, cohort()), R[case], 0.06)


def test_further_strata_each_have_a_baseline(breast):
    found = fit("Surv(days, rfs) ~ age + hormon + strata(size)", breast, policy=POLICY)
    assert_near(found, R["shared_strata"], 0.06)
    assert min(min(each.events) for each in found.baseline.strata) >= 3
    patients = pd.DataFrame({"age": 50, "hormon": 0, "size": ["T1", "T2", "T3"]})
    assert found.predict(patients, time=1000).risk.diff().min() > 0.1


def test_a_term_may_be_the_same_throughout_each_site(breast):
    by_site = fit(f"{BREAST} + cohort", breast)
    mixed = fit(f"{BREAST} + cohort", breast.assign(site=breast.index % 2))
    assert estimates(by_site) == pytest.approx(estimates(mixed))
    assert errors(by_site) == pytest.approx(errors(mixed))


def test_risks_are_those_of_survfit(model, breast, tmp_path):
    model.save(tmp_path / "model.json")
    found = fedlogit.Result.load(tmp_path / "model.json").predict(
        breast.iloc[[0, 499, 3499]], time=1825
    )
    bounds = found[["survival", "survival_lower", "survival_upper"]].to_numpy().T
    assert bounds == pytest.approx(np.array(R["shared"]["survival"]), abs=0.003)
    assert found.risk.to_numpy() == pytest.approx(1 - bounds[0])
    with pytest.raises(InputError, match="as far as the model's baseline goes"):
        model.predict(breast, time=20_000)


def test_a_model_stratified_by_site_has_no_absolute_risks():
    rows = cohort()
    found = fit("Surv(time, status) ~ x + strata(site)", rows)
    assert found.predict(rows).relative_hazard[0] == pytest.approx(
        np.exp(rows.x[0] * estimates(found)[0])
    )
    with pytest.raises(InputError, match="without strata"):
        found.predict(rows, time=5)


@pytest.mark.parametrize("strata", [" + strata(site)", ""])
def test_hazard_ratios_by_period(breast, strata):
    rows = breast if strata else breast[breast.site == "r1"].assign(site=lambda d: d.index % 2)
    found = fit(f"Surv(days, rfs) ~ age + hormon{strata}", rows, periods=[730, 1825], policy=POLICY)
    assert [(each.start, each.stop) for each in found.periods] == [
        (0, 730),
        (730, 1825),
        (1825, None),
    ]
    if strata:
        for period, r in zip(found.periods, R["periods"], strict=True):
            assert estimates(period) == pytest.approx(r["estimates"], rel=1e-6)
            assert errors(period) == pytest.approx(r["errors"], rel=1e-6)
        return
    exact = fit(
        "Surv(days, rfs) ~ age + hormon + strata(site)",
        rows.assign(site="one"),
        periods=[730, 1825],
    )
    for period, other in zip(found.periods, exact.periods, strict=True):
        assert_near(period, {"estimates": estimates(other), "errors": errors(other)}, 0.15)


def test_a_period_with_too_few_events_is_refused(breast):
    second = np.sort(breast.days[breast.rfs == 1])[1]
    with pytest.raises(InputError, match="follow-up cannot be cut"):
        fit(f"{BREAST} + strata(site)", breast, periods=[float(second)], policy=POLICY)


def test_validation_on_other_patients(breast):
    made = fit(BREAST, breast[breast.cohort == "rotterdam"])
    found, r = fedlogit.validate(made, breast[breast.cohort == "gbsg"], time=1825), R["validation"]
    assert found.concordance == pytest.approx(r["concordance"], abs=0.001)
    assert found.evaluation.calibration_slope == pytest.approx(r["slope"], abs=0.005)
    (by_then,) = found.observed_and_expected
    assert by_then.observed == r["observed"]
    assert by_then.expected == pytest.approx(r["expected"], rel=0.005)
    assert "Calibration slope" in str(found)


def test_a_plan_of_cox_models_can_be_rehearsed():
    analyses = {
        "stratified": {"formula": "Surv(entry, exit, died) ~ age + strata(site, pair)"},
        "shared": {"formula": "Surv(days, died) ~ age + strata(stage)", "periods": [365]},
    }
    found = fedlogit.run({"name": "p", "purpose": "A test", "analyses": analyses}, simulate=True)
    assert not found.errors
    assert len(found["shared"].periods) == 2


def test_a_level_with_two_events_is_refused_unless_the_fit_is_stratified():
    rows = cohort()
    rare = [*rows.index[rows.status == 1][:2], *rows.index[rows.status == 0][:30]]
    rows["rare"] = 1 * rows.index.isin(rare)
    with pytest.raises(FedlogitError, match="fewer than 3 events where `rare` is 1"):
        fit("Surv(time, status) ~ x + rare", rows, policy=POLICY)
    assert fit("Surv(time, status) ~ x + rare + strata(site)", rows, policy=POLICY).converged


def test_a_penalty_and_imputation_keep_the_one_baseline():
    rows, formula = cohort(), "Surv(time, status) ~ x + arm"
    plain = fit(formula, rows).predict(rows[:5], time=10).risk.to_numpy()
    weak = fit(formula, rows, penalty="ridge", strength=1e-8)
    assert weak.predict(rows[:5], time=10).risk.to_numpy() == pytest.approx(plain, abs=1e-5)
    imputed = fit(formula, rows.assign(x=rows.x.where(rows.index % 30 > 0)), impute=2)
    assert imputed.predict(rows[:5], time=10).risk.to_numpy() == pytest.approx(plain, abs=0.02)


@pytest.mark.parametrize("forged", ["period", "baseline"])
def test_a_site_cuts_follow_up_only_at_the_accepted_grid(forged):
    site = SimpleNamespace(kept={"accepted grid": [[10.0, 20.0], [2]]}, study=Study(formula=BREAST))
    intervals = Intervals(cuts=(10.0, 11.0), levels=(), owners=((0, 1, 2),), whole=False)
    parts = {"period": (10.0, 11.0), "baseline": Baseline(intervals=intervals, hazards=np.ones(3))}
    with pytest.raises(PolicyError, match="grid"):
        rows_on_grid(site, no_rows(site.study), View(**{forged: parts[forged]}))
