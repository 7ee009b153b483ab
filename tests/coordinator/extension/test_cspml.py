"""Constrained semiparametric maximum likelihood, against a general optimiser on the pooled rows."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize, root
from scipy.special import expit

import fedlogit
from fedlogit.common.errors import FitError
from support.cohorts import dealt, errors, estimates
from support.markers import FORMULA, extended, patients, typed
from support.simulation import Faults, World

ESTIMATES = {"Intercept": -0.53, "x": 0.65, "g": 0.35}
EXTERNAL = typed("y ~ x + g", ESTIMATES)


def oracle(y, x, z, expected, gaussian, start):
    """Chatterjee et al. (2016): the profile likelihood's maximum, and (I + C L^-1 C')^-1."""
    mean = (lambda eta: eta) if gaussian else expit

    def loss(gamma):
        mu = mean(x @ gamma)
        u = z * (mu - expected)[:, None]
        multipliers = root(lambda m: u.T @ (1 / (1 - u @ m)), np.zeros(z.shape[1]), tol=1e-13).x
        penalty = np.log(1 - u @ multipliers).sum()
        if gaussian:
            return len(y) / 2 * np.log(np.mean((y - mu) ** 2)) + penalty
        return penalty - np.log(np.where(y == 1, mu, 1 - mu)).sum()

    simplex = np.vstack([start, start + 0.003 * np.eye(len(start))])
    options = {"xatol": 1e-8, "fatol": 1e-12, "initial_simplex": simplex, "maxfev": 5000}
    gamma = minimize(loss, start, method="Nelder-Mead", options=options).x
    mu = mean(x @ gamma)
    slope, u = np.ones(len(y)) if gaussian else mu * (1 - mu), z * (mu - expected)[:, None]
    information = x.T * slope @ x / (np.mean((y - mu) ** 2) if gaussian else 1)
    cross = x.T * slope @ z
    return gamma, np.sqrt(
        np.diag(np.linalg.inv(information + cross @ np.linalg.solve(u.T @ u, cross.T)))
    )


@pytest.mark.parametrize(
    ("family", "formula", "terms"),
    [
        ("binomial", "y ~ x + g", ESTIMATES),
        ("gaussian", "y ~ x + g", {"Intercept": -0.6, "x": 0.74, "g": 0.4}),
        ("binomial", "y ~ 0 + x + g", {"x": 0.6, "g": -0.15}),
        ("binomial", "y ~ x * g", ESTIMATES | {"x:g": 0.02}),
    ],
)
def test_three_masked_sites_match_the_pooled_optimum(family, formula, terms):
    frame = patients(300, family=family).with_columns(
        (pl.col("x") * pl.col("g")).alias("x:g"), Intercept=1.0
    )
    options = {"family": family, "estimator": "cspml", "evaluate": False}
    result = fedlogit.extend(FORMULA, dealt(frame, 3), external=typed(formula, terms), **options)
    x, z = frame["Intercept", "x", "g", "b"].to_numpy(), frame[list(terms)].to_numpy()
    eta, gaussian = z @ list(terms.values()), family == "gaussian"
    start = estimates(result).round(2)
    gamma, se = oracle(
        frame["y"].to_numpy(), x, z, eta if gaussian else expit(eta), gaussian, start
    )
    np.testing.assert_allclose(estimates(result), gamma, atol=1e-6)
    np.testing.assert_allclose(errors(result), se, rtol=1e-5)
    assert result.to_dict()["method"] == "cspml"


def test_standard_errors_allow_for_an_external_study_of_known_size():
    known = []
    for seed in range(80):
        theirs = patients(600, 1000 + seed).select(1, "x", "g", "y").to_numpy()
        x, y = theirs[:, :3], theirs[:, 3]
        beta = root(lambda b, x=x, y=y: x.T @ (y - expit(x @ b)), np.zeros(3)).x
        job = {"external": typed("y ~ x + g", dict(zip(ESTIMATES, beta, strict=True)))}
        known.append(extended(patients(400, seed), estimator="cspml", external_n=600, **job))
    unknown = extended(patients(400, seed), estimator="cspml", **job)
    spread = np.std([estimates(found) for found in known], axis=0)
    np.testing.assert_allclose(
        np.mean([errors(found) for found in known], axis=0), spread, rtol=0.2
    )
    assert errors(unknown)[2] != pytest.approx(spread[2], rel=0.2)


@pytest.mark.parametrize("seed", range(5))
def test_a_useless_marker_leaves_the_external_model(seed):
    frame = patients(400, seed, eta=lambda x, g, b: -0.53 + 0.65 * x + 0.35 * g)
    found = extended(frame, external=EXTERNAL, estimator="cspml")
    assert np.abs(estimates(found)[:3] - list(ESTIMATES.values())).max() < 0.1


def test_a_badly_calibrated_external_model_is_followed_with_a_warning():
    external = typed("y ~ x + g", ESTIMATES | {"Intercept": 1.5})
    found = extended(patients(400), external=external, estimator="cspml")
    assert found.coefficients[0].estimate > 1.4
    assert "miscalibrated" in found.warnings[0]


def test_a_marker_that_separates_the_outcome_is_an_error():
    frame = patients(300, marker=lambda r, x: 1.0 * (r.random(len(x)) < 0.05))
    frame = frame.with_columns(y=pl.max_horizontal("y", "b"))
    with pytest.raises(FitError, match="no finite solution"):
        extended(frame, external=EXTERNAL, estimator="cspml")


def test_a_federation_survives_crashes_with_many_levels_and_one_that_no_site_has():
    frame = patients(400).with_columns(b=pl.col("b").round().clip(-1, 1).cast(int))
    frame = frame.with_columns(pl.col("g").cast(int))
    terms = {"Intercept": -0.53, "x": 0.65, "g[T.1]": 0.35, "g[T.2]": 3}
    external = typed("y ~ x + g", terms, variables={"g": {"levels": [0, 1, 2]}})
    variables = {"b": {"levels": [-1, 0, 1]}, "g": {"levels": [0, 1]}}
    fields = {"variables": variables, "evaluate": False}
    world = World(dealt(frame, 2), faults=Faults(crash=0.01), seed=1)
    found = world.outcome(FORMULA, extend={"external": external, "estimator": "cspml"}, **fields)
    del variables["g"]
    calm = World(dealt(frame, 2)).outcome(
        FORMULA, extend={"external": EXTERNAL, "estimator": "cspml"}, **fields
    )
    assert world.crashes > 0
    np.testing.assert_allclose(estimates(found), estimates(calm), atol=1e-9)
