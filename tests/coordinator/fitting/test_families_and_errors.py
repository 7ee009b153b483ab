"""Poisson, sandwich errors, joint tests and crude fits, against statsmodels on the pooled rows."""

import itertools

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import fedlogit
from fedlogit.common.errors import DataError, InputError, SeparationError
from fedlogit.worker.disclosure.policy import Policy
from support.centres import OUTCOMES, centres, fit, gap, glm
from support.cohorts import by, matrices
from support.simulation import World

FRAME = centres([3, 150, 200, 90, 60])
RATES = "k ~ x + b + offset(log(t))"
EXPOSURE = np.log(FRAME["t"].to_numpy())
WARDS = (FRAME["site"] * 100 + FRAME["ward"]).to_numpy()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": WARDS, "use_correction": False}}
G = len(set(WARDS))


@pytest.mark.parametrize("start", ["warm", "zero"])
def test_rates(start):
    found = fit(RATES, FRAME, family="poisson", start=start)
    oracle = glm("k ~ x + b", FRAME, "poisson", EXPOSURE)
    assert gap(found.coefficients, oracle) < 1e-8
    ours = found.deviance, found.null_deviance, found.aic
    assert ours == pytest.approx((oracle.deviance, oracle.null_deviance, oracle.aic), rel=1e-9)
    row = found.coefficients[1]
    assert (found.measure, row.odds_ratio) == ("rate ratio", None)
    assert [row.ratio_low, row.ratio_high] == pytest.approx(np.exp(oracle.conf_int()[1]))


@pytest.mark.parametrize("formula", ["k ~ x + b", "k ~ 0 + x + t"])
@pytest.mark.parametrize("times", [1, 10**6])
def test_counts_of_any_size(formula, times):
    frame = FRAME.with_columns(k=pl.col("k") * times + pl.col("w") * (times > 1))
    found = fit(formula, frame, family="poisson")
    assert gap(found.coefficients, glm(formula, frame, "poisson")) < 1e-7
    assert found.rounds <= 10
    assert any("Use --robust" in each for each in found.warnings) == (times > 1)


def test_what_is_not_a_count_is_refused():
    with pytest.raises(DataError, match="the outcome `k` is negative"):
        fit("k ~ x", FRAME.with_columns(k=-1), family="poisson")
    with pytest.raises(DataError, match="not a whole number"):
        fit("t ~ x", FRAME, family="poisson")
    found = fit("t ~ x", FRAME, family="poisson", robust=True)
    assert gap(found.coefficients, glm("t ~ x", FRAME, "poisson", cov_type="HC0")) < 1e-8
    with pytest.raises(DataError, match=r"offset\(log\(time\)\)"):
        fit("k ~ x + offset(t)", FRAME.with_columns(t=pl.col("t") * 365), family="poisson")


def test_a_group_without_counts_has_no_rate():
    frame = FRAME.with_columns(k=pl.col("k") * (1 - pl.col("b")))
    with pytest.raises(SeparationError, match=r"by `b`, so there is no finite estimate\. Merge"):
        fit("k ~ x + b", frame, family="poisson")


def test_risk_ratios_from_text_to_report(tmp_path):
    frame = FRAME.with_columns(status=pl.col("y").replace_strict({0: "alive", 1: "dead"}))
    options = {"family": "poisson", "variables": {"status": {"event": "dead"}}}
    found = fedlogit.fit("status ~ x + b", by(frame, "site"), robust=True, **options)
    assert gap(found.coefficients, glm("y ~ x + b", FRAME, "poisson", cov_type="HC0")) < 1e-8
    assert found.measure == "risk ratio" and found.events == FRAME["y"].sum()
    assert "Poisson regression" in str(found) and "Risk ratio" in str(found)
    assert found.to_frame()["ratio"][1] == pytest.approx(np.exp(found.params["x"]))
    found.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Risk ratios" in page and "odds" not in page.lower()
    plain = fit("y ~ x", FRAME, family="poisson")
    assert plain.measure == "rate ratio" and any("--robust" in each for each in plain.warnings)
    assert (
        fit("y ~ x + offset(log(t))", FRAME, family="poisson", robust=True).measure == "rate ratio"
    )


def test_expected_counts_from_a_saved_model(tmp_path):
    fedlogit.fit(RATES, FRAME, family="poisson").save(tmp_path / "model.json")
    got = fedlogit.Result.load(tmp_path / "model.json").predict(FRAME)
    oracle = glm("k ~ x + b", FRAME, "poisson", EXPOSURE)
    wanted = oracle.get_prediction(oracle.model.exog, offset=EXPOSURE).summary_frame()
    assert got.columns == ["prediction", "lower", "upper"]
    columns = ["mean", "mean_ci_lower", "mean_ci_upper"]
    assert got.to_numpy() == pytest.approx(wanted[columns].to_numpy(), rel=1e-8)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("errors", [{}, {"robust": True}, {"cluster": "ward"}], ids=str)
