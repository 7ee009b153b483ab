"""Multinomial and ordinal fits, against statsmodels on the pooled rows and values from R."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError, SeparationError
from support.data import shared
from support.graded import FRAME, GRADES, LEVELS, assert_agrees, fit

FAMILIES = ["multinomial", "ordinal"]
X, Y = FRAME.select("age", "b").to_numpy(), FRAME["code"].to_numpy()
WARDS = FRAME["ward"].to_numpy()


def derivative(function, at):
    """By complex steps, which are exact to rounding."""
    return np.stack([function(at + 1e-30j * e).imag / 1e-30 for e in np.eye(len(at))], axis=-1)


def chances(parameters, x=X):
    """Of the proportional odds model, straight from its definition."""
    below = 1 / (1 + np.exp((x @ parameters[:2])[:, None] - parameters[2:]))
    return np.diff(below, prepend=0, append=1)


def sandwich(bread, scores, options):
    if "cluster" in options:
        scores = np.array([scores[np.equal(WARDS, ward)].sum(axis=0) for ward in set(WARDS)])
        scores *= np.sqrt(len(scores) / (len(scores) - 1))
    return bread @ scores.T @ scores @ bread if options else bread


ERRORS = pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": "ward"}])


@ERRORS
def test_multinomial(options):
    oracle = sm.MNLogit(Y, sm.add_constant(X)).fit(disp=0, tol=1e-13)
    beta = oracle.params.ravel("F")
    covariance = sandwich(oracle.cov_params(), oracle.model.score_obs(beta), options)
    found = fit("grade ~ age + b", "multinomial", **options)
    assert_agrees(found.coefficients, beta, np.sqrt(covariance.diagonal()))
    assert [row.outcome for row in found.coefficients] == ["mild"] * 3 + ["severe"] * 3
    assert (found.deviance, found.aic) == pytest.approx((-2 * oracle.llf, oracle.aic))
    assert found.null_deviance == pytest.approx(-2 * oracle.llnull)
    predicted = found.predict(FRAME).select(f"probability_{level}" for level in LEVELS)
    assert predicted.to_numpy() == pytest.approx(oracle.predict())
    assert found.to_pandas().loc[("severe", "b"), "estimate"] == found.params["severe: b"]


@pytest.fixture(scope="module")
def ordered():
    model = OrderedModel(Y, X - [60, 0], distr="logit")
    oracle = model.fit(method="newton", disp=0, tol=1e-10)
    cuts = model.transform_threshold_params(oracle.params)[1:-1] + 60 * oracle.params[0]
    return oracle, np.append(oracle.params[:2], cuts)


@ERRORS
def test_ordinal(options, ordered):
    oracle, beta = ordered

    def scores(at):
        return derivative(lambda b: np.log(chances(b)[np.arange(len(Y)), Y]), at)

    hessian = approx_fprime(beta, lambda b: scores(b).sum(axis=0), 1e-6, centered=True)
    covariance = sandwich(np.linalg.inv(-hessian), scores(beta), options)
    found = fit("grade ~ age + b", "ordinal", **options)
    assert_agrees(found.coefficients + found.thresholds, beta, np.sqrt(covariance.diagonal()))
    assert [row.term for row in found.thresholds] == ["none|mild", "mild|severe"]
    assert found.deviance == pytest.approx(-2 * oracle.llf)
    assert (found.proportional_odds is None) == ("cluster" in options)

    predicted = found.predict(FRAME[:1])
    gradient = derivative(lambda b: chances(b, X[:1])[0, 1], beta)
    chance = oracle.predict()[0, 1]
    margin = 1.959964 * np.sqrt(gradient @ covariance @ gradient) / (chance * (1 - chance))
    wanted = expit(logit(chance) + margin * np.array([0, -1, 1]))
    assert predicted.select(pl.col("^.*_mild$")).row(0) == pytest.approx(wanted, rel=1e-5)


def test_the_score_test_of_proportional_odds(ordered):
    z, beta = sm.add_constant(X), ordered[1]

    def general(gamma):
        return np.diff(1 / (1 + np.exp(-z @ gamma.reshape(2, 3).T)), prepend=0, append=1)

    at = np.concatenate([[cut, *-beta[:2]] for cut in beta[2:]])
    slopes = derivative(lambda gamma: np.log(general(gamma)), at)
    score = slopes[np.arange(len(Y)), Y].sum(axis=0)
    information = np.einsum("nk,nki,nkj->ij", general(at), slopes, slopes)
    test = fit("grade ~ age + b", "ordinal").proportional_odds
    assert (test.statistic, test.df) == pytest.approx(
        (score @ np.linalg.solve(information, score), 2)
    )
    assert test.p_value > 0.05
    swapped = {"grade": {"levels": ["mild", "none", "severe"]}}
    assert fit("grade ~ age + b", "ordinal", variables=swapped).proportional_odds.p_value < 1e-3


def test_the_values_of_r():
    variables = {"ME": {"levels": ["Never", "Over a Year", "Within a Year"]}}
    frame = shared("mammography").with_columns(site=pl.int_range(pl.len()) % 3)
    found = fit("ME ~ PB + HIST + BSE", "ordinal", frame, variables=variables)
    wanted = [-0.266990, 0.965269, 1.115365, -0.614500, 0.292746]
    rows = found.coefficients + found.thresholds
    assert [row.estimate for row in rows] == pytest.approx(wanted, abs=5e-6)
    errors = [0.052393, 0.303115, 0.375661]
    assert list(found.std_errors.values()) == pytest.approx(errors, abs=5e-6)
    found = fit("ME ~ PB + HIST + BSE", "multinomial", frame)
    wanted = [-0.188139, 0.968539, 1.02838, -0.329218, 1.201057, 1.31751]
    slopes = [row.estimate for row in found.coefficients if row.term != "Intercept"]
    assert [*slopes, found.deviance] == pytest.approx([*wanted, 747.66841], abs=1e-5)


def test_an_ordinal_offset_is_a_coefficient_of_one():
    found = fit("grade ~ age + b + offset(b)", "ordinal")
    plain = fit("grade ~ age + b", "ordinal")
    assert found.params["b"] == pytest.approx(plain.params["b"] - 1)
    assert found.null_deviance == pytest.approx(fit("grade ~ offset(b)", "ordinal").deviance)


def test_levels_are_sorted_unless_they_are_declared():
    coded = fit("code ~ age", "ordinal", FRAME.with_columns(code=pl.col("code") * 4 + 2))
    assert [row.term for row in coded.thresholds] == ["2|6", "6|10"]
    assert not any("order" in warning for warning in coded.warnings)
    worded = fit("grade ~ age", "ordinal", variables=None)
    assert any("mild < none < severe" in warning for warning in worded.warnings)


@pytest.mark.parametrize("family", FAMILIES)
def test_two_levels_give_the_logistic_fit(family):
    found = fit("grade ~ age", family, include=["grade != 'none'"], variables=None)
    wanted = fit("I(code == 2) ~ age", "binomial", include=["code > 0"], evaluate=False)
    assert found.coefficients[-1].estimate == pytest.approx(wanted.params["age"])


@pytest.mark.parametrize("family", FAMILIES)
def test_errors_name_their_cause(family):
    with pytest.raises(InputError, match=r"needs a column of categories.*log\(t\)"):
        fit("log(t) ~ age", family)
    with pytest.raises(InputError, match="has an `event`"):
        fit("grade ~ age", family, variables={"grade": {"levels": LEVELS, "event": "mild"}})
    with pytest.raises(InputError, match=r"empty level.*`fatal`"):
        fit("grade ~ age", family, variables={"grade": {"levels": [*LEVELS, "fatal"]}})
    marked = FRAME.with_columns(marker=((pl.col("code") == 2) & (pl.col("b") == 1)).cast(int))
    with pytest.raises(SeparationError, match=r"by `(\w+: )?marker`.*Merge"):
        fit("grade ~ age + marker", family, marked)
    with pytest.raises(SeparationError, match=r"code"):
        fit("grade ~ age + code", family)


def test_pairs_that_make_no_sense_are_refused():
    with pytest.raises(InputError, match=r"multinomial does not go with offset\(\)"):
        fit("grade ~ age + offset(t)", "multinomial")
    with pytest.raises(InputError, match="ordinal does not go with a formula with no intercept"):
        fit("grade ~ 0 + age", "ordinal")


@pytest.mark.parametrize("family", FAMILIES)
def test_min_cell_holds_for_each_level_of_the_outcome(family):
    def with_severe(count):
        return FRAME.filter((pl.col("code") < 2) | ((pl.col("code") == 2).cum_sum() <= count))

    policy = {"min_cell": 3}
    with pytest.raises(FedlogitError, match=r"min_cell.*in the level `severe` of `grade`"):
        fit("grade ~ age", family, with_severe(2), policy=policy)
    assert fit("grade ~ age", family, with_severe(3), policy=policy).converged
    with pytest.raises(FedlogitError, match=r"`severe` of `grade` in one of the folds"):
        fedlogit.select(
            "grade ~ age", with_severe(4),
            site_column="site", family=family, variables=GRADES, policy=policy,
        )  # fmt: skip
