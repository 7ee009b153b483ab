"""Site effects against glm with a site factor, and against lme4's glmer."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import FitError, InputError, SeparationError
from fedlogit.worker.disclosure.policy import Policy
from support.centres import OUTCOMES, centres, fit, gap, glm
from support.cohorts import by, errors, estimates
from support.data import shared
from support.simulation import Faults, World

TINY = centres([3, 150, 200, 90, 60])
MANY = centres([3, *[8, 15, 40] * 19, 200, 5], 1.0)
HEART = "disease ~ age + sex + C(cp)"


def informative(frame, family):
    """Without the sites whose intercept is infinite, which statsmodels would only approach."""
    y = pl.col(OUTCOMES[family])
    keep = {"binomial": y.n_unique() > 1, "poisson": y.max() > 0, "gaussian": y.len() > 0}
    return frame.filter(keep[family].over("site"))


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("frame", [TINY, MANY], ids=["a site of three", "60 sites"])
def test_fixed_effects_equal_a_site_factor(family, frame):
    formula, sites = f"{OUTCOMES[family]} ~ x + b", frame["site"].n_unique()
    found = fit(formula, frame, family=family, site_effects="fixed")
    oracle = glm(f"{formula} + C(site)", informative(frame, family), family)
    assert gap(found.coefficients[1:], oracle) < 1e-7
    assert found.deviance == pytest.approx(oracle.deviance, rel=1e-10)
    assert found.df_residual == frame.height - 2 - sites
    assert found.rounds <= fit(formula, frame, family=family).rounds + 1
    offset = frame.select("x", "b").to_numpy() @ estimates(found)[1:]
    pooled = glm(f"{OUTCOMES[family]} ~ 1", frame, family, offset)
    assert estimates(found)[0] == pytest.approx(pooled.params[0], abs=1e-8)


def test_the_pooled_intercept_has_the_error_that_it_claims():
    frame, random = centres([60] * 5), np.random.default_rng(0)
    frame = frame.with_columns(x=pl.col("x") + 2)
    risk = 1 / (1 + np.exp(2 - 0.5 * frame["x"].to_numpy() - 0.6 * frame["site"].to_numpy()))
    draws = (frame.with_columns(y=(random.random(300) < risk) * 1) for _ in range(100))
    rows = [fit("y ~ x", each, site_effects="fixed").coefficients[0] for each in draws]
    claimed = np.mean([row.std_error for row in rows])
    assert np.std([row.estimate for row in rows]) == pytest.approx(claimed, rel=0.2)


def test_what_fixed_effects_cannot_fit():
    frame = TINY.with_columns(beds=pl.col("site") ** 2 * 1.1, whole=pl.col("site") % 2)
    with pytest.raises(InputError, match="`beds` does not vary within any site"):
        fit("y ~ x + beds", frame, site_effects="fixed")
    with pytest.raises(InputError, match="`beds` does not vary within any site"):
        fit("z ~ x + beds", frame, site_effects="fixed", family="gaussian")
    with pytest.raises(InputError, match="the outcome does not vary within any site"):
        fit("whole ~ x", frame, site_effects="fixed")
    with pytest.raises(FitError, match="no finite estimate"):
        fit("whole ~ x", frame, site_effects="random")
    with pytest.raises(InputError, match="site_effects needs a formula with an intercept"):
        fit("y ~ 0 + x", frame, site_effects="fixed")
    within = frame.with_columns(y=(pl.col("x") > pl.col("x").mean().over("site")) * 1)
    with pytest.raises(SeparationError, match="by `x`"):
        fit("y ~ x + b", within, site_effects="fixed")
    assert fit("y ~ x + beds", frame, site_effects="random").rounds <= 10


# glmer(y ~ x + b + (1 | site), family = binomial, nAGQ = 25) of lme4, and for the counts
# glmer(k ~ x + b + offset(log(t)) + (1 | site), family = poisson, nAGQ = 25): the estimates,
# their errors, the SD and -2 logLik.
GLMER = {
    "many": (
        (-0.367133, 0.539299, -0.748447),
        (0.167439, 0.065355, 0.135434),
        1.041762,
        1560.77928,
    ),
    "tiny": ((-0.741221, 0.517326, -0.780984), (0.286205, 0.120311, 0.241676), 0.490466, 493.88035),
    "alike": ((-0.478891, 0.451378, -0.602825), (0.112958, 0.090262, 0.185874), 0, 723.74824),
    "counts": (
        (-0.917522, 0.489888, -0.565232),
        (0.351446, 0.044893, 0.093467),
        0.84532,
        373.96878,
    ),
}
FRAMES = {
    "many": MANY,
    "tiny": TINY,
    "alike": centres([100] * 6, 0.0, 2),
    "counts": centres([3, 50, 80, 20, 60, 100, 30]),
}


@pytest.mark.parametrize("name", GLMER)
def test_random_effects_equal_glmer(name):
    beta, se, sd, deviance = GLMER[name]
    if name == "counts":
        found = fit("k ~ x + b + offset(log(t)) + (1 | site)", FRAMES[name], family="poisson")
    else:
        found = fit("y ~ x + b", FRAMES[name], site_effects="random")
    assert np.abs((estimates(found) - beta) / se).max() < 1e-3
    assert errors(found) == pytest.approx(se, rel=1e-3)
    assert found.site_effects.sd == pytest.approx(sd, abs=1e-4)
    assert found.deviance == pytest.approx(deviance, abs=1e-3)
    assert found.rounds <= 10 and not any("variance" in each for each in found.warnings)


def test_weights_and_crude_fits_with_random_effects():
    whole = TINY[np.repeat(np.arange(TINY.height), TINY["w"])]
    found = fit("y ~ x + b", TINY, site_effects="random", weights="w", crude=True)
    for rows, formula in (found.coefficients[1:], "y ~ x + b"), (found.crude[1:], "y ~ b"):
        wanted = fit(formula, whole, site_effects="random").coefficients[1:]
        for ours, theirs in zip(rows, wanted, strict=True):
            assert (ours.estimate, ours.std_error) == pytest.approx(
                (theirs.estimate, theirs.std_error), rel=1e-5
            )


def test_the_heart_data_as_in_r():
    sites = by(shared("heart_disease"), "site")
    fixed = fedlogit.fit(HEART, sites, site_effects="fixed")
    assert gap(fixed.coefficients[1:], glm(f"{HEART} + site", shared("heart_disease"))) < 1e-7
    assert "828.35 on 911 degrees" in str(fixed) and "on 919 degrees" in str(fixed)
    assert "whose site is not known" in " ".join(str(fixed).split()) and fixed.auc
    random = fedlogit.fit(f"{HEART} + (1 | site)", sites)
    wanted = [-3.68046, 0.049471, 1.32063, -1.1453, -0.2846, 1.5834]
    se = [0.85608, 0.010579, 0.22908, 0.4095, 0.3693, 0.3537]
    assert np.abs((estimates(random) - wanted) / se).max() < 1e-3
    assert errors(random) == pytest.approx(se, rel=1e-3)
    assert random.site_effects.sd == pytest.approx(0.90261, abs=1e-4)
    assert random.deviance == pytest.approx(2 * 422.539657, abs=1e-5)
    assert random.rounds <= 10 and any("fewer than 5 sites" in w for w in random.warnings)
    assert random.predict(shared("heart_disease")).height == 920


@pytest.mark.parametrize("kind", ["fixed", "random"])
def test_in_a_federation_that_crashes_and_has_an_empty_site(kind):
    sites = by(TINY, "site") | {"empty": TINY[:5].with_columns(x=None)}
    world = World(sites, policy=Policy(min_rows=0), faults=Faults(crash=0.01), seed=1)
    found = world.outcome("y ~ x + b", site_effects=kind, evaluate=False)
    wanted = fit("y ~ x + b", TINY, site_effects=kind)
    assert world.crashes and (found.site_effects.sites, found.sites_with_rows) == (5, 5)
    assert estimates(found) == pytest.approx(estimates(wanted), abs=1e-8)
    assert found.aic == pytest.approx(wanted.aic)


def test_the_formula_and_the_option_must_agree():
    with pytest.raises(InputError, match=r"\(1 \| site\)"):
        fit("y ~ x + (1 | site)", TINY, site_effects="fixed")


def test_few_rounds_with_a_skewed_marker_and_a_site_of_cases_alone():
    frame = shared("pancreas").with_columns(site=(pl.int_range(141) > 70) * 1)
    fixed = fit("status ~ ca199 + ca125", frame, site_effects="fixed")
    assert gap(fixed.coefficients[1:], glm("status ~ ca199 + ca125", frame[:71])) < 1e-7
    assert fixed.rounds <= 10
    assert fit("status ~ ca199 + ca125", frame, site_effects="random").rounds <= 10