@pytest.mark.parametrize("sites", [None, "fixed"])
def test_errors_and_crude_fits_with_site_effects_and_weights(family, errors, sites):
    """The reference has each row as often as its weight says."""
    frame = FRAME.filter(pl.col("site") > 0)
    whole = frame[np.repeat(np.arange(frame.height), frame["w"])]
    wards = (whole["site"] * 100 + whole["ward"]).to_numpy()
    sandwich, factor = {"cov_type": "HC0"} if errors else {}, 1
    if "cluster" in errors:
        sandwich = {"cov_type": "cluster", "cov_kwds": {"groups": wards, "use_correction": False}}
        factor = len(set(wards)) / (len(set(wards)) - 1)
    y, rest = OUTCOMES[family], " + C(site)" if sites else ""
    options = {"family": family, "site_effects": sites, "weights": "w", **errors}
    found = fit(f"{y} ~ x + b + offset(log(t))", frame, crude=True, **options)

    def oracle(terms):
        return glm(f"{y} ~ {terms}{rest}", whole, family, np.log(whole["t"].to_numpy()), **sandwich)

    assert gap(found.coefficients[bool(sites) :], oracle("x + b"), factor) < 1e-7
    assert [row.term for row in found.crude] == ["x", "b"]
    assert all(gap([row], oracle(row.term), factor) < 1e-7 for row in found.crude)
    assert found.robust == bool(errors)


def test_crude_fits_share_their_exchanges_and_the_models_rows():
    frame = FRAME.with_columns(t=pl.when(pl.col("ward") > 1).then("t").otherwise(np.nan))
    formula, used = "y ~ x*b + t + I(x^2)", FRAME.filter(pl.col("ward") > 1)
    found = fit(formula, frame, crude=True)
    assert found.exchanges <= fit(formula, frame).exchanges + 1
    assert [row.term for row in found.crude] == ["x", "b", "t", "I(x ^ 2)"]
    assert gap(found.crude[1:2], glm("y ~ b", used)) < 1e-8
    assert gap(found.crude[:1], glm("y ~ x + I(x**2)", used)) < 1e-8
    alone = fit("y ~ b", used, firth=True).coefficients[1]
    assert fit(formula, frame, crude=True, firth=True).crude[1].estimate == pytest.approx(
        alone.estimate
    )


def test_cluster_ids_may_be_any_text_and_stay_at_the_site():
    names = {i: f"secret ward {i}" for i in range(9)} | {9: "7", 10: "007", 11: "9" * 19}
    frame = FRAME.with_columns(pl.col("ward").replace_strict(names))
    world = World(by(frame, "site"), policy=Policy(min_rows=0))
    found = world.outcome("y ~ x + b", cluster="ward", evaluate=False)
    assert (found.cluster, found.clusters) == ("ward", G)
    assert gap(found.coefficients, glm("y ~ x + b", FRAME, **CLUSTERED), G / (G - 1)) < 1e-8
    assert "secret" not in repr(world.wire)


def test_clusters_from_files_with_a_gap(tmp_path):
    frame = FRAME.with_columns(ward=pl.when(pl.col("w") > 1).then(pl.col("ward") + 2**60))
    frame.write_csv(tmp_path / "all.csv")
    found = fedlogit.fit("y ~ x", tmp_path / "all.csv", site_column="site", cluster="ward")
    used = frame.drop_nulls()
    assert (found.n, found.clusters) == (used.height, used.n_unique(["site", "ward"]))
    assert f"robust, in {found.clusters} clusters by ward" in str(found)


def test_few_clusters():
    found = fit("y ~ x + b", FRAME, cluster="b")
    assert found.clusters <= 10 and any("only" in each for each in found.warnings)
    with pytest.raises(InputError, match="`b` gives fewer than 2 clusters"):
        fit("y ~ x", FRAME.filter(site=1, b=1), cluster="b")


