"""A saved or typed model on other sites' rows."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pytest import approx

import fedlogit
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.recoding import recoded
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import FORMULA, cohort, dealt, pooled
from support.performance import assert_as_pooled, predictions, typed, visits
from support.simulation import World


def staged(n, seed, stages="abc"):
    random = np.random.default_rng(seed)
    return cohort(n, seed).with_columns(
        stage=random.choice(list(stages), n), arm=random.choice(["new", "old"], n)
    )


def test_a_saved_model_is_judged_on_new_rows(tmp_path):
    model, frame = fedlogit.fit(FORMULA, dealt(cohort(150), 2)), cohort(900, seed=1)
    model.save(tmp_path / "model.json")
    found = fedlogit.validate(tmp_path / "model.json", dealt(frame, 3))
    assert_as_pooled(found, *predictions(model, frame), fitted=False)
    assert (found.method, found.n, found.rounds) == ("validation", 900, 0)
    assert found.hosmer_lemeshow.df == 10
    assert found.coefficients == model.coefficients
    assert found.exchanges <= 5


@pytest.mark.parametrize(("shift", "factor"), [(0, 1), (-6, 1), (3, 8), (0, -1), (0, 0.05)])
def test_calibration_is_found_however_wrong_a_typed_model_is(shift, factor):
    frame = cohort(800)
    model = typed("y ~ x1", Intercept=shift - 4 * factor, x1=0.08 * factor)
    found = fedlogit.validate(model, dealt(frame, 2))
    assert_as_pooled(found, *predictions(found, frame), fitted=False)
    assert found.covariance is None and found.coefficients[1].std_error is None
    assert found.coefficients[1].odds_ratio == approx(np.exp(0.08 * factor))


@pytest.mark.parametrize("formula", ["y ~ stage * arm + x1:stage", "y ~ 0 + stage + arm + x1"])
@pytest.mark.parametrize("levels", ["cab", "cb"])
def test_the_study_may_order_the_levels_differently_or_lack_one(formula, levels):
    model = fedlogit.fit(formula, dealt(staged(600, 1), 2), evaluate=False)
    frame = staged(900, 2)
    y, eta = predictions(model, frame)
    kept = frame["stage"].is_in(list(levels)).to_numpy()
    variables = {"stage": {"levels": list(levels)}, "arm": {"levels": ["old", "new"]}}
    found = fedlogit.validate(model, dealt(frame.filter(kept), 2), variables=variables)
    assert_as_pooled(found, y[kept], eta[kept], fitted=False)
    assert found.predict(frame).to_numpy() == approx(model.predict(frame).to_numpy(), rel=1e-12)


def test_a_typed_model_may_have_another_reference_level():
    frame = staged(600, 3)
    terms = {"Intercept": -4, "x1": 0.08, "stage[T.a]": 0.5, "stage[T.c]": -0.25}
    variables = {"stage": {"levels": ["a", "b", "c"]}}
    model = typed("y ~ x1 + stage", **terms)
    found = fedlogit.validate(model, dealt(frame, 2), variables=variables)
    effect = frame["stage"].replace_strict({"a": 0.5, "b": 0.0, "c": -0.25})
    eta = (-4 + 0.08 * frame["x1"] + effect).to_numpy()
    assert_as_pooled(found, frame["y"].to_numpy(), eta, fitted=False)


@pytest.mark.parametrize("slope", [0.1, 1, 500])
def test_predictions_that_separate_the_outcome_have_no_slope(slope):
    x = np.linspace(-2, 2, 60)
    frame = pl.DataFrame({"y": (x > 0).astype(int), "x": x})
    found = fedlogit.validate(typed("y ~ x", Intercept=0, x=slope), dealt(frame, 2))
    assert found.auc == 1 and found.evaluation.calibration_slope is None
    assert any("no calibration slope" in warning for warning in found.warnings)


@pytest.mark.parametrize(("intercept", "slope"), [(2000, 10), (85, 0.001)])
def test_certain_and_wrong_predictions_still_give_a_result(intercept, slope):
    model = typed("y ~ x1", Intercept=intercept, x1=slope)
    found = fedlogit.validate(model, dealt(cohort(200), 2))
    assert np.isfinite(found.hosmer_lemeshow.statistic) and found.hosmer_lemeshow.p_value == 0
    assert found.evaluation.calibration_slope * slope == approx(
        pooled("y ~ x1", cohort(200)).params[1]
    )


def test_an_explorer_model_is_judged_as_fitted_on_its_own_rows():
    frame = cohort(500)
    found = fedlogit.fit(FORMULA, dealt(frame, 3), method="explorer")
    assert found.method == "explorer" and found.hosmer_lemeshow.df == 8
    assert_as_pooled(found, *predictions(found, frame))


def test_a_federation_validates_only_where_the_sites_allow_it():
    model, sites = Model(**typed("y ~ x1", Intercept=-4, x1=0.08)), dealt(cohort(200), 2)
    assert World(sites).outcome("y ~ x1", validation=model).auc > 0.6
    world = World(sites, policy=Policy(allowed_methods=("glore",)))
    with pytest.raises(fedlogit.FedlogitError, match="validate is not allowed"):
        world.outcome("y ~ x1", validation=model)


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ({"Intercept": -4.2, "x1": 0.08}, []),
        ({"Intercept": -3, "x1": 0.08}, ["risks are too high overall"]),
        ({"Intercept": -12.3, "x1": 0.24}, ["risks are too extreme"]),
        ({"Intercept": -1.9, "x1": 0.02}, ["too low overall, with"]),
        ({"Intercept": 3.8, "x1": -0.08}, ["worse than chance", "too extreme"]),
        ({"Intercept": -0.2, "noise": 0.001}, ["no better than chance"]),
    ],
)
def test_a_model_that_fails_is_said_to(terms, said):
    frame = cohort(1000).with_columns(noise=pl.col("x1").shuffle(0) - 50)
    found = fedlogit.validate(typed(f"y ~ {list(terms)[1]}", **terms), dealt(frame, 2))
    assert len(found.warnings) == len(said)
    assert all(words in warning for words, warning in zip(said, found.warnings, strict=True))


@pytest.mark.parametrize("formula", ["y ~ x1 + stage", "y ~ x1 + stage + offset(x3)"])
def test_the_recalibrated_model_is_calibrated(formula, tmp_path):
    terms = {"Intercept": -9, "x1": 0.2, "stage[T.b]": 0.5, "stage[T.c]": -0.25}
    model = typed(formula, **terms) | {"variables": {"stage": {"levels": ["a", "b", "c"]}}}
    sites = dealt(staged(600, 3), 2)
    first = fedlogit.validate(model, sites)
    first.save_recalibrated(tmp_path / "better.json")
    second = fedlogit.validate(tmp_path / "better.json", sites).evaluation
    slope = first.evaluation.calibration_slope if "offset" in formula else 1
    assert [second.calibration_intercept, second.calibration_slope] == approx([0, slope], abs=1e-5)
    assert "--save-recalibrated" in first.warnings[0]


def test_the_development_studys_tests_are_not_printed():
    model = fedlogit.fit(FORMULA, dealt(cohort(150), 2), evaluate=False)
    printed = fedlogit.validate(model, dealt(cohort(400, seed=1), 2)).summary()
    assert "Pr(>|z|)" in model.summary()
    assert "Pr(" not in printed and "Std. Error" not in printed and "Odds ratio" in printed
    assert "Decision curve" in printed and "Observed / expected" in printed


def test_a_weighted_model_without_weights_is_remarked_on():
    sites = dealt(cohort(200).with_columns(w=2), 2)
    model = fedlogit.fit(FORMULA, sites, weights="w", evaluate=False)
    assert "fitted with the weights `w`" in fedlogit.validate(model, sites).warnings[0]
    assert not fedlogit.validate(model, sites, weights="w").warnings


def test_a_linear_model_is_validated_as_by_least_squares():
    frame = cohort(300).with_columns(cost=(pl.col("x1") / 20 + pl.col("x2").log()).exp())
    found = fedlogit.validate(typed("log(cost) ~ x1", Intercept=0.5, x1=0.09), dealt(frame, 2))
    y, eta = np.log(frame["cost"].to_numpy()), 0.5 + 0.09 * frame["x1"].to_numpy()
    line, shift = sm.OLS(y, sm.add_constant(eta)).fit(), sm.OLS(y - eta, np.ones(300)).fit()
    assert_line(found, line, shift)
    error, detail = np.mean((y - eta) ** 2), found.evaluation
    expected = [np.sqrt(error), 1 - error / y.var(), y.sum() / eta.sum(), None]
    assert [detail.rmse, detail.r_squared, detail.observed_over_expected, found.auc] == approx(
        expected
    )
    assert "predictions are too high overall" in found.warnings[0]
    assert "R-squared" in found.summary() and "R-squared" in found._repr_html_()


@pytest.mark.parametrize(("intercept", "slope"), [(-3.5, 0.06), (5, -0.2)])
def test_a_poisson_model_is_validated_with_its_exposure_as_an_offset(intercept, slope):
    frame = visits(400)
    model = typed("visits ~ x1 + offset(log(years))", Intercept=intercept, x1=slope)
    found = fedlogit.validate(model | {"family": "poisson"}, dealt(frame, 2))
    y, exposure = frame["visits"].to_numpy(), np.log(frame["years"].to_numpy())
    eta, poisson = intercept + slope * frame["x1"].to_numpy(), sm.families.Poisson()
    line = sm.GLM(y, sm.add_constant(eta), poisson, offset=exposure).fit(tol=1e-12)
    shift = sm.GLM(y, np.ones(400), poisson, offset=exposure + eta).fit(tol=1e-12)
    assert_line(found, line, shift, abs=1e-4)
    expected, detail = np.exp(exposure + eta), found.evaluation
    assert detail.observed_over_expected == approx(y.sum() / expected.sum())
    assert detail.r_squared == approx(1 - poisson.deviance(y, expected) / line.null_deviance)
    assert "counts are too low overall" in found.warnings[-1]
    assert "Deviance explained" in found.summary() and "Rate ratio" in found.summary()


def assert_line(found, line, shift, **tolerance):
    detail = found.evaluation.model_dump()
    for name, fit in ("slope", line), ("intercept", shift):
        keys = [f"calibration_{name}{end}" for end in ("", "_conf_low", "_conf_high")]
        expected = [fit.params[-1], *fit.conf_int()[-1]]
        assert [detail[key] for key in keys] == approx(expected, **tolerance)
    given = np.array(list(found.params.values()))
    better = [row.estimate for row in found.recalibrated.coefficients]
    assert better == approx(line.params[1] * given + [line.params[0], 0], **tolerance)


def test_a_model_is_not_recoded_into_other_terms():
    model, study = (study_design(Study(formula=f)) for f in ("y ~ x1 + x2", "y ~ x1 + x3"))
    with pytest.raises(InputError, match="the same terms"):
        recoded(np.ones(3), model, study)
