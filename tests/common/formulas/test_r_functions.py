"""What R's users type, against R 4's glm() with rms attached, on the rows of `patients`."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit import InputError
from fedlogit.common.intake.loading import load_model
from fedlogit.common.studies.features import needed
from fedlogit.common.studies.study import Study
from fedlogit.results.prediction import predict
from support.patients import patients, split

# coef(glm(formula, binomial, control = list(epsilon = 1e-14))); the last has as.numeric(cp == 4).
# fmt: off
FROM_R = {
    "y ~ factor(cp) + relevel(ward, ref = 'b')": [
        0.04086934136, 0.27717949824, 0.22626642299, -0.022681901884, -0.10582440335, 0.057980336343
    ],
    "y ~ relevel(factor(cp), ref = 3) + factor(ward, levels = c('c', 'a', 'b'))": [
        0.32511610069, -0.22626642299, 0.050913075252, -0.24894832487, -0.1638047397,
        -0.057980336343
    ],
    "y ~ ifelse(age > 60, log(age - 60), 0) + pmin(sbp, 140) + pmax(age, 50, sbp / 3)": [
        0.15272340408, 0.94060831682, -0.0058204054373, -0.00068782173285
    ],
    "y ~ I(age > 50 & sex == 'female' | !sbp < 150) + I(ward %in% c('a', 'c')) + I(cp %in% 2:3)": [
        -0.24877676688, 0.40753719202, -0.012327546931, 0.29175262557
    ],
    "y ~ cut(age, c(-Inf, 45, 60, Inf)) * sex": [
        -2.2110178995, 3.1918471525, 3.0452436783, 0.013793322132, 0.25814039335, 0.0076470091055
    ],
    "y ~ cut(age, seq(30,90,30), right=FALSE) + cut(sbp, c(90,120,186), include.lowest=TRUE)": [
        -0.14503908466, 0.97893436086, -0.22156637092
    ],
    "y ~ ifelse(age < 45, 'young', ifelse(age < 65, 'middle', 'old')) + factor(age > 60):sbp": [
        0.025080122025, 4.4644136671, -2.9017276825, 0.0052256961651, -0.019701670326
    ],
    "y ~ rcs(age, c(45, 55, 65)) * sex": [
        -3.6970875513, 0.065093473545, 0.020481406084, 0.28933283419, -0.0045708800651,
        0.0017438551164
    ],
    "I(status == 'dead') ~ rcs(log(sbp), c(4.6, 4.8, 5, 5.1)) + factor(cp) + age:I(cp == 4)": [
        22.894463887, -4.85390599, 6.898335528, -15.535079695, 0.2326348499, 0.23502267668,
        -4.804434263, 0.086111920429
    ],
}
# fmt: on
FRAME = patients()
SITES = split(FRAME)


@pytest.mark.parametrize("formula", FROM_R)
@pytest.mark.long
def test_a_fit_equals_r_and_its_saved_model_works(formula, tmp_path):
    result = fedlogit.fit(formula, SITES)
    assert list(result.params.values()) == pytest.approx(FROM_R[formula], rel=1e-7, abs=1e-8)
    result.save(tmp_path / "model.json")
    result.report(tmp_path / "report.html")
    risk = fedlogit.Result.load(tmp_path / "model.json").predict(FRAME)["probability"].to_numpy()
    deviance = -2 * np.log(np.where(FRAME["y"] == 1, risk, 1 - risk)).sum()
    assert deviance == pytest.approx(result.deviance, rel=1e-10)
    checked = fedlogit.validate(tmp_path / "model.json", SITES)
    assert checked.evaluation.calibration_slope == pytest.approx(1, abs=1e-6)


def test_names_and_references():
    result = fedlogit.fit(
        "factor(status) ~ relevel(ward, 'b') + cut(age, c(0, 50, Inf)) + rcs(sbp, c(100,140,170))",
        SITES,
        evaluate=False,
    )
    assert list(result.params)[1:] == [
        "relevel(ward, ref = 'b')[T.a]",
        "relevel(ward, ref = 'b')[T.c]",
        "cut(age, c(0, 50, Inf))[T.(50,Inf]]",
        "rcs(sbp, c(100, 140, 170))sbp",
        "rcs(sbp, c(100, 140, 170))sbp'",
    ]
    assert "ward = b" in result.summary()


def typed(formula, **estimates):
    rows = [{"term": term, "estimate": value} for term, value in estimates.items()]
    return {"formula": formula, "coefficients": rows}


def test_a_typed_spline_may_have_the_names_of_rms():
    model = typed("y ~ rcs(age, c(40, 50, 60))", Intercept=-1, age=0.01, **{"age'": 0.4})
    found = predict(load_model(model), pl.DataFrame({"age": [30, 50, 70]}))["probability"]
    curve = np.array([0, 10**3, 30**3 - 2 * 20**3 + 10**3]) / 20**2
    eta = -1 + 0.01 * np.array([30, 50, 70]) + 0.4 * curve
    assert found.to_numpy() == pytest.approx(1 / (1 + np.exp(-eta)))
    with pytest.raises(InputError, match="where the knots"):
        predict(load_model(typed("y ~ rcs(age, 3)", Intercept=0, age=1)), FRAME)


def test_selection_and_extension_take_the_new_terms():
    bands = "cut(age, c(0, 45, 60, 99))"
    formula = f"y ~ rcs(sbp, c(100, 140, 170)) + {bands} + I(sex == 'male')"
    chosen = fedlogit.select(formula, SITES, force="I(sex=='male')", evaluate=False)
    assert {bands, "I(sex == 'male')"} <= set(chosen.selected)
    external = fedlogit.fit(formula, SITES, evaluate=False)
    wider = f"{formula} + I(ward == 'a')"
    direct = fedlogit.fit(wider, SITES, evaluate=False)
    for options in {"estimator": "cspml"}, {"replicates": 20, "imputations": 10}:
        found = fedlogit.extend(wider, SITES, external=external, evaluate=False, **options)
        for term, estimate in direct.params.items():
            assert found.params[term] == pytest.approx(estimate, abs=direct.std_errors[term] / 2)
    with pytest.raises(InputError, match="several columns of a marker"):
        fedlogit.extend(f"{formula} + rcs(cp, 1:3)", SITES, external=external, replicates=2)


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("I(sex == 'femal')", "did you mean `female`"),
        ("factor(ward) + I(ward > 1)", "`ward` is categorical"),
        ("factor(cp) + log(cp)", "`cp` is categorical"),
        ("relevel(factor(cp), ref = 5)", "only 4"),
        ("factor(ward, levels = c('a', 'b'))", "lacks `c`"),
        ("cut(age, c(30, 50, 90))", "`age` is 30; the breaks must cover"),
        ("ifelse(log(age - 30) > 1, 1, 0)", "undefined"),
    ],
)
def test_what_the_data_do_not_fit_is_named(right, cause):
    with pytest.raises(InputError, match=cause):
        fedlogit.fit(f"y ~ {right}", SITES)


def test_only_new_notation_needs_new_workers():
    levels = {"cp": {"levels": [1, 2, 3, 4]}}
    assert not needed(Study(formula="I(n > 0) ~ C(cp) * log(a) + I(a == 4)", variables=levels))
    for right in "factor(cp)", "I(cp == 4)", "I(!a)", "pmin(a, 1)", "I(a & b)", "I(a == TRUE)":
        assert needed(Study(formula=f"y ~ {right}", variables=levels)) == {"R's formula functions"}