def test_joint_tests():
    frame = FRAME.with_columns(g=pl.col("w") - 1)
    options = {"variables": {"g": {"levels": [0, 1, 2]}}}
    for family, y in OUTCOMES.items():
        found = fit(f"{y} ~ x * C(g)", frame, family=family, **options)
        assert [(t.term, t.df) for t in found.term_tests] == [("x", 1), ("C(g)", 2), ("x:C(g)", 2)]
        oracle = glm(f"{y} ~ x * C(g)", frame, family)
        if family == "gaussian":
            oracle = sm.OLS(*matrices("z ~ x * C(g)", frame)[:2]).fit()
        for test, rows in zip(found.term_tests, ([1], [2, 3], [4, 5]), strict=True):
            wald = oracle.wald_test(np.eye(6)[rows], scalar=True)
            statistic = wald.statistic * (test.df if family == "gaussian" else 1)
            assert (test.statistic, test.p_value) == pytest.approx(
                (statistic, wald.pvalue), rel=1e-7
            )


def test_nagelkerke():
    oracle, n = glm("y ~ x + b", FRAME), FRAME.height
    wanted = oracle.pseudo_rsquared("cs") / (1 - np.exp(2 * oracle.llnull / n))
    assert fit("y ~ x + b", FRAME).nagelkerke_r2 == pytest.approx(wanted, rel=1e-8)


def test_a_linear_model_of_a_binary_outcome_warns():
    def warns(formula, **options):
        found = fit(formula, FRAME, family="gaussian", **options)
        return any("linear model" in each for each in found.warnings)

    assert warns("y ~ x") and not warns("z ~ x") and not warns("y ~ x", robust=True)


OPTIONS = {
    "poisson": {"family": "poisson"},
    "gaussian": {"family": "gaussian"},
    "fixed": {"site_effects": "fixed"},
    "random": {"site_effects": "random"},
    "robust": {"robust": True},
    "cluster": {"cluster": "ward"},
    "crude": {"crude": True},
    "firth": {"firth": True},
    "zero": {"start": "zero"},
    "select": {"select": {"force": ["x", "b"]}},
}
REFUSED = {
    ("poisson", "firth"), ("gaussian", "firth"), ("fixed", "firth"),
    ("fixed", "select"), ("random", "robust"), ("random", "cluster"), ("random", "firth"),
    ("random", "select"), ("robust", "firth"), ("cluster", "firth"), ("cluster", "select"),
}  # fmt: skip


@pytest.mark.parametrize(
    "pair",
    [(a, b) for a, b in itertools.combinations(OPTIONS, 2) if not OPTIONS[a].keys() & OPTIONS[b]],
    ids="+".join,
)
def test_two_options_work_together_or_are_refused_by_name(pair):
    options = OPTIONS[pair[0]] | OPTIONS[pair[1]]
    if pair in REFUSED:
        with pytest.raises(InputError, match=f"{next(iter(OPTIONS[pair[1]]))}|{pair[1]}"):
            fit("y ~ x + b", FRAME, **options)
        return
    found = fit("y ~ x + b", FRAME, **options)
    same = {k: v for k, v in options.items() if k in ("family", "site_effects", "firth")}
    for ours, theirs in zip(
        found.coefficients, fit("y ~ x + b", FRAME, **same).coefficients, strict=True
    ):
        assert ours.estimate == pytest.approx(theirs.estimate, abs=1e-6)
        assert (ours.std_error != pytest.approx(theirs.std_error, rel=1e-5)) == found.robust
    assert len(found.crude) == 2 * ("crude" in pair)


@pytest.mark.parametrize("name", ["fixed", "random", "robust", "cluster", "crude"])
def test_other_analyses_refuse_them(name):
    model = {
        "formula": "y ~ x",
        "coefficients": [{"term": t, "estimate": 1} for t in ("Intercept", "x")],
    }
    (key,) = OPTIONS[name]
    live = [{"method": "explorer"}] * (name != "fixed")  # a live model has fixed site effects
    for other in *live, {"extend": {"risk_column": "t"}}, {"validation": model}:
        with pytest.raises(InputError, match=key):
            fit("y ~ x", FRAME, **OPTIONS[name], **other)


def test_poisson_with_the_other_analyses():
    for other in {"method": "explorer"}, {"extend": {"risk_column": "t"}}:
        with pytest.raises(InputError, match="family"):
            fit("k ~ x", FRAME, family="poisson", **other)
    model = fedlogit.fit(RATES, by(FRAME, "site"), family="poisson")
    found = fedlogit.validate(model, by(FRAME, "site"))
    assert found.evaluation.calibration_slope == pytest.approx(1, abs=1e-4)
    assert "Rate ratio" in str(found)


def test_a_model_with_site_effects_can_be_validated():
    model = fedlogit.fit("y ~ x + b + (1 | site)", by(FRAME, "site"))
    found = fedlogit.validate(model, by(FRAME, "site"))
    assert found.auc == pytest.approx(model.auc, abs=1e-3) and found.site_effects is None
