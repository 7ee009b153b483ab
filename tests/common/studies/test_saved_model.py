"""Typed coefficients end up on the right columns."""

import re

import numpy as np
import pytest

from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.formula import parse
from fedlogit.common.intake.loading import load_model
from fedlogit.common.studies.saved_model import model_covariance, model_design

STAGE = {"stage": Variable(levels=["I", "II", "III"])}
BY_STAGE = {"Intercept": 1, "stage[T.II]": 10, "stage[T.III]": 20}


def typed(formula, estimates, **rest):
    pairs = estimates.items() if isinstance(estimates, dict) else estimates
    rows = [{"term": term, "estimate": value} for term, value in pairs]
    return load_model({"formula": formula, "coefficients": rows, **rest})


def by_index(model, variables, count=3):
    design, beta = model_design(model, variables)
    return list(beta @ design.matrix({"stage": np.arange(float(count))}, count))


def test_any_order_and_spelling():
    model = typed(
        "y ~ C(sex)*I(age^2) + `a b`",
        {"I(age**2) : sex[T.Male]": 5, "`a b`": 4, "I(age^2)": 3, "(Intercept)": 1, "sex[male]": 2},
        covariance=np.diag([5, 4, 3, 1, 2]).tolist(),
    )
    variables = {"sex": Variable(levels=["female", "male"])}
    design, beta = model_design(model, variables)
    assert design.names == Design(parse(model.formula), variables).names
    assert list(beta) == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(model_covariance(model, variables), np.diag(beta))


@pytest.mark.parametrize("right", ["`a:b`*g", "g:h", "g:h - 1", "g + g:h:x", "`x[1]`:g + h"])
def test_a_designs_own_names_are_read_back(right):
    variables = {
        "g": Variable(levels=["(0,1]", "[1:2)", "T.x"]),
        "h": Variable(levels=["T.1", "T.2"]),
    }
    names = Design(parse(f"y ~ {right}"), variables).names
    model = typed(
        f"y ~ {right}", list(zip(names, range(99), strict=False))[::-1], variables=variables
    )
    design, beta = model_design(model)
    assert (design.names, list(beta)) == (names, list(range(len(names))))


def test_another_reference_keeps_the_studys_indices():
    model = typed("y ~ stage", {"Intercept": 1, "stage[T.III]": 20, "stage[T.I]": -10})
    assert by_index(model, STAGE) == [-9, 1, 21]
    assert model_design(model, STAGE)[0].predictor_needs[0].variable == STAGE["stage"]


def test_a_saved_model_follows_the_studys_order_of_levels():
    model = typed("y ~ stage", BY_STAGE, variables=STAGE)
    assert by_index(model, None) == [1, 11, 21]
    assert by_index(model, {"stage": Variable(levels=["iii", "i", "ii"])}) == [21, 1, 11]
    assert by_index(model, {"stage": Variable(levels=["III", "II"])}, 2) == [21, 11]
    with pytest.raises(InputError, match="does not have the level `IV` of `stage`"):
        model_design(model, {"stage": Variable(levels=["I", "II", "III", "IV"])})


def test_levels_come_from_the_names_only_when_all_are_named():
    assert by_index(typed("y ~ stage - 1", {"stage[b]": 1, "stage[a]": 2}), None, 2) == [1, 2]
    with pytest.raises(InputError, match=re.escape('["REFERENCE", "II", "III"]')):
        model_design(typed("y ~ stage", BY_STAGE))


@pytest.mark.parametrize(
    ("estimates", "cause"),
    [
        (BY_STAGE | {"age": 1}, "no term `age`"),
        (BY_STAGE | {"stage[T.IV]": 1}, "no term `stage[T.IV]`"),
        (BY_STAGE | {"stage[T.I]": 0}, "no term `stage[T.I]`"),
        (BY_STAGE | {"stage[T.II]:stage[T.II]": 0}, "no term `stage[T.II]:"),
        ({"Intercept": 1, "stage": 1}, "no term `stage`"),
        ({"Intercept": 1, "stageII": 1}, "no term `stageII`"),
        (BY_STAGE | {"(Intercept)": 1}, "gives `Intercept` twice"),
        ({"Intercept": 1, "stage[T.III]": 1}, "no coefficient for `stage[T.II]`"),
        ({"stage[T.II]": 1, "stage[T.III]": 1}, "no coefficient for `Intercept`"),
        (BY_STAGE | {"stage[T.II]": float("nan")}, "`stage[T.II]` is not a finite number"),
    ],
)
def test_wrong_terms_are_named(estimates, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        model_design(typed("y ~ stage", estimates), STAGE)


def test_the_event_cannot_be_reversed():
    model = typed("y ~ 1", {"Intercept": 1}, variables={"y": {"levels": ["alive", "dead"]}})
    with pytest.raises(InputError, match="different events"):
        model_design(model, {"y": Variable(event="Alive")})
    other_words = Variable(levels=["no", "yes"])
    assert model_design(model, {"y": other_words})[0].outcome_needs[0].variable == other_words


@pytest.mark.parametrize(
    "covariance", [[[1, 0]], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[-1, 0], [0, 1]]]
)
def test_a_covariance_must_be_one(covariance):
    with pytest.raises(InputError, match="`covariance`"):
        model_covariance(typed("y ~ x", {"Intercept": 1, "x": 1}, covariance=covariance))
