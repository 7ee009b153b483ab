"""A saved or typed model on other sites' rows."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import fedlogit
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.recoding import recoded
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import FORMULA, cohort, dealt, pooled
from support.performance import assert_as_pooled, predictions, typed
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


def test_a_linear_model_is_refused():
    model = typed("x2 ~ x1", Intercept=0, x1=1) | {"family": "gaussian"}
    with pytest.raises(InputError, match="needs a logistic model"):
        fedlogit.validate(model, dealt(cohort(50), 2))


def test_a_model_is_not_recoded_into_other_terms():
    model, study = (study_design(Study(formula=f)) for f in ("y ~ x1 + x2", "y ~ x1 + x3"))
    with pytest.raises(InputError, match="the same terms"):
        recoded(np.ones(3), model, study)
