"""GLORE against the paper (Wu et al. 2012) and against statsmodels on the pooled rows."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import fedlogit
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.sums.rows import load_rows
from support.cohorts import (
    FORMULA,
    by,
    cohort,
    dealt,
    distance,
    errors,
    estimates,
    matrices,
    pooled,
)
from support.data import everything, shared
from support.ordinary import EXCHANGE_TARGETS, target_model

PAPER = {
    "pancreas": ("status", 71, [-1.4645, 0.0274, 0.0163], [0.3881, 0.0085, 0.0077]),
    "edinburgh_mi": (
        "mi",
        627,
        [-4.3485, 0.1816, 0.1764, 0.1323, 2.2511, 5.5556, 4.1453, 3.4173, 1.2030, 0.2721],
        [0.2968, 0.2680, 0.3061, 0.3862, 0.6590, 0.4404, 0.6747, 0.2815, 0.2635, 0.2510],
    ),
}


def fit(formula, sites, **options):
    return fedlogit.fit(formula, sites=sites, evaluate=False, **options)


@pytest.mark.parametrize("transport", ["embedded", pytest.param("amqp", marks=pytest.mark.broker)])
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_tables(name, transport, request):
    outcome, cut, coefficients, std_errors = PAPER[name]
    frame = shared(name)
    broker = request.getfixturevalue("broker_url") if transport == "amqp" else None
    result = fit(everything(frame, outcome), [frame[:cut], frame[cut:]], broker=broker)
    assert estimates(result).round(4).tolist() == coefficients
    assert errors(result).round(4).tolist() == std_errors


@pytest.mark.parametrize(("name", "steps"), [("pancreas", 13), ("edinburgh_mi", 8)])
def test_a_zero_start_takes_the_papers_steps(name, steps):
    frame = shared(name)
    result = fit(everything(frame, PAPER[name][0]), dealt(frame, 2), start="zero")
    path = np.array([*(step.estimates for step in result.iterations), estimates(result)])
    assert np.flatnonzero(np.abs(np.diff(path, axis=0)).max(axis=1) < 1e-6)[0] + 1 == steps


def test_the_heart_data_by_hospital():
    formula = "disease ~ age*sex + C(cp) + thalach + exang + oldpeak"
    frame = shared("heart_disease")
    complete = frame.drop_nulls(["thalach", "exang", "oldpeak"])
    result = fit(formula, frame, site_column="site")
    assert (result.n, result.dropped.rows) == (complete.height, 920 - complete.height)
    assert distance(result, pooled(formula, complete)) < 1e-8


@pytest.mark.long
def test_gusto_by_region(same_secret):
    formula, frame = target_model("gusto"), shared("gusto")
    result = fedlogit.fit(formula, by(frame, "regl"), policy={"format": 2})
    assert result.auc and result.exchanges <= EXCHANGE_TARGETS["gusto"]
    assert len(result.sites) == 16
    assert distance(result, pooled(formula, frame)) < 1e-8
    assert result.rounds <= 5


def test_the_whole_table_on_real_data_that_statsmodels_ships():
    frame = pl.DataFrame(sm.datasets.fair.load_pandas().data.to_dict("list"))
    frame = frame.with_columns(
        any=(pl.col("affairs") > 0).cast(int), job=pl.col("occupation").cast(int)
    )
    formula = "any ~ rate_marriage*age + C(job) + log(yrs_married) + I(children^2)"
    result = fit(formula, by(frame, "religious"))
    oracle = pooled(formula.replace("^", "**"), frame)
    names = [name.replace(" ** ", "^") for name in oracle.names]
    oracle.names = [row.term for row in result.coefficients]
    assert [name.replace(" ", "").replace("**", "^") for name in oracle.names] == names
    assert distance(result, oracle) < 1e-8
    table, close = result.to_frame(), {"rtol": 1e-7}
    np.testing.assert_allclose(result.covariance, oracle.cov_params(), **close)
    np.testing.assert_allclose(table["statistic"], oracle.tvalues, **close)
    np.testing.assert_allclose(table["p_value"], oracle.pvalues, **close)
    np.testing.assert_allclose(table["conf_low", "conf_high"], oracle.conf_int(), **close)
    odds = table["odds_ratio_low", "odds_ratio_high"]
    np.testing.assert_allclose(odds, np.exp(oracle.conf_int()), **close)
    ours = result.deviance, result.null_deviance, result.aic
    np.testing.assert_allclose(ours, [-2 * oracle.llf, -2 * oracle.llnull, oracle.aic], rtol=1e-9)


@pytest.mark.long
def test_the_papers_simulation_agrees_at_every_iteration():
    differences = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        x = np.column_stack([np.ones(1000), random.normal(size=(1000, 9))])
        y = (random.random(1000) < expit(x.sum(axis=1))).astype(int)
        frame = pl.DataFrame({f"x{j}": x[:, j] for j in range(1, 10)} | {"y": y})
        result = fit(everything(frame, "y"), dealt(frame, 2), start="zero")
        path = [*(step.estimates for step in result.iterations[1:]), estimates(result)]
        beta, run = np.zeros(10), []
        for ours in [*path, path[-1], path[-1]][:8]:
            mu = expit(x @ beta)
            beta = beta + np.linalg.solve((x.T * (mu * (1 - mu))) @ x, x.T @ (y - mu))
            run.append(np.abs(ours - beta))
        differences.append(run)
    assert np.mean(differences, axis=0).max() < 1e-14


@settings(max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 5), min_size=60, max_size=60), st.sampled_from(["warm", "zero"]))
@pytest.mark.long
def test_any_split_gives_the_same_fit(owners, start):
    frame = cohort(60, seed=3)
    sites = by(frame.with_columns(owner=pl.Series(owners)), "owner")
    assert distance(fit(FORMULA, sites, start=start), pooled(FORMULA, frame)) < 1e-8


def test_sites_with_one_class_with_fewer_rows_than_terms_or_with_none():
    frame = cohort(200)
    sites = {**by(frame[2:], "y"), "two": frame[:2], "empty": frame[:0]}
    result = fit(FORMULA, sites)
    assert distance(result, pooled(FORMULA, frame)) < 1e-8
    assert "Site empty has no usable rows." in result.warnings


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 + x2 - 1", "y ~ 1"])
def test_an_offset_stays_in_the_null_model(formula):
    frame = cohort(300).with_columns(t=pl.int_range(300) % 7 + 1)
    result = fit(f"{formula} + offset(log(t))", dealt(frame, 3))
    offset = np.log(frame["t"].to_numpy())
    assert distance(result, pooled(formula, frame, offset=offset)) < 1e-8
    y = frame["y"].to_numpy()
    alone = np.where(y, offset, -offset)
    null = (
        np.log(expit(alone)).sum()
        if "- 1" in formula
        else pooled("y ~ 1", frame, offset=offset).llf
    )
    assert result.null_deviance == pytest.approx(-2 * null, rel=1e-9)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_frequency_weights_equal_repeated_rows(family):
    frame = cohort(200).with_columns(w=pl.int_range(200) % 4)
    repeated = frame[np.repeat(np.arange(200), frame["w"])]
    weighted = fit(FORMULA, dealt(frame, 2), weights="w", family=family)
    plain = fit(FORMULA, [repeated], family=family)
    assert distance(weighted, plain) < 1e-8
    assert (weighted.n, weighted.total_weight) == (150, 300)
    for name in "deviance", "null_deviance", "aic", "df_residual":
        assert getattr(weighted, name) == pytest.approx(getattr(plain, name))


@pytest.mark.parametrize("formula", ["x1 ~ x2*x3 + y", "I(x1*1e9) ~ x2 + x3 - 1"])
def test_linear_regression(formula):
    frame = cohort(120)
    y, x, names = matrices(formula, frame)
    oracle = sm.OLS(y, x).fit()
    oracle.names = names
    result = fit(formula, dealt(frame, 3), family="gaussian")
    assert distance(result, oracle) < 1e-8
    np.testing.assert_allclose(result.to_frame()["p_value"], oracle.pvalues, rtol=1e-7)
    assert result.null_deviance == pytest.approx(oracle.ssr + oracle.ess)
    assert result.residual_sd == pytest.approx(oracle.scale**0.5)
    # R counts the variance as a parameter, and statsmodels does not.
    assert result.aic == pytest.approx(oracle.aic + 2)


def test_a_step_that_overshoots_is_halved():
    # From zero, this offset sends the plain Newton step far beyond the maximum.
    frame = cohort(300).with_columns(shift=9.0)
    result = fit(f"{FORMULA} + offset(shift)", dealt(frame, 2), start="zero")
    oracle = pooled(FORMULA, frame)
    np.testing.assert_allclose(estimates(result), oracle.params - [9, 0, 0, 0], rtol=1e-9)
    assert result.rounds > len(result.iterations)
    assert (np.diff([step.deviance for step in result.iterations]) < 1e-6).all()


def test_running_out_of_rounds_is_an_error(monkeypatch):
    monkeypatch.setattr("fedlogit.coordinator.analyses.fitting.newton._MAX_ROUNDS", 2)
    with pytest.raises(fedlogit.FitError, match="did not converge"):
        fit(FORMULA, dealt(cohort(200), 2), start="zero")


def test_ten_large_sites_give_exact_totals():
    frame = cohort(600_000)
    assert distance(fit(FORMULA, dealt(frame, 10)), pooled(FORMULA, frame)) < 1e-8


@pytest.mark.parametrize(
    ("job", "options"),
    [
        (fedlogit.fit, {"weights": "w"}),
        (fedlogit.fit, {"method": "explorer"}),
        (fedlogit.fit, {"firth": True}),
        (fedlogit.select, {}),
        (lambda formula, sites: fedlogit.select("y ~ 0 + x1 + x2", sites), {}),
    ],
)
def test_a_design_on_the_frames_own_columns_gives_the_same_fit(job, options, monkeypatch):
    frame = cohort(400).with_columns(w=pl.int_range(400) % 3, g=pl.int_range(400) % 4)
    sites = {"a": frame[:250], "b": frame[250:].with_columns(pl.col("x2").shift())}
    formula = "y ~ x1*x3 + log(x2) + C(g) + offset(I(x1 / 100))"
    copied = job(formula, sites, **options)
    monkeypatch.setattr("fedlogit.worker.sums.rows._BORROWED_VALUES", 1)
    borrowed = job(formula, sites, **options)
    assert distance(borrowed, copied) < 1e-12
    assert borrowed.auc == copied.auc
    rows = load_rows(open_source(frame), Study(formula=FORMULA))
    assert np.shares_memory(rows.x[1], frame["x1"].to_numpy())
