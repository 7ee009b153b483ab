"""Contrasts, curves and joint tests of the report, against statsmodels on the pooled rows."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import fedlogit
from fedlogit.report import curves, manuscript, page
from fedlogit.report.terms import Terms
from support.results import edited, patients, sites

FORMULA = "died ~ (age + I(age**2)) * sex + np.log(marker) + stage"
USUAL = {"age": 60, "sex": "female", "marker": 1, "stage": "I"}


@cache
def fitted(formula=FORMULA, **options):
    frame = patients().assign(treated=lambda rows: rows.index % 2, gap=lambda rows: rows.age - 62)
    formula = formula.replace("np.", "")
    return fedlogit.fit(formula, sites(frame), evaluate=False, **options)._result


def pooled(formula=FORMULA):
    return smf.logit(formula, patients()).fit(disp=0, tol=1e-12)


def difference(fit, before, after):
    rows = pd.DataFrame([USUAL | before, USUAL | before | after])
    info = getattr(fit.model.data, "design_info", None) or fit.model.data.model_spec
    first, second = np.asarray(patsy.dmatrix(info, rows))
    test = fit.t_test(second - first)
    return pytest.approx([test.effect[0], *test.conf_int()[0]], abs=1e-7)


def triple(row):
    return [row.estimate, row.conf_low, row.conf_high]


def effects(found):
    terms = Terms(found)
    names = (" / ".join(filter(None, effect[:3])) for effect in terms.effects)
    return {
        name: terms.fit.of(effect.weights)
        for name, effect in zip(names, terms.effects, strict=True)
    }


def test_a_curved_predictor_in_an_interaction_is_told_by_contrasts():
    shown, fit = effects(fitted()), pooled()
    for name, before, after in [
        ("age, compared with 60, where sex is male / 75", {"sex": "male"}, {"age": 75}),
        ("age, compared with 60, where sex is female / 45", {}, {"age": 45}),
        ("sex: male vs female / where age is 75", {"age": 75}, {"sex": "male"}),
        ("marker / per doubling", {"marker": 3}, {"marker": 6}),
    ]:
        assert triple(shown[name]) == difference(fit, before, after)
    assert not any("**" in name for name in shown)


def test_a_band_is_the_interval_at_each_value():
    terms = Terms(fitted())
    age = terms.predictors[0]
    _, male = terms.strata(age)[1]
    drawn = curves.band(terms, age, male, np.array([48.0, 77.0])).T
    for value, found in zip((48, 77), drawn, strict=True):
        assert list(found) == difference(pooled(), {}, {"age": value, "sex": "male"})
    assert age.span == pytest.approx(
        patients().age.quantile([0.05, 0.95]).tolist(), abs=0.25 * patients().age.std()
    )


def test_crude_contrasts_come_from_the_predictor_alone():
    formula = "died ~ stage + age + np.log(marker) + I(age**2)"
    found = fitted(formula, crude=True)
    terms = Terms(found)
    (crude,) = manuscript.beside(found, terms)
    rows = dict(
        zip((effect.label for effect in terms.effects), crude.rows(terms.effects), strict=True)
    )
    assert triple(rows["75"]) == difference(pooled("died ~ age + I(age**2)"), {}, {"age": 75})
    assert triple(rows["III"]) == difference(pooled("died ~ stage"), {}, {"stage": "III"})


def test_a_modified_predictor_has_its_crude_ratio_on_a_row_of_its_own():
    found = fitted(crude=True)
    rows = {
        row[0].strip(): row[1:] for row in reversed(manuscript.effects(found, Terms(found)).rows)
    }
    ratio = np.exp(pooled("died ~ sex").params.iloc[1])
    crude, _, adjusted, _ = rows["sex: male vs female"]
    assert (crude.split()[0], adjusted) == (f"{ratio:.2f}", "")
    crude, _, adjusted, _ = rows["where age is 60"]
    assert (crude, bool(adjusted)) == ("", True)


def test_a_polynomial_has_joint_tests():
    tests = {test.term: test for test in Terms(fitted()).tests()}
    fit = pooled()
    for name, part in ("age: all its terms", "age "), ("age: non-linear", "** 2"):
        chosen = np.eye(len(fit.params))[
            [part in f"{term} ".replace(":", " ").replace("stage", "") for term in fit.params.index]
        ]
        assert tests[name].df == len(chosen)
        assert tests[name].statistic == pytest.approx(fit.wald_test(chosen, scalar=True).statistic)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        (
            "I((age - 60) / 10) + I(log(marker) / log(2))",
            ["age / per 10 units", "marker / per doubling"],
        ),
        ("treated + I(age > 65)", ["treated: 1 vs 0", "(age > 65): yes vs no"]),
        ("I(gap / 10) + I(gap^2)", ["gap, compared with 0 / -15", "gap, compared with 0 / 15"]),
        (
            "pmin(age, 60) + pmax(age, 60)",
            ["age, compared with 60 / 50", "age, compared with 60 / 70"],
        ),
        ("I(marker / years)", ["(marker / years) / per unit"]),
        ("years + I(marker / years)", ["years \N{DAGGER}", "(marker / years) \N{DAGGER}"]),
        ("0 + sex", ["sex: female", "sex: male"]),
        ("relevel(sex, ref = 'male')", ["sex: female vs male"]),
    ],
)
def test_each_shape_is_named_for_what_it_compares(right, names):
    assert list(effects(fitted(f"died ~ {right}"))) == names


def test_rescaling_a_predictor_rescales_its_effect():
    per_year, per_decade = (effects(fitted(f"died ~ {x}")) for x in ("age", "I((60 - age) / 10)"))
    expected = 10 * np.array(triple(per_year["age / per unit"]))
    assert triple(per_decade["age / per 10 units"]) == pytest.approx(expected)


def test_without_a_known_span_a_curves_coefficients_are_marked():
    old = edited(fedlogit.Result(fitted()), spreads={}, iterations=[])._result
    assert "age \N{DAGGER}" in effects(old)
    assert "not an effect by itself" in page.page(old)


def test_a_result_of_the_first_release_gives_a_report():
    saved = Path(__file__).parents[2] / "fixtures" / "release-0.1.0" / "saved.json"
    html = page.page(fedlogit.Result.load(saved)._result)
    assert "The analysis used fedlogit." in html
    assert "1.09 (1.04 to 1.13)" in html
