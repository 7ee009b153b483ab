"""What a paper takes from the report: the flow chart, the methods and the dictionary's words."""

import html
import re
from datetime import datetime

import pytest

import fedlogit
from fedlogit.common.base.version import VERSION
from fedlogit.common.studies.features import for_sites, needed
from fedlogit.common.studies.study import Study
from fedlogit.report import flow, manuscript, methods, page, performance
from fedlogit.report.terms import Terms
from support.results import SCRIPT, TYPED, edited, patients, result_of, sites

LABELLED = {"age": {"label": "Age", "unit": "years"}, "died": {"label": "Death"}}
#: Each option, with words that must be in the methods when it is used, and only then.
OPTIONS = {
    "eligible if age > 45": {"include": ["age > 45"]},
    "Firth": {"firth": True},
    "fixed intercept": {"site_effects": "fixed"},
    "random intercept": {"site_effects": "random"},
    "risk ratios": {"family": "poisson", "cluster": "ward"},
    "HC0": {"robust": True},
    "Crude": {"crude": True},
    "credible": {"method": "explorer"},
    "3 folds": {"cross_validate": "rows", "cv_folds": 3},
    "risk of 40%": {"threshold": 0.4, "evaluate": True},
    "given as counts": {"weights": "ward"},
}


def fit(formula="died ~ age + sex", frame=None, **options):
    frame = patients(300).assign(ward=lambda rows: rows.index % 20) if frame is None else frame
    return fedlogit.fit(formula, sites(frame), **{"evaluate": False} | options)


def paragraph(result):
    return methods.of_model(result._result, Terms(result._result))


def shown(result):
    source = page.page(edited(result, iterations=[])._result)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", source)).split())


@pytest.mark.parametrize("words", OPTIONS)
def test_the_methods_name_the_options_that_were_used_and_no_other(words):
    said = paragraph(fit(**OPTIONS[words]))
    assert [each for each in OPTIONS if each in said] == [words]
    assert ("AUC" in said or "ROC" in said) == ("threshold" in OPTIONS[words])
    assert "left out" not in said
    assert said.endswith(f"fedlogit {VERSION}.")


def test_labels_and_units_name_the_effects_and_the_page_is_dated():
    before = datetime.now().astimezone().date().isoformat()
    text = shown(fit(variables=LABELLED))
    assert "A model for Death" in text
    assert "Age, per year" in text
    assert re.search(rf"Made on (\S+) by fedlogit {VERSION}", text)[1] >= before


def test_labels_and_units_stay_off_the_wire():
    model = TYPED | {"variables": TYPED["variables"] | LABELLED}
    study = Study(formula=TYPED["formula"], variables=LABELLED, validation=model)
    assert not re.search("Age|years|Death", for_sites(study).model_dump_json())
    assert not needed(study)


def test_labels_and_conditions_stay_text():
    frame = patients(300).replace({"stage": {"I": SCRIPT}})
    variables = {name: {"label": SCRIPT, "unit": "<img src=x>"} for name in ("age", "sex", "died")}
    options = {"variables": variables, "include": [f'stage != "{SCRIPT}"']}
    model = fit("died ~ rcs(age, c(50, 60, 70)) * sex", frame, crude=True, **options)
    table = fedlogit.describe("died ~ age + sex", sites(frame), **options)
    for source in page.page(model._result), page.table_page(table._result, whole=True):
        assert "&lt;script&gt;" in source
        assert not re.search("<script|<img", source)


def test_the_flow_chart_adds_a_hidden_step_to_the_next():
    counts = {"all rows": 700, "age > 30": None, "years < 9": 650, "complete rows": 600}
    steps = [{"step": step, "n": n} for step, n in counts.items()]
    found = edited(result_of("glore"), flow=steps, dropped={"by_variable": {"age": 50}})._result
    assert flow.boxes(found) == [
        ("All records", "700", []),
        ("age > 30", "hidden", []),
        ("years < 9", "650", ["50 left out: not eligible"]),
        ("Complete records", "600", ["50 left out: a missing value", "age: 50"]),
    ]
    assert [int(n) for _, n in flow.outcomes(found)] == patients().died.value_counts().tolist()


def test_a_validation_has_a_verdict_and_the_recalibrated_model():
    rows = [
        row | {"estimate": row["estimate"] - 1.5 * (row["term"] == "Intercept")}
        for row in TYPED["coefficients"]
    ]
    low = fedlogit.validate(TYPED | {"coefficients": rows}, sites(), threshold=0.2)
    assert performance.verdict(low._result) == "The model is miscalibrated here."
    text = shown(low)
    for part in "Observed / expected", "Net benefit", "At a risk of 0.2", "Recalibrated on 600":
        assert part in text
    mended = fedlogit.validate(low.to_dict()["recalibrated"], sites())
    assert "no clear miscalibration" in performance.verdict(mended._result)


def test_leaving_sites_out_is_owned_up_to():
    text = shown(fit(cross_validate="sites"))
    assert "On held-out records" in text
    assert "showed each site's own sums" in text


def test_an_imputed_fit_has_the_complete_cases_beside_it():
    frame, formula = patients(300), "died ~ age + I(age^2) + log(marker)"
    frame.loc[::5, "marker"] = None
    imputed, complete = fit(formula, frame, impute=3), fit(formula, frame)
    ours, theirs = (
        manuscript.effects(r._result, Terms(r._result)).filled for r in (imputed, complete)
    )
    assert [column.heading.split()[0] for column in ours[1::2]] == ["Complete-case", "Imputed"]
    assert ours[1].cells == theirs[1].cells != ours[3].cells
    assert "imputed 3 times" in paragraph(imputed)
    assert "left out" not in paragraph(imputed)
    assert "(n = 60) were left out" in paragraph(complete)
    assert "Missing information" in shown(imputed)
