"""The synthetic data method: its statistics."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import fedlogit
from fedlogit.common.extension.imputation import Chain, Imputation, Step
from fedlogit.common.stats.basis import Basis
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.rubin import pool
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.extension import extend
from fedlogit.worker.extension.completed import block_rows, completed_sums
from fedlogit.worker.extension.synthetic import Synthetic
from fedlogit.worker.sums.likelihood import likelihood_sums
from support.cohorts import dealt, errors, estimates
from support.data import shared
from support.direct import run_directly, site_of
from support.markers import FORMULA, all_binary, extended, gusto, patients, published, typed
from support.scenarios import SCENARIOS, halves

EXTERNAL = typed("y ~ x + g", {"Intercept": -0.53, "x": 0.65, "g": 0.35})


def direct(found):
    return np.array([(row.estimate, row.std_error) for row in found.extension.direct]).T


def warned(found, text):
    return any(text in warning for warning in found.warnings)


def test_rubins_rules_match_mice():
    # mice 3.15.0: pool.scalar(c(1, 1.3, 0.8, 1.1), c(0.04, 0.05, 0.06, 0.05), n = 30, k = 3)
    estimate, total, df = pool(np.array([[1], [1.3], [0.8], [1.1]]), np.array([[0.05]]), 27)
    assert [estimate[0], total[0, 0], df[0]] == pytest.approx([1.05, 0.1041666667, 5.786859848])


@pytest.mark.long
def test_scenario_3_halves_the_spread_and_keeps_its_coverage():
    scenario, found = SCENARIOS[3], []
    external = scenario.external(np.random.default_rng(0), 100_000)
    for seed in range(60):
        real = scenario.sample(np.random.default_rng([3, seed]), scenario.rows)
        study = scenario.study(real, seed, external=external, imputations=20)
        found.append(run_directly(study, *halves(real)))
    ours, theirs = np.array([estimates(f) for f in found]), np.array([direct(f)[0] for f in found])
    assert np.mean((ours.std(axis=0) / theirs.std(axis=0))[1:10]) <= 0.55
    pairs = (pair for f in found for pair in zip(f.coefficients, scenario.truth, strict=True))
    assert 0.92 <= np.mean([row.conf_low <= true <= row.conf_high for row, true in pairs]) <= 0.98


def test_two_markers_are_imputed_in_a_chain_that_starts_with_the_binary_one(monkeypatch):
    chains, fit = [], extend.fit_chain
    monkeypatch.setattr(
        extend, "fit_chain", lambda at, own: chains.append(own.chain) or fit(at, own)
    )
    scenario, random = SCENARIOS[4], np.random.default_rng(4)
    external, real = scenario.external(random, 100_000), scenario.sample(random, 4000)
    real["b1"] = real.pop("b1")  # last in the formula
    found = run_directly(scenario.study(real, 0, external=external, imputations=200), real)
    truth = [*scenario.truth[:10], 2, 1]
    assert np.abs((estimates(found) - truth) / errors(found)).max() < 3
    assert (found.extension.markers, chains) == (["b2", "b1"], [Chain(order=(1, 0))])
    assert min(list(found.extension.gain.values())[1:10]) > 0.05


def test_the_gaussian_case_approaches_its_closed_form_as_imputations_grow(monkeypatch):
    """Gourieroux and Monfort (1981): Y on X from all rows, and B on X and Y from the real ones."""
    frame, external = patients(1500, family="gaussian"), published("gaussian")
    y, b, x = frame["y"].to_numpy(), frame["b"].to_numpy(), frame.select(1, "x", "g").to_numpy()
    theta, (squares,), *_ = np.linalg.lstsq(np.column_stack([x, y]), b)
    drawn, draw = [], Synthetic._outcomes
    monkeypatch.setattr(Synthetic, "_outcomes", lambda *a: drawn.append(draw(*a)) or drawn[-1])

    def gap(imputations, seed=0):
        drawn.clear()
        job = {"external": external, "replicates": 4, "imputations": imputations}
        study = Study(formula=FORMULA, family="gaussian", seed=seed, extend=job)
        found = run_directly(study, frame.to_dict())
        every_y = np.concatenate([y, np.hstack(drawn).ravel()])
        beta, (total,), *_ = np.linalg.lstsq(np.tile(x, (5, 1)), every_y)
        variance = total / len(every_y)
        slope = theta[3] * variance / (squares / len(y) + theta[3] ** 2 * variance)
        closed = np.append(beta - slope * (theta[:3] + theta[3] * beta), slope)
        return np.abs((estimates(found) - closed) / errors(found)).max()

    assert gap(1000) < 0.15 < np.mean([gap(2, seed) for seed in range(5)]) / 3


@pytest.mark.long
def test_the_binary_case_approaches_its_closed_form_and_cspml():
    frame, external, closed = all_binary()
    constrained = extended(frame, "y ~ x * b", external=external, estimator="cspml")

    def gaps(replicates, imputations, seed=0):
        job = {"replicates": replicates, "imputations": imputations, "external": external}
        found = extended(frame, "y ~ x * b", seed=seed, external_n=340 * replicates, **job)
        se = errors(constrained)
        return np.abs([(estimates(found) - closed) / se, errors(found) / se - 1]).max(axis=1)

    np.testing.assert_allclose(estimates(constrained), closed, atol=1e-8)
    assert (gaps(25, 2000) < [0.12, 0.08]).all()
    assert np.mean([gaps(25, 2, seed)[0] for seed in range(5)]) > 0.4
    assert gaps(1, 300)[1] > 0.15


@pytest.mark.parametrize(
    ("family", "formula", "eta"),
    [
        ("binomial", "y ~ x + g * b", lambda x, g, b: -1 + 0.5 * x + 0.4 * b + 0.7 * g * b),
        ("gaussian", "y ~ x + g * b", lambda x, g, b: -1 + 0.5 * x + 0.4 * b + 0.5 * g * b),
        ("binomial", f"{FORMULA} + I(b^2)", lambda x, g, b: -1 + 0.5 * b + 0.4 * b * b),
    ],
)
def test_interactions_and_curves_are_not_diluted(family, formula, eta):
    options = {"eta": eta, "family": family, "marker": lambda r, x: r.normal(size=len(x))}
    job = {"external": published(**options), "replicates": 4, "imputations": 10}
    found = extended(patients(4000, **options), formula, family=family, **job)
    beta, se = direct(found)
    assert abs(found.coefficients[-1].estimate - beta[-1]) < se[-1]
    assert found.extension.gain["x"] > 0.2


def test_a_transformed_marker_is_imputed_as_it_is_used():
    frame = patients(2000).with_columns(raw=pl.col("b").exp())
    logged = extended(frame, "y ~ x + g + log(raw)", external=EXTERNAL, imputations=100)
    beta, se = direct(logged)
    assert abs(logged.coefficients[-1].estimate - beta[-1]) < 0.5 * se[-1]
    assert not logged.warnings


def test_a_skewed_marker_that_the_imputation_distorts_gets_a_warning():
    options = {
        "marker": lambda r, x: r.lognormal(0.3 * x),
        "eta": lambda x, g, b: -2 + 0.5 * (x + g + b),
    }
    found = extended(patients(3000, **options), external=published(**options), imputations=25)
    assert warned(found, "The estimate for `b` is")


def test_offsets_enter_both_models():
    frame = patients(3000, eta=lambda x, g, b: -0.5 + x + 0.4 * g + 0.3 * b)
    frame = frame.with_columns(b=pl.col("b") - 0.3 * pl.col("x"), t=1.09 * pl.col("x"))
    external = typed("y ~ g + offset(t)", {"Intercept": -0.49, "g": 0.39})
    found = extended(frame, "y ~ g + b + offset(t)", external=external, imputations=20)
    assert np.abs((estimates(found) - [-0.5, 0.4, 0.3]) / errors(found)).max() < 3
    assert not found.warnings


@pytest.mark.parametrize("firth", [False, True])
def test_separation_is_met_with_firths_penalty(firth):
    frame = patients(300, marker=lambda r, x: 1.0 * (r.random(len(x)) < 0.05))
    frame = frame.with_columns(y=pl.max_horizontal("y", "b"))
    found = extended(frame, external=EXTERNAL, firth=firth, imputations=20, replicates=3)
    alone = run_directly(Study(formula=FORMULA, firth=True), frame.to_dict())
    np.testing.assert_allclose(direct(found), [estimates(alone), errors(alone)], rtol=1e-6)
    assert found.extension.direct_firth
    assert warned(found, "separated") is not firth
    assert abs(estimates(found)[-1] - estimates(alone)[-1]) < errors(alone)[-1]


def test_a_marker_that_x_separates_is_still_imputed():
    frame = patients(400, marker=lambda r, x: 1.0 * (x > 0.5))
    found = extended(frame, external=published(marker=lambda r, x: 1.0 * (x > 0.5)))
    assert found.extension.gain["g"] > 0.5
    assert np.isfinite(errors(found)).all()


def test_the_vectorised_sums_are_those_of_the_completed_rows():
    study = Study(formula="y ~ x * b + offset(g)", extend={"risk_column": "r", "markers": ["b"]})
    frame = patients(2500, marker=lambda r, x: 1.0 * (r.random(len(x)) < 0.4))
    site = site_of(study, frame.with_columns(r=0.3).to_dict())
    steps = [Step(predictors=[0, 1], binary=True)]
    basis = Basis.identity(6)
    plan = Imputation(chain=Chain(order=(0,)), basis=basis, steps=steps, replicates=7, stratified=0)
    synthetic, random = Synthetic(site, plan), np.random.default_rng(0)
    draws, betas = random.normal(size=(6, 3)), random.normal(size=(6, 4))
    sums = completed_sums(site, plan, range(6), draws, betas)
    np.testing.assert_array_equal(completed_sums(site, plan, range(6), draws, betas), sums)
    assert (completed_sums(site, plan, range(6), -draws, betas) != sums).any()
    for number in 0, 5:
        blocks = [block_rows(site, b) for b in synthetic.blocks([number], draws[[number]])]
        assert len(blocks) > 1
        assert sum(rows.n for rows in blocks) == 8 * 2500
        np.testing.assert_array_equal(blocks[0].x[:, :1024], site.rows.x[:, :1024])
        total = sum(likelihood_sums(rows, site.basis, betas[number]).to_vector() for rows in blocks)
        np.testing.assert_allclose(sums[number], total, rtol=1e-10)
    assert sums.shape == (6, Sums.size(4))


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({}, 10),
        ({"external_n": 5000}, 25),
        ({"external": EXTERNAL | {"n": 1000}}, 5),
        ({"external_n": 20}, 1),
        ({"external_n": 5000, "replicates": 3}, 3),
    ],
)
def test_replicates_follow_the_size_of_the_external_study(job, expected):
    found = extended(patients(200), **({"external": EXTERNAL, "imputations": 2} | job))
    assert (found.extension.replicates, found.n) == (expected, 200)
    assert warned(found, "claim more than it knew") is (job == {"external_n": 20})


def test_draws_do_not_add_again_the_noise_of_an_external_study_of_known_size():
    frame, job = patients(200), {"external": EXTERNAL, "replicates": 20, "imputations": 10}

    def spread(**size):
        runs = [extended(frame, seed=seed, **job, **size) for seed in range(15)]
        return np.std([estimates(run)[2] for run in runs])

    assert spread(external_n=4000) < 0.7 * spread()


@pytest.mark.parametrize(
    ("factor", "shift", "text"), [(1, 1, "intercept is -"), (2.5, 0, "slope is 0.")]
)
def test_a_miscalibrated_external_model_gets_a_warning(factor, shift, text):
    frame = patients(1000)
    eta = -0.53 + shift + factor * (0.65 * frame["x"] + 0.35 * frame["g"] - 0.175) + 0.175
    frame = frame.with_columns(risk=expit(eta.to_numpy()))
    found = extended(frame, risk_column="risk", markers=["b"], imputations=2)
    assert warned(found, f"its calibration {text}")
    line = run_directly(Study(formula="y ~ eta"), {"y": frame["y"], "eta": eta})
    assert found.extension.external_calibration_slope == pytest.approx(estimates(line)[1])
    assert not extended(frame, external=EXTERNAL, imputations=2).warnings


def test_a_wrong_residual_sd_and_a_term_that_the_external_model_lacks_get_warnings():
    frame, external = patients(500, family="gaussian"), published("gaussian")
    assert not extended(frame, family="gaussian", external=external).warnings
    found = extended(frame, f"{FORMULA} + x:g", family="gaussian", external=external, residual_sd=2)
    assert warned(found, "its residual SD is 1.")
    assert warned(found, "The external model lacks `x:g`")


def test_risks_of_exactly_0_and_1_and_a_constant_risk_are_taken():
    frame = patients(300).with_columns(flat=0.4, sure=(pl.col("x") * 0.3 + 0.4).clip(0, 1))
    for column in "flat", "sure":
        found = extended(frame, risk_column=column, markers=["b"], imputations=5)
        assert np.isfinite(errors(found)).all()
        assert (found.extension.external_calibration_slope is None) is (column == "flat")


GUSTO = "day30 ~ age + male + hig + dia + hrt"
# mice 3.15.0 on the same 600 rows and external model, averaged over set.seed(1) to set.seed(10):
#   copies <- real[rep(1:600, 10), ]; copies$day30 <- rbinom(6000, 1, rep(risk, 10))
#   copies$sysbp <- NA
#   imputed <- mice(rbind(real, copies), m = 50, maxit = 1, method = "norm")
#   summary(pool(with(imputed, glm(day30 ~ age + male + hig + dia + hrt + sysbp, binomial))))
MICE_ESTIMATES = [-3.877, 0.08029, -0.1777, 0.7814, 0.5308, 1.192, -0.04067]
MICE_ERRORS = [1.058, 0.008738, 0.1639, 0.1509, 0.1985, 0.186, 0.008846]


def averaged(model, sample, count):
    """Estimates and standard errors on `count` sites, over 10 seeds."""
    external = typed(GUSTO, {row.term: row.estimate for row in model.coefficients})
    columns = sample.select("day30", "age", "male", "hig", "dia", "hrt", "sysbp")
    sites = [site.to_dict() for site in dealt(columns, count).values()]
    studies = (
        Study(formula=f"{GUSTO} + sysbp", seed=seed, extend={"external": external})
        for seed in range(10)
    )
    runs = [run_directly(study, *sites) for study in studies]
    return np.mean([(estimates(run), errors(run)) for run in runs], axis=0)


@pytest.mark.long
def test_gusto_gains_precision_on_one_site_or_three_as_in_mice():
    large, sample = gusto(shared("gusto"))
    model = fedlogit.fit(GUSTO, large, evaluate=False)
    three = averaged(model, sample, 3)
    for beta, se in averaged(model, sample, 1), (MICE_ESTIMATES, MICE_ERRORS):
        # One run's Monte Carlo error is under a standard error, so this is 3 of the difference's.
        assert np.abs((three[0] - beta) / se).max() < 3 * (2 / 10) ** 0.5
        np.testing.assert_allclose(three[1], se, rtol=0.12)
    result = fedlogit.extend(f"{GUSTO} + sysbp", dealt(sample, 3), external=model).to_dict()
    gains = result["extension"]["gain"]
    assert min(gains[term] for term in ("age", "male", "hig", "dia", "hrt")) > 0.5
    assert abs(gains["sysbp"]) < 0.25
    assert result["n"] == 600
