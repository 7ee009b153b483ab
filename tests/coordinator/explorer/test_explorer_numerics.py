"""EXPLORER's posterior against quadrature, a sampler and the MLE, however the rows come."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats
from scipy.special import expit, log_expit

import fedlogit
from fedlogit.common.stats import ep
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
from support.sampler import sampled_posterior


def explore(formula, sites, **options):
    return fedlogit.fit(formula, sites=sites, method="explorer", evaluate=False, **options)


@pytest.mark.parametrize("variance", [1e-6, 0.009, 0.011, 1, 30, 1e4])
@pytest.mark.parametrize("mean", [-300, -30, -4, -0.3, 0, 2, 12, 40])
def test_tilted_moments_match_quadrature(mean, variance):
    sd = variance**0.5
    grid = np.linspace(-12, 12 + min(sd, max(-mean / sd, 0)), 400_001)
    weight = log_expit(mean + sd * grid) - grid**2 / 2
    weight = np.exp(weight - weight.max())
    weight /= integrate.trapezoid(weight, grid)
    centre = integrate.trapezoid(weight * grid, grid)
    spread = integrate.trapezoid(weight * (grid - centre) ** 2, grid)
    slope, curvature = ep.tilted(np.array([mean], float), np.array([variance], float))
    assert sd * slope[0] == pytest.approx(centre, abs=2e-5)
    assert 1 - variance * curvature[0] == pytest.approx(spread, abs=2e-5)


@pytest.mark.parametrize("prior_variance", [None, 5])
@pytest.mark.parametrize(("name", "outcome"), [("pancreas", "status"), ("edinburgh_mi", "mi")])
@pytest.mark.long
def test_the_posterior_matches_a_sampler(name, outcome, prior_variance):
    frame = shared(name)
    formula = everything(frame, outcome)
    mean, sd = sampled_posterior(formula, frame, prior_variance)
    result = explore(formula, dealt(frame, 2), prior_variance=prior_variance)
    assert np.abs((estimates(result) - mean) / sd).max() < 0.02


def test_the_fixed_point_is_that_of_textbook_ep():
    """One record at a time, with tilted moments on a grid."""
    frame = shared("pancreas")
    y, x, _ = matrices("status ~ ca199 + ca125", frame)
    tau, nu, grid = np.zeros(len(y)), np.zeros(len(y)), np.linspace(-9, 9, 4001)
    for _ in range(25):
        for i in np.argsort(x[:, 1]):
            tau[i] = nu[i] = 0
            covariance = np.linalg.inv((x.T * tau) @ x + np.eye(3) / 5)
            mean, variance = x[i] @ covariance @ x.T @ nu, x[i] @ covariance @ x[i]
            eta = mean + variance**0.5 * grid
            weight = np.exp(log_expit((2 * y[i] - 1) * eta) - grid**2 / 2)
            centre = np.average(eta, weights=weight)
            spread = np.average((eta - centre) ** 2, weights=weight)
            tau[i], nu[i] = 1 / spread - 1 / variance, centre / spread - mean / variance
    result = explore("status ~ ca199 + ca125", dealt(frame, 2), prior_variance=5)
    covariance = np.linalg.inv((x.T * tau) @ x + np.eye(3) / 5)
    np.testing.assert_allclose(errors(result), np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert np.abs((estimates(result) - covariance @ x.T @ nu) / errors(result)).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("pancreas", "status ~ ca199 + ca125"),
        ("edinburgh_mi", None),
        ("heart_disease", "disease ~ age + sex + C(cp) + thalach + exang + oldpeak"),
        ("uis", "dfree ~ age + beck + C(ivhx) + ndrugtx + race + treat + site"),
        ("mammography", "ever ~ SYMPT + PB + HIST + BSE + DECT"),
    ],
)
@pytest.mark.long
def test_the_default_prior_stays_near_the_mle(name, formula):
    frame = shared(name)
    formula = formula or everything(frame, "mi")
    if name == "mammography":
        frame = frame.with_columns(ever=(pl.col("ME") != "Never").cast(int))
    frame = frame.drop_nulls([column for column in frame.columns if column in formula.split()])
    mle, result = pooled(formula, frame), explore(formula, dealt(frame, 3))
    assert list(result.params) == mle.names
    assert np.abs((estimates(result) - mle.params) / mle.bse).max() < 0.4


@pytest.mark.parametrize(("name", "outcome"), [("pancreas", "status"), ("edinburgh_mi", "mi")])
@pytest.mark.long
def test_the_split_does_not_matter(name, outcome):
    frame = shared(name)
    formula = everything(frame, outcome)
    alone = explore(formula, [frame])
    uneven = [frame[:3], frame[3:20], frame[20:]]
    splits = [uneven, by(frame, outcome), dealt(frame.sort(outcome), 5)]
    for sites in [*splits, *(dealt(frame, count) for count in (2, 4, 8))]:
        assert distance(explore(formula, sites), alone) < 1e-4


@pytest.mark.long
def test_edinburgh_on_eight_sites_converges_within_seven_rounds():
    frame = shared("edinburgh_mi")
    result = explore(everything(frame, "mi"), dealt(frame, 8))
    seventh = result.posterior.history[:7][-1]
    assert np.mean((np.array(seventh.estimates) - estimates(result)) ** 2) < 1e-8


def test_shifting_or_rescaling_a_predictor_changes_no_prediction():
    frame = cohort(80)
    moved = frame.with_columns(x1=1000 - 40 * pl.col("x1"), x2=pl.col("x2") / 1e4)
    plain, other = (explore(FORMULA, dealt(f, 2)).predict(f) for f in (frame, moved))
    np.testing.assert_allclose(other, plain, atol=1e-6)


def test_weights_equal_repeated_rows():
    frame = cohort(90).with_columns(w=pl.int_range(90) % 4)
    repeated = frame[np.repeat(np.arange(90), frame["w"])]
    weighted = explore(FORMULA, dealt(frame, 2), weights="w")
    assert distance(weighted, explore(FORMULA, [repeated])) < 1e-4


def test_an_offset_moves_the_intercept():
    frame = cohort(150).with_columns(shift=2.0)
    plain, moved = (explore(f, dealt(frame, 2)) for f in (FORMULA, f"{FORMULA} + offset(shift)"))
    assert np.abs((estimates(plain) - [2, 0, 0, 0] - estimates(moved)) / errors(plain)).max() < 1e-4


def test_a_large_site_reaches_the_same_posterior(monkeypatch):
    frame = cohort(30_000)
    expected = explore(FORMULA, dealt(frame, 2))
    monkeypatch.setattr("fedlogit.worker.explorer.learner.LARGE", 1000)
    monkeypatch.setattr("fedlogit.worker.sums.blocks._SPAN_VALUES", 1)
    assert distance(explore(FORMULA, [frame[:500], frame[500:]]), expected) < 1e-4
    assert distance(expected, pooled(FORMULA, frame)) < 0.05


def test_the_probit_mixture_is_the_logistic_function():
    eta = np.linspace(-40, 40, 8001)
    mixture = (ep._WEIGHTS * stats.norm.cdf(ep._SLOPES * eta)).sum(axis=0)
    assert np.abs(mixture - expit(eta)).max() < 3e-9
