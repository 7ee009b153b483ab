"""Parametric constrained maximum likelihood, against pooled fits by other means."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import norm
from statsmodels.tools.numdiff import approx_hess

import fedlogit
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import dealt, errors, estimates
from support.markers import FORMULA, extended, patients, published, typed
from support.simulation import World

NORMAL = typed("y ~ x", {"Intercept": -0.4, "x": 0.74})
SD = (1 + 0.8**2) ** 0.5


def binary_marker(random, x):
    return 1.0 * (random.random(len(x)) < expit(0.5 * x))


def linear(n):
    return patients(n, family="gaussian", eta=lambda x, g, b: -0.4 + 0.5 * x + 0.8 * b)


def all_binary(n):
    """With the external model that is exactly true of them."""
    random, risks = np.random.default_rng(1), expit(np.array([[-1.0, 0.2], [-0.3, 1.4]]))
    x = random.integers(0, 2, n)
    b = 1 * (random.random(n) < np.array([0.3, 0.6])[x])
    frame = pl.DataFrame({"y": 1.0 * (random.random(n) < risks[x, b]), "x": x, "b": b})
    low, high = logit([risks[0] @ [0.7, 0.3], risks[1] @ [0.4, 0.6]])
    return frame, typed("y ~ x", {"Intercept": low, "x": high - low})


@pytest.mark.parametrize("known_sd", [None, SD])
def test_the_gaussian_case_equals_the_papers_substitution(known_sd):
    frame = linear(300)
    y, x, b = (frame[name].to_numpy() for name in "yxb")

    def loss(p):
        theta = (np.array([-0.4, 0.74]) - p[:2]) / p[2]
        sd = np.sqrt(SD**2 - (p[2] * p[3]) ** 2) if known_sd else p[4]
        fitted = p[0] + p[1] * x + p[2] * b
        return -(norm.logpdf(y, fitted, sd) + norm.logpdf(b, theta[0] + theta[1] * x, p[3])).sum()

    start = [-0.4, 0.5, 0.8, 1, 1][: 4 if known_sd else 5]
    options = {"xatol": 1e-9, "fatol": 1e-13, "maxfev": 20_000}
    best = minimize(loss, start, method="Nelder-Mead", options=options).x
    job = {"external": NORMAL, "estimator": "cml", "residual_sd": known_sd}
    found = extended(frame, "y ~ x + b", family="gaussian", **job)
    assert estimates(found) == pytest.approx(best[:3], abs=1e-6)
    expected = np.sqrt(np.linalg.inv(approx_hess(best, loss)).diagonal()[:3])
    assert errors(found) == pytest.approx(expected, rel=1e-4)


def test_the_binary_case_equals_bayes_rule_on_the_markers_table():
    frame, external = all_binary(500)
    eta = np.cumsum([row["estimate"] for row in external["coefficients"]])
    counts = np.zeros((2, 2, 2))
    np.add.at(counts, tuple(frame[name].to_numpy().astype(int) for name in "xby"), 1)
    given_y = counts / counts.sum(axis=1, keepdims=True)
    odds = eta[:, None] + np.log(given_y[:, :, 1] / given_y[:, :, 0])
    expected = [odds[0, 0], *(odds[1, 0], odds[0, 1]) - odds[0, 0], np.diff(np.diff(odds).T).item()]
    found = extended(frame, "y ~ x * b", external=external, estimator="cml")
    assert estimates(found) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("binary", [False, True])
def test_a_logistic_model_equals_a_general_constrained_optimiser(binary):
    options = {"marker": binary_marker} if binary else {}
    frame, external = patients(400, **options), published(**options)
    y, b = frame["y"].to_numpy(), frame["b"].to_numpy()
    z = np.column_stack([np.ones(400), frame["x"], frame["g"]])
    risk = expit(z @ [row["estimate"] for row in external["coefficients"]])
    grid = np.linspace(-8, 8, 161)

    def loss(p):
        eta, m = z @ p[:3] + p[3] * b, z @ p[4:7]
        marker = b * m - np.logaddexp(0, m) if binary else norm.logpdf(b, m, np.exp(p[7]))
        return -(y * eta - np.logaddexp(0, eta) + marker).mean()

    def gaps(p):
        a, m = z @ p[:3], z @ p[4:7]
        if binary:
            mean = expit(-m) * expit(a) + expit(m) * expit(a + p[3])
        else:
            spread = m[:, None] + np.exp(p[7]) * grid
            mean = expit(a[:, None] + p[3] * spread) @ norm.pdf(grid) / 10
        return z.T @ (mean - risk) / 400

    constraint = {"type": "eq", "fun": gaps}
    best = minimize(loss, np.zeros(8 - binary), constraints=constraint, tol=1e-14).x
    found = extended(frame, external=external, estimator="cml")
    assert estimates(found) == pytest.approx(best[:4], abs=2e-6)


def special_case(case, rows, **draws):
    """The standard errors of CML and of the synthetic method, over those of the direct fit."""
    if case == "gaussian":
        frame, model = linear(rows), {"formula": "y ~ x + b", "family": "gaussian"}
        model |= {"external": NORMAL, "residual_sd": SD}
    else:
        frame, external = all_binary(rows)
        model = {"formula": "y ~ x * b", "external": external}
    exact = extended(frame, estimator="cml", **model)
    direct = np.array([row.std_error for row in exact.extension.direct])
    return errors(exact) / direct, errors(extended(frame, **draws, **model)) / direct


@pytest.mark.parametrize("case", ["gaussian", "binary"])
def test_the_synthetic_method_reaches_its_variance_in_the_papers_special_cases(case):
    exact, drawn = special_case(case, 300, replicates=50, imputations=400)
    assert drawn == pytest.approx(exact, rel=0.11)  # three Monte Carlo errors, at 400 imputations
    assert exact[:2].max() < 0.8


def test_a_small_external_study_widens_the_intervals():
    job = {"external": published(), "estimator": "cml"}
    exact, rough = (extended(patients(400), **job, external_n=n) for n in (None, 800))
    assert (errors(rough)[:3] > 1.3 * errors(exact)[:3]).all()


def test_it_runs_in_a_federation_under_the_default_policy():
    frame, job = patients(400), {"external": published(), "estimator": "cml"}
    found = World(dealt(frame, 3), policy=Policy(format=2)).outcome(FORMULA, extend=job)
    assert found.method == "cml"
    assert estimates(found) == pytest.approx(estimates(extended(frame, **job)), abs=1e-8)


@pytest.mark.parametrize(
    ("formula", "more", "fault"),
    [
        ("y ~ x + g + b + I(b^2)", {}, "one marker, in one form"),
        (FORMULA, {"replicates": 5}, "cml makes no synthetic rows"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(formula, more, fault):
    with pytest.raises(fedlogit.InputError, match=fault):
        fedlogit.extend(formula, patients(100), external=published(), estimator="cml", **more)
