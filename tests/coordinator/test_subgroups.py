"""Subgroup analysis, against statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fedlogit
from fedlogit.common.errors import FedlogitError

FORMAT_3 = {"format": 3, "min_cell": 5}


def trial(n=450):
    draw = np.random.default_rng(3)
    x, arm, sex = draw.normal(size=n), draw.integers(2, size=n), draw.integers(2, size=n)
    eta = 0.4 * x + arm * (0.2 + 0.6 * sex) - 0.5
    stage = pd.Series(draw.choice(["a", "b", "c"], n)).where(np.arange(n) % 15 > 0)
    return pd.DataFrame({
        "x": x, "arm": arm, "sex": sex, "stage": stage, "centre": np.arange(n) % 3,
        "y": 1 * (draw.logistic(size=n) < eta), "level": eta + draw.normal(size=n),
        "visits": draw.poisson(np.exp(eta)), "time": draw.exponential(np.exp(-eta)),
        "w": draw.integers(1, 4, n),
    })  # fmt: skip


ROWS = trial()


def sites(rows=ROWS):
    return {f"s{i}": own for i, own in rows.groupby("centre")}


def fit(formula="y ~ x", rows=ROWS, **options):
    options = {"treatment": "arm", "subgroups": "sex,stage", "evaluate": False} | options
    return fedlogit.fit(formula, sites(rows), **options)


def reference(kind, name):
    """One coefficient of the treatment for each level."""
    rows, terms = ROWS.dropna(subset=name), f"x + C({name}) + C({name}):arm"
    if kind == "linear":
        return smf.ols(f"level ~ {terms}", rows).fit()
    if kind == "cox":
        return smf.phreg(f"time ~ {terms}", rows, "y", strata="centre", ties="efron").fit()
    if kind == "poisson":
        return smf.glm(f"visits ~ {terms}", rows, family=sm.families.Poisson()).fit(tol=1e-12)
    terms += " + C(centre)" * (kind == "sites")
    weights = rows.w if kind == "weights" else None
    model = smf.glm(f"y ~ {terms}", rows, family=sm.families.Binomial(), freq_weights=weights)
    return model.fit(tol=1e-12, cov_type="HC0" if kind == "robust" else "nonrobust")


KINDS = {
    "logistic": {},
    "linear": {"formula": "level ~ x", "family": "gaussian"},
    "poisson": {"formula": "visits ~ x", "family": "poisson"},
    "cox": {"formula": "Surv(time, y) ~ x + strata(site)"},
    "sites": {"site_effects": "fixed"},
    "weights": {"weights": "w"},
    "robust": {"robust": True},
}


@pytest.mark.parametrize("kind", KINDS)
def test_effects_and_tests_are_those_of_the_pooled_rows(kind):
    found = fit(**KINDS[kind])
    assert found.n == len(ROWS)  # A missing stage costs the study's own model no row.
    for group in found.subgroups:
        theirs, k = reference(kind, group.variable), len(group.levels)
        at = [i for i, name in enumerate(theirs.model.exog_names) if name.endswith(":arm")]
        scale = np.asarray if kind == "linear" else np.exp
        wanted = np.column_stack([theirs.params, theirs.conf_int()])[at]
        ours = [[own.estimate, own.conf_low, own.conf_high] for own in group.levels]
        assert np.array(ours) == pytest.approx(scale(wanted), rel=1e-5)
        steps = np.diff(np.eye(len(theirs.params))[at], axis=0)
        test = theirs.wald_test(steps, scalar=True, use_f=kind == "linear")
        assert group.interaction_p == pytest.approx(test.pvalue, rel=1e-5)
        assert group.interaction.df == k - 1


def test_counts_by_arm_in_a_plan_and_its_report(tmp_path):
    analysis = {"formula": "y ~ x", "treatment": "arm", "subgroups": ["stage", "I(x > 0)"]}
    plan = {"name": "p", "purpose": "Test", "analyses": {"main": analysis}}
    found = fedlogit.run(plan, sites(), policy=FORMAT_3)["main"]
    cells = ROWS.groupby(["stage", "arm"]).y.agg(["size", "sum"]).to_numpy().tolist()
    levels = found.subgroups[0].levels
    assert [[arm.n, arm.events] for own in levels for arm in own.arms] == cells
    assert [own.n for own in found.subgroups[1].levels] == [sum(ROWS.x <= 0), sum(ROWS.x > 0)]
    assert "Odds ratios by subgroup" in found.summary()
    found.report(tmp_path / "report.html")
    assert "p for interaction" in (tmp_path / "report.html").read_text()
    assert not fedlogit.run(plan, simulate=True).errors


def test_further_variables_take_no_further_exchanges():
    assert fit(subgroups="sex,stage,I(x > 0)").exchanges <= fit(subgroups="stage").exchanges + 1


def test_with_one_baseline_for_all_sites_it_is_the_fit_of_the_interaction():
    (group,) = fit("Surv(time, y) ~ x", subgroups="sex").subgroups
    plain = fedlogit.fit("Surv(time, y) ~ x + arm * sex", sites()).params
    wanted = [plain["arm"], plain["arm"] + plain["arm:sex"]]
    assert [own.coefficient for own in group.levels] == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": {"stage": {"levels": list("abcd")}}}, "subgroup `stage` = `d` is empty"),
        ({"rows": ROWS[(ROWS.stage != "b") | (ROWS.arm == 1)]}, "`stage` = `b` and `arm` = `0`"),
        ({"rows": ROWS.assign(arm=ROWS.w)}, "treatment `arm` must have two levels"),
        ({"rows": ROWS.assign(arm=1)}, "`arm`"),
        ({"formula": "y ~ x * arm"}, "must be a term of its own"),
        ({"treatment": None}, "subgroups needs treatment"),
        ({"subgroups": "log(w)"}, "give a column of categories"),
        ({"subgroups": "cut(x, c(-1, 0, 1))"}, "outside its levels"),
        ({"policy": {"format": 2}}, "subgroup analysis"),
    ],
)
def test_a_fault_is_named(options, message):
    with pytest.raises(FedlogitError, match=message):
        fit(**options)


def with_cell(patients, events):
    rows = ROWS.copy()
    cell = rows.index[(rows.stage == "b") & (rows.arm == 1)]
    rows.loc[cell, "y"] = 1 * (np.arange(len(cell)) < events)
    return rows.drop(cell[patients:])


@pytest.mark.parametrize("policy", [FORMAT_3, {"format": 1, "min_cell": 5}])
def test_an_arm_with_few_patients_breaks_the_cell_rule(policy):
    with pytest.raises(FedlogitError, match=r"fewer than 5 rows.*`stage`"):
        fit(rows=with_cell(3, 1), policy=policy)


def test_few_events_are_hidden_with_what_would_give_them_away():
    sex, stage = fit(rows=with_cell(40, 2), policy=FORMAT_3).subgroups
    hidden = np.array([[arm.events is None for arm in own.arms] for own in stage.levels])
    assert hidden[1].all()
    assert hidden.sum(axis=0).tolist() == [2, 2]
    assert "fewer than 5" in stage.hidden
    assert not sex.hidden


def test_an_arm_without_events_costs_only_that_variable_its_estimates():
    found = fit(rows=with_cell(40, 0))
    assert [group.interaction_p is None for group in found.subgroups] == [False, True]
    assert any("no patient with `stage` = `b` and `arm` = `1`" in w for w in found.warnings)
    assert "not estimable" in found.summary()
