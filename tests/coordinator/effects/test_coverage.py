"""Coverage and double robustness, in a seeded simulation that `make simulate` runs."""

import os

import numpy as np
import pytest
from scipy.special import expit

from fedlogit.common.studies.study import Study
from support.confounded import by_site
from support.direct import run_directly

SETS = int(os.environ.get("FEDLOGIT_EFFECT_SETS", "0"))
pytestmark = pytest.mark.skipif(not SETS, reason="`make simulate` runs it")
FORMULA = "y ~ arm * (a + b)"


def population(n, seed, wrong=""):
    """A model is wrong if the truth has the square of `a`, which the formula lacks."""
    random = np.random.default_rng([26, seed])
    a, b = random.uniform(-2, 2, n), 1.0 * (random.random(n) < 0.4)
    bend = a**2 - 4 / 3
    score = expit(0.5 * a + 0.5 * b - 0.6 + 0.5 * bend * (wrong in ("propensity", "both")))
    untreated = 0.6 * a + 0.5 * b - 0.3 + 0.8 * bend * (wrong in ("outcome", "both"))
    risks = expit(untreated), expit(untreated - 0.6 + 0.4 * a)
    arm = 1.0 * (random.random(n) < score)
    y = 1.0 * (random.random(n) < np.where(arm, risks[1], risks[0]))
    return {"y": y, "arm": arm, "a": a, "b": b, "centre": np.arange(n) % 2}, score, risks


def simulate(estimator, estimand, wrong=""):
    """The coverage of the risk difference, and its bias in standard errors of one estimate."""
    _, score, (untreated, treated) = population(4_000_000, SETS, wrong)
    tilt = {"ate": None, "att": score, "overlap": score * (1 - score)}[estimand]
    truth = np.average(treated - untreated, weights=tilt)
    keys = {"estimator": estimator, "estimand": estimand}
    study = Study(formula=FORMULA, effect=True, treatment="arm", **keys)
    data_sets = (by_site(population(1000, seed, wrong)[0]) for seed in range(SETS))
    found = [run_directly(study, *sites).effect.difference for sites in data_sets]
    errors = np.array([each.estimate for each in found]) - truth
    covered = np.mean([each.conf_low < truth < each.conf_high for each in found])
    print(f"{estimator} {estimand} {wrong}: {covered:.1%}, bias {errors.mean() / errors.std():.3f}")
    return covered, errors.mean() / errors.std()


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
@pytest.mark.parametrize("estimator", ["weighting", "standardisation", "doubly-robust"])
def test_intervals_cover(estimator, estimand):
    assert 0.93 <= simulate(estimator, estimand)[0] <= 0.97


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("wrong", ["propensity", "outcome"])
def test_one_right_model_is_enough(wrong, estimand):
    assert abs(simulate("doubly-robust", estimand, wrong)[1]) < 3 / np.sqrt(SETS)


def test_two_wrong_models_are_not():
    assert abs(simulate("doubly-robust", "ate", "both")[1]) > 1
