"""Against R's MASS::glm.nb and sandwich, whose values are stored here, and statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from fedlogit.common.errors import DataError, FitError, InputError, SeparationError
from support.graded import FRAME, assert_agrees, fit

FAMILY, RATES = "negative-binomial", "visits ~ age + b + offset(log(t))"
ESTIMATES = [-2.9765647587384, 0.0559045878682, 0.3152751186712]


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({}, [0.33262408310826, 0.00513179092407, 0.09992558297160]),
        ({"robust": True}, [0.34433596353624, 0.00534602700254, 0.09871135002466]),
        ({"cluster": "ward"}, [0.33658376116779, 0.00544415007887, 0.08820028322073]),
    ],
)
def test_the_coefficients_of_r(options, errors):
    assert_agrees(fit(RATES, FAMILY, **options).coefficients, ESTIMATES, errors)


def test_theta_and_the_rest_of_r():
    found = fit(RATES, FAMILY)
    ours = found.theta, found.deviance, found.aic
    wanted = 1.788792214383, 457.920193834075, 1654.064197782932
    assert ours == pytest.approx(wanted, rel=1e-7)
    # R takes this one from before its last step in theta, so it has only five digits.
    assert found.theta_std_error == pytest.approx(0.240494, rel=1e-4)
    assert (found.df_residual, len(found.covariance)) == (417, 3)
    assert found.to_dict()["theta"] == found.theta
    assert "1.7888 (SE 0.2405)" in found.summary()
    wanted = 6.18484868061, 4.94423526428, 7.73675829674
    assert found.predict(FRAME[:1]).row(0) == pytest.approx(wanted)


@pytest.mark.parametrize(("theta", "mean"), [(0.15, 3), (40, 30), (3, 1e5)])
def test_counts_of_any_size_and_spread(theta, mean):
    random, x = np.random.default_rng(1), FRAME["noise"].to_numpy()
    y = random.poisson(mean * np.exp(0.7 * x) * random.gamma(theta, 1 / theta, len(x)))
    found = fit("visits ~ noise", FAMILY, FRAME.with_columns(visits=y))
    oracle = sm.NegativeBinomial(y, sm.add_constant(x)).fit(
        [np.log(mean), 0.7, 1 / found.theta * 1.05], "newton", disp=0, tol=1e-11
    )
    ours = [*found.params.values(), 1 / found.theta]
    assert np.abs((ours - oracle.params) / oracle.bse).max() < 1e-6
    error = found.theta**2 / np.sqrt(-oracle.model.hessian(oracle.params)[-1, -1])
    assert found.theta_std_error == pytest.approx(error, rel=1e-6)


def test_errors_name_their_cause():
    with pytest.raises(DataError, match="`visits` is negative"):
        fit(RATES, FAMILY, FRAME.with_columns(visits=-1))
    with pytest.raises(DataError, match="`t` is not a whole number"):
        fit("t ~ age", FAMILY)
    with pytest.raises(InputError, match="`grade` is used as a number"):
        fit("grade ~ age", FAMILY)
    with pytest.raises(FitError, match=r"theta has no finite estimate.*poisson"):
        fit("w ~ age", FAMILY)
    with pytest.raises(SeparationError, match="`b`"):
        fit(RATES, FAMILY, FRAME.with_columns(visits=pl.col("visits") * pl.col("b")))
