"""Conditions are told in words, and no row's label is repeated."""

import polars as pl
import pytest

import fedlogit
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.studies.features import for_sites, needed
from fedlogit.common.studies.study import Study
from fedlogit.report import flow, manuscript, methods
from fedlogit.report.terms import Terms
from fedlogit.report.wording import Wording, in_words
from fedlogit.results.table_one import load_result_or_table
from support.results import patients, sites

WORDS = Wording(
    {
        "moved": Variable(label="Transferred", labels={"0": "no", "1": "yes"}),
        "age": Variable(label="Age", unit="years"),
    }
)
ADULTS = {"condition": "age >= 50", "label": "Older adults"}


@pytest.mark.parametrize(
    ("condition", "said"),
    [
        ("moved == 0", "Transferred is no"),
        ("age>=18&moved!=1", "Age ≥ 18 years and Transferred is not yes"),
        ("!is.na(age) | is.na(`a b`)", "Age is known or a b is missing"),
        ("!(moved %in% c(0, 1))", "not (Transferred is one of no, yes)"),
        ("sex == 'a == b'", "sex is a == b"),
        ("x / age > 2", "x / Age > 2"),
        ("age > 2 * x", "Age > 2 * x"),
        ("log(age) < -1.5", "log(Age) < -1.5"),
        ("x %in% c(-1, 2)", "x is one of c(-1, 2)"),
    ],
)
def test_a_condition_is_told_in_the_dictionarys_words(condition, said):
    assert in_words(condition, WORDS) == said


def test_a_conditions_label_is_in_the_flow_chart_and_the_methods(tmp_path):
    options = {"include": [ADULTS, "stage != 'I'"], "variables": {"stage": {"label": "Stage"}}}
    model = fedlogit.fit("died ~ age", sites(patients(200)), evaluate=False, **options)
    fedlogit.describe("died ~ age", sites(patients(200)), **options).save(tmp_path / "table.json")
    for found in model._result, load_result_or_table(tmp_path / "table.json")._result:
        assert found.include == ["age >= 50", "stage != 'I'"]
        assert [box.step for box in flow.boxes(found)][1:] == ["Older adults", "Stage is not I"]
    said = methods.of_model(model._result, Terms(model._result))
    assert "eligibility were: Older adults; Stage is not I." in said


def test_a_conditions_label_changes_nothing_that_a_site_is_sent():
    labelled, plain = (Study(formula="y ~ x", include=[c]) for c in (ADULTS, ADULTS["condition"]))
    assert for_sites(labelled).model_dump_json() == for_sites(plain).model_dump_json()
    assert needed(labelled) == needed(plain)


@pytest.mark.parametrize("entry", [{"label": "a"}, ADULTS | {"label": 3}, ADULTS | {"lable": "a"}])
def test_a_faulty_label_is_explained(entry):
    with pytest.raises(fedlogit.InputError, match="write a condition with a label as"):
        fedlogit.fit("died ~ age", sites(patients(60)), include=[entry])


def test_a_crude_effect_is_the_heading_of_its_adjusted_ones():
    found = fedlogit.fit("died ~ age * sex", sites(patients(200)), crude=True, evaluate=False)
    labels = manuscript.effects(found._result, Terms(found._result)).filled[0].cells
    assert labels.count("age, per unit") == 1
    assert len(labels) == len(set(labels))


def test_logical_levels_read_as_no_and_yes_under_their_variables_name():
    rows = pl.DataFrame({"died": [0, 1, 1] * 10, "age": range(30), "old": [False, True] * 15})
    frames = {"north": rows, "city": rows.with_columns(pl.col("age") + 1)}
    table = fedlogit.describe("died ~ age", frames, by="old").to_frame()
    assert list(table.columns)[2:4] == ["old: no", "old: yes"]
    curves = fedlogit.survival("Surv(age, died) ~ old", frames).summary()
    assert "\nno " in curves and "\nyes " in curves
    assert [WORDS.level("x", level) for level in ("FALSE", "True", "f")] == ["no", "yes", "f"]
    assert Wording({"x": Variable(labels={"TRUE": "obese"})}).level("x", "TRUE") == "obese"
