"""The lasso and ridge, against glmnet and against the conditions that define their minimum."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import fedlogit
from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.penalties import Lasso
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import estimates
from support.direct import run_directly
from support.shrinkage import FRAME, PREDICTORS, TERMS, fit, study_of

GLMNET = json.loads((Path(__file__).parents[2] / "fixtures" / "glmnet.json").read_text())
KINDS = ["lasso", "ridge"]
CASES = {
    "binomial": (f"y ~ {TERMS}", {}),
    "weighted": (f"y ~ {TERMS} + offset(o)", {"weights": "w"}),
    "gaussian": (f"level ~ {TERMS}", {"family": "gaussian"}),
    "shifted": (f"level ~ {TERMS} + offset(o)", {"family": "gaussian", "weights": "w"}),
    "origin": (f"y ~ 0 + {TERMS}", {}),
    "poisson": (f"visits ~ {TERMS} + offset(o)", {"family": "poisson"}),
    "multinomial": (f"grade ~ {TERMS}", {"family": "multinomial"}),
}
X = FRAME[PREDICTORS].to_numpy()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", CASES)
def test_a_given_strength_gives_glmnets_estimates(case, kind):
    formula, keys = CASES[case]
    found = estimates(fit(formula, penalty=kind, strength=0.04, **keys))
    expected = np.array(GLMNET[kind]["fits"][case][case == "origin" :])
    assert found == pytest.approx(expected, abs=1e-6)
    assert ((found == 0) == (expected == 0)).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", ["binomial", "gaussian"])
def test_the_path_and_its_curve_are_those_of_cv_glmnet(case, kind):
    (formula, keys), expected = CASES[case], GLMNET[kind]["curves"][case]
    found = fit(formula, penalty=kind, **keys)
    path = found.penalty.path
    assert [point.strength for point in path] == pytest.approx(expected["strengths"], rel=1e-6)
    deviances = [point.held_out_deviance for point in path]
    assert deviances == pytest.approx(expected["deviances"], rel=1e-6)
    assert found.penalty.strength == pytest.approx(expected["best"], rel=1e-6)
    assert path[0].nonzero == (0 if kind == "lasso" else 6)
    alone = fit(formula, penalty=kind, strength=found.penalty.strength, **keys)
    assert estimates(found) == pytest.approx(estimates(alone), abs=1e-7)
    assert found.exchanges <= 12


@pytest.mark.parametrize("kind", KINDS)
def test_a_cox_model_has_glmnets_estimates(kind):
    formula = f"Surv(level, y) ~ {TERMS} + strata(site)"  # exact, and there is one site
    study = study_of(formula, family="cox", penalty=kind, strength=0.04)
    found = run_directly(study, dict(FRAME))
    assert estimates(found) == pytest.approx(GLMNET[kind]["fits"]["cox"], abs=1e-6)
    assert not re.search(r'"p_value":[^n]', found.model_dump_json())


def assert_optimal(kind, strength, gradient, slopes, sds):
    """`gradient` is that of the mean log-likelihood in the slopes."""
    gradient, slopes = gradient / sds, slopes * sds
    if kind == "ridge":
        assert gradient == pytest.approx(strength * slopes, abs=1e-6)
        return
    kept = slopes != 0
    assert 0 < kept.sum() < len(slopes)
    assert gradient[kept] == pytest.approx(strength * np.sign(slopes[kept]), abs=1e-6)
    assert np.abs(gradient[~kept]).max() <= strength + 1e-6


def ordinal(parameters):
    cuts, eta = np.r_[-np.inf, parameters[6:], np.inf], X @ parameters[:6]
    return np.log(expit(cuts[FRAME.grade + 1] - eta) - expit(cuts[FRAME.grade] - eta)).mean()


def negative_binomial(parameters):
    mu, theta = np.exp(X @ parameters[:6] + parameters[6]), parameters[7]
    return stats.nbinom.logpmf(FRAME.stays, theta, theta / (theta + mu)).mean()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["ordinal", "negative-binomial"])
def test_thresholds_and_theta_are_not_penalised(family, kind):
    outcome, likelihood = (
        ("grade", ordinal) if family == "ordinal" else ("stays", negative_binomial)
    )
    found = fit(f"{outcome} ~ {TERMS}", family=family, penalty=kind, strength=0.04)
    beta = estimates(found)
    others = [row.estimate for row in found.thresholds] or [beta[0], found.theta]
    at = np.r_[beta[-6:], others]
    gradient = np.array([likelihood(at + h) - likelihood(at - h) for h in 1e-6 * np.eye(8)]) / 2e-6
    assert_optimal(kind, 0.04, gradient[:6], at[:6], X.std(axis=0))
    assert gradient[6:] == pytest.approx(0, abs=1e-6)
    assert found.proportional_odds is found.theta_std_error is found.joint_covariance is None


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("grade", "ordinal"), ("grade", "multinomial"), ("stays", "negative-binomial")],
)
def test_any_family_has_its_strength_chosen_in_few_exchanges(outcome, family):
    found = fit(f"{outcome} ~ x0 + x1 + x5", family=family, penalty="lasso", cv_folds=2)
    assert found.penalty.path[0].nonzero == 0 < found.penalty.nonzero
    assert len(found.penalty.path) == 50
    # Theta makes the model without terms a fit of its own.
    assert found.exchanges <= (15 if found.theta else 12)


def test_the_path_does_not_wait_for_weak_penalties_under_separation():
    x = np.random.default_rng(3).normal(size=(50, 12))
    frame = pd.DataFrame(x).add_prefix("v")
    formula, noisy = f"y ~ {' + '.join(frame)}", x[:, 0] + np.cos(np.arange(50))
    found = fit(formula, frame.assign(y=1 * (noisy > 0)), penalty="lasso", cv_folds=3)
    strengths = [point.strength for point in found.penalty.path]
    assert strengths.index(found.penalty.strength) + 10 <= len(strengths) < 50
    assert found.exchanges == 12


def test_a_single_event_cannot_choose_a_strength():
    with pytest.raises(InputError, match="one fold has all the patients with the rarer outcome"):
        fit("y ~ x0", FRAME.assign(y=1 * (FRAME.index == 3)), penalty="lasso")


@pytest.mark.parametrize("kind", KINDS)
def test_more_terms_than_rows_with_separation_and_a_repeated_column(kind):
    x = np.random.default_rng(1).normal(size=(40, 60))
    x[:, 1] = 2 * x[:, 0]
    frame = pd.DataFrame(x).add_prefix("v")
    y, terms = 1.0 * (x[:, 0] > 0), " + ".join(frame)
    beta = estimates(fit(f"y ~ {terms}", frame.assign(y=y), penalty=kind, strength=0.01))
    residual = y - expit(beta[0] + x @ beta[1:])
    assert_optimal(kind, 0.01, residual @ x / 40, beta[1:], x.std(axis=0))


def test_the_lassos_step_is_the_minimum_from_any_start():
    draw = np.random.default_rng(0)
    for _ in range(100):
        x = draw.normal(size=(draw.integers(5, 40), 12))
        x += draw.uniform(0, 5) * draw.normal(size=(len(x), 1))
        y, beta, scales = draw.normal(size=len(x)), draw.normal(size=12), np.r_[0, np.ones(11)]
        beta *= draw.random(12) < draw.random()
        step = Lasso(0.5, scales).point(beta, Sums(0, (y - x @ beta) @ x, x.T @ x)).step
        found = beta + step
        score = (y - x @ found) @ x
        assert (np.abs(score) <= 0.5 * scales + 1e-6).all()
        assert score[found != 0] == pytest.approx(
            (0.5 * scales * np.sign(found))[found != 0], abs=1e-6
        )


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"firth": True}, "firth"),
        ({"robust": True}, "robust"),
        ({"cluster": "w"}, "cluster"),
        ({"impute": 5}, "impute"),
        ({"crude": True}, "crude"),
        ({"select": {}}, "select"),
        ({"method": "explorer"}, "explorer"),
        ({"epsilon": 1}, "epsilon"),
    ],
)
def test_a_pair_that_makes_no_sense_is_refused_by_name(keys, name):
    with pytest.raises(InputError, match=f"penalty does not go with .*{name}|{name} .* penalty"):
        fit("y ~ x0", penalty="lasso", **keys)


def test_a_strength_needs_a_penalty_and_a_penalty_needs_terms():
    with pytest.raises(InputError, match="strength needs penalty"):
        fit("y ~ x0", strength=0.1)
    with pytest.raises(InputError, match="terms to penalise"):
        fit("y ~ 1", penalty="ridge")


def test_format_2_refuses_it():
    with pytest.raises(PolicyError, match="the lasso and ridge"):
        Policy(format=2).check_study(study_of("y ~ x0", penalty="ridge"), [])


def test_a_masked_study_is_reported_without_p_values_and_predicts(tmp_path):
    formula = "y ~ rcs(x0, c(40, 50, 60)) + x1 * x2"
    sites = {"north": FRAME[:150], "south": FRAME[150:]}
    found = fedlogit.fit(formula, sites, penalty="lasso", cv_folds=2, cross_validate="rows")
    found.save(tmp_path / "model.json")
    found.report(tmp_path / "report.html")
    saved, page = ((tmp_path / name).read_text() for name in ("model.json", "report.html"))
    assert set(re.findall(r'"p_value": *([^,\s]+)', saved)) == {"null"}
    for text in found.summary(), page:
        assert not re.search(r"Pr\(|\bp [=<]|p-value|>p<|Hosmer", text)
        assert "Choice of the strength" in text
    assert "The lasso (Tibshirani 1996)" in page
    assert "The coefficients at each strength" in page
    assert "The held-out deviance at each strength" in page
    keys = json.loads(saved)
    assert 0.6 < keys["cross_validation"]["auc"] < keys["auc"]

    risks = fedlogit.Result.load(tmp_path / "model.json").predict(FRAME)["probability"].to_numpy()
    # The intercept is not penalised, so the risks add up to the events.
    assert risks.sum() == pytest.approx(FRAME.y.sum(), abs=1e-5)
