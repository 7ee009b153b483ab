"""Firth's penalised likelihood, against R's brglm2 0.9.

Each recorded fit is coef(f), sqrt(diag(vcov(f))) and deviance(f) of

    f <- glm(FORMULA, binomial, DATA, method = "brglmFit", type = "AS_mean",
             epsilon = 1e-12, maxit = 5000)

with `weights = w` where the study has weights.
"""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import fedlogit
from fedlogit.common.errors import InputError, SeparationError
from fedlogit.common.studies.study import Study
from support.cohorts import FORMULA, cohort, dealt, errors, estimates
from support.data import shared
from support.direct import run_directly
from support.simulation import Faults, World

SIX = pl.DataFrame({"x": range(1, 7), "y": [0, 0, 0, 1, 1, 1]})


def exposed():
    """Every exposed patient is a case."""
    i = np.arange(60)
    age, exposure = 40 + i * 7 % 37, i % 6 == 0
    y = exposure | (i * 11 % 23 + age / 4 > 28)
    columns = {"age": age, "exposed": exposure * 1, "w": 1 + i % 4, "t": i % 5 / 4, "y": y * 1}
    return pl.DataFrame(columns)


EDINBURGH = (
    "mi ~ pain_left_arm + pain_right_arm + nausea + hypoperfusion + st_elevation + new_q_waves"
    " + st_depression + t_wave_inversion + sweating"
)
BRGLM2 = {
    "complete separation": (
        lambda: SIX, "y ~ x", None,
        [-3.95119371, 1.128912489], [3.187025294, 0.8549083367], 2.707239091,
    ),
    "an empty cell": (
        exposed, "y ~ age + exposed", None,
        [-5.36848497, 0.08399718729, 4.158320464], [1.923344534, 0.03158296646, 1.631649091],
        59.13522494,
    ),
    "weights and an offset": (
        exposed, "y ~ age + exposed + offset(t)", "w",
        [-6.43570394, 0.09276123236, 4.939207242], [1.21484844, 0.01991894138, 1.543374901],
        157.8401752,
    ),
    "no intercept": (
        exposed, "y ~ 0 + age + exposed", None,
        [-0.004103992979, 3.270578973], [0.004805737109, 1.540813227], 69.47843564,
    ),
    "pancreas": (
        lambda: shared("pancreas"), "status ~ ca199 + ca125", None,
        [-1.37089013, 0.02465670701, 0.01485809705],
        [0.3763288916, 0.007816272739, 0.007482764799], 106.4488854,
    ),
    "edinburgh": (
        lambda: shared("edinburgh_mi"), EDINBURGH, None,
        [-4.276802312, 0.1817048079, 0.1761538085, 0.1347009046, 2.173325759, 5.409785686,
         4.006979006, 3.351549625, 1.183095656, 0.2737264942],
        [0.2889241052, 0.2642326813, 0.3025176021, 0.3805357405, 0.646516909, 0.4276031509,
         0.6621215907, 0.2753497039, 0.2605586652, 0.2479375419], 466.3018243,
    ),
}  # fmt: skip


@pytest.mark.parametrize("start", ["warm", "zero"])
@pytest.mark.parametrize("case", BRGLM2)
def test_two_masked_sites_match_brglm2(case, start):
    data, formula, weights, beta, se, deviance = BRGLM2[case]
    options = {"firth": True, "weights": weights, "start": start, "evaluate": False}
    result = fedlogit.fit(formula, dealt(data(), 2), **options)
    np.testing.assert_allclose(estimates(result), beta, rtol=1e-6)
    np.testing.assert_allclose(errors(result), se, rtol=1e-6)
    assert result.to_dict()["deviance"] == pytest.approx(deviance, rel=1e-6)
    assert result.to_dict()["firth"]


def test_the_same_data_have_no_estimate_without_it():
    with pytest.raises(SeparationError, match="--firth"):
        fedlogit.fit("y ~ age + exposed", dealt(exposed(), 2))


@pytest.mark.parametrize(("n", "p"), [(6, 1), (15, 3), (30, 12), (1000, 3)])
def test_separated_data_with_outliers_reach_a_root_of_the_modified_score(n, p):
    random = np.random.default_rng(n)
    names = [f"x{j}" for j in range(p)]
    study = Study(formula=f"y ~ {' + '.join(names)}", firth=True)
    for _ in range(15):
        x = random.normal(size=(n, p))
        x[:, 0] = np.exp(1.5 * x[:, 0])
        eta = x @ random.normal(size=p)
        y = eta > np.quantile(eta, random.uniform(0.2, 0.8))
        found = run_directly(study, {"y": y, **dict(zip(names, x.T, strict=True))})
        x = np.column_stack([np.ones(n), x])
        mu = expit(x @ estimates(found))
        covariance = np.linalg.inv(x.T * mu * (1 - mu) @ x)
        leverage = mu * (1 - mu) * (x @ covariance * x).sum(axis=1)
        score = x.T @ (y - mu + leverage * (0.5 - mu))
        assert np.sqrt(score @ covariance @ score) < 1e-6
        assert found.rounds <= 60


def test_ordinary_data_take_few_rounds_and_crashes_change_nothing():
    sites = dealt(cohort(900), 3)
    calm = World(sites).outcome(firth=True, evaluate=False)
    world = World(sites, faults=Faults(crash=0.02, delay=0.2, duplicate=0.1), seed=1)
    assert world.outcome(firth=True, evaluate=False).coefficients == calm.coefficients
    assert world.crashes > 0
    assert calm.rounds <= 8


@pytest.mark.parametrize("start", ["warm", "zero"])
def test_aliased_terms_are_named(start):
    frame = cohort(200).with_columns(x4=pl.col("x1") + pl.col("x2"))
    with pytest.raises(InputError, match="`x4` is a linear combination"):
        fedlogit.fit(f"{FORMULA} + x4", dealt(frame, 2), firth=True, start=start)
