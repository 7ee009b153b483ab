"""Study, policy and model files as people type and save them."""

import json
import re

import numpy as np
import pytest

from fedlogit.common.base.typed_files import load_json, load_toml, validated
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.intake.checks import check_study
from fedlogit.common.intake.loading import load_model, load_study
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import DEFAULT_POLICY_FILE, Policy

STUDY = """\
formula = "y ~ âge + cp + chol"

[variables.cp]
levels = [1, 2.0, 2.5, " x "]

[variables.chol]
missing = [0, -99]
range = [50, inf]
"""
MODEL = {
    "formula": "y ~ cp",
    "source": "Table 2",
    "variables": {"cp": {"levels": [1, 2]}, "y": {"levels": ["dead", "alive"], "event": "dead"}},
    "coefficients": [
        {"term": "Intercept", "estimate": -1, "std_error": 0.1},
        {"term": "cp[T.2]", "estimate": 2},
    ],
}


@pytest.fixture
def write(tmp_path):
    def write(text, name="study.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def refused(cause):
    return pytest.raises(InputError, match=re.escape(cause))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, newline):
    study = load_study(write(STUDY.replace("\n", newline), "Étude cœur 2.toml", encoding))
    assert (study.name, study.formula) == ("Etude-c-ur-2", "y ~ âge + cp + chol")
    assert study.variables["cp"].levels == ("1", "2", "2.5", "x")
    assert study.variables["chol"].missing == ("0", "-99")


def test_an_open_range_survives_json(write):
    study = load_study(write(STUDY))
    low, high = load_json(write(study.model_dump_json(), "s.json"), Study).variables["chol"].range
    assert low == 50 and high > 1e308


@pytest.mark.parametrize(
    ("text", "cause"),
    [("// Table 2\n" + json.dumps(MODEL), "remove the comment"), ("\n", "model.json is empty")],
)
def test_a_model_file_that_is_not_json_says_why(write, text, cause):
    with refused(cause):
        load_model(write(text, "model.json"))


def test_a_code_page_is_not_guessed(write):
    with refused("line 1: not UTF-8 text"):
        load_study(write(STUDY, encoding="cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("formula", "formla", "line 1: unknown key `formla` (did you mean `formula`?)"),
        ("missing", "mising", "line 7: unknown key `mising` in `variables.chol` (did you mean `mi"),
        ("missing = [0, -99]", 'method = "explorer"', "line 7: unknown key `method` in `variables"),
        ("missing = [0, -99]", "firth = true", "belongs at the top"),
        ("missing = [0, -99]", "levels = [\n1,\n]", "line 7: `variables.chol.levels`: must list"),
        ("[50, inf]", "[50, 1]", "line 8: `variables.chol.range`: must be two numbers"),
        ("[50, inf]", "[true, 2]", "line 8: `variables.chol.range[1]` must be a number"),
        ("[50, inf]", "[50,, 1]", "line 8: not valid TOML"),
        ('" x "', "\u201cx\u201d", "use straight quotes"),
        (
            "\n\n",
            "\nmethod = explorer\n",
            "line 2: not valid TOML: Invalid value; text needs quotes",
        ),
        ("\n\n", '\nmethod = "ep"\n', "line 2: `method` must be 'glore' or 'explorer'"),
        ("\n\n", "\nformat = 2\nnovelty = 1\n", "line 2: format 2 is newer"),
        ("\n\n", "\n[select]\nfold = 3\n", "(did you mean `folds`?)"),
        ("\n\n", '\nname = "Heart study"\n', "line 2: `name` must be 1 to 100 letters"),
        ("formula", "```toml\nformula", "remove the lines of back-quotes"),
        ("\n\n", '\nformat = "1"\n', "line 2: `format` must be 1, without quotes"),
        ("variables.chol", "variables.chl", "did you mean `chol`?"),
        ("variables.cp", "variables.CP", "did you mean `cp`?"),
        ("+ cp", "+ scale(cp)", "study.toml: bad formula"),
        ("\n\n", '\nvalidation = "absent.json"\n', "absent.json: No such file"),
    ],
)
def test_faults_are_located(write, old, new, cause):
    with refused(cause):
        load_study(write(STUDY.replace(old, new, 1)))


def test_a_policy_file(write):
    assert load_toml(write(DEFAULT_POLICY_FILE), Policy) == Policy(format=2)
    with refused("line 2: `min_rows` must be a number"):
        load_toml(write("# min_rows = 10\nmin_rows = true"), Policy)
    with refused("format 4 is newer than this version reads (3); upgrade"):
        load_toml(write("format = 4"), Policy)


def test_a_message_does_not_repeat_a_value():
    with pytest.raises(InputError) as caught:
        validated(Policy, {"min_rows": "hunter2", "pasword": "hunter2"}, "policy")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"levels": ["Male", "male "]}, "are one level"),
        ({"levels": ["a"]}, "from 2 to 500"),
        ({"levels": range(501)}, "from 2 to 500"),
        ({"levels": ["a", " "]}, "a blank"),
        ({"levels": {"a", "b"}}, "no order"),
        ({"levels": ["alive", "dead"], "event": "deda"}, "did you mean `dead`"),
        ({"levels": [1, 9], "missing": 9}, "both a level and a missing value"),
        ({"range": [float("nan"), 1]}, "lowest first"),
    ],
)
def test_bad_dictionary_entries(entry, cause):
    with refused(cause):
        validated(Variable, entry, "variables")


def test_codes_become_text():
    variable = Variable(levels=np.array([False, True]), event=True, missing=-9.0)
    assert (variable.levels, variable.event, variable.missing) == (
        ("false", "true"),
        "true",
        ("-9",),
    )


@pytest.mark.parametrize(("used", "other"), [("x1", "x2"), ("sbp", "dbp"), ("age", "stage")])
def test_a_shared_dictionary_may_have_unused_entries(write, used, other):
    assert other in load_study(write(f'formula = "y ~ {used}"\n[variables.{other}]')).variables


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"source"', '"varables"', "line 3: unknown key `varables` (did you mean `variables`?)"),
        ('"source"', '"event"', "line 3: unknown key `event`"),
        ('"estimate": 2', '"estimat": 2', "line 27: unknown key `estimat` in `coefficients[2]`"),
        ('"estimate": 2', '"estimate": "2,5"', "line 27: `coefficients[2].estimate` must be a num"),
        ('"estimate": 2', '"estimate": 2,', "a comma before the closing bracket"),
        ('"estimate": 2', '"estimate": 2, "estimate": 3', "`estimate` is given twice"),
        ('"source": "Table 2"', '"format": 2', "upgrade fedlogit"),
        ('"cp": {', '"Cp": {', "did you mean `cp`?"),
        ('"Table 2"', "[" * 100_000, "not valid JSON"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_in_a_typed_model(write, old, new, cause):
    with refused(cause):
        load_model(write(json.dumps(MODEL, indent=1).replace(old, new), "model.json"))


def test_a_saved_result_may_have_any_other_keys():
    saved = MODEL | {"format": 1, "method": "glore", "rounds": 4, "added_later": 1}
    assert load_model(saved) == load_model(MODEL)


def test_models_are_found_beside_the_study(write):
    write(json.dumps(MODEL), "model.json")
    study = load_study(write('validation = "model.json"\n[variables.cp]\nmissing = [9]'))
    assert study.formula == "y ~ cp"
    assert study.variables["cp"] == Variable(levels=["1", "2"], missing=["9"])
    assert study.variables["y"].event == "dead"
    study = load_study(write('formula = "y ~ cp + b"\n[extend]\nexternal = "model.json"'))
    assert study.extend.external == load_model(MODEL)
    assert study.variables == study.extend.external.variables


PLAIN = {"formula": "y ~ x", "coefficients": []}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"method": "explorer", "family": "gaussian"}, "explorer needs the binomial"),
        ({"firth": True, "family": "gaussian"}, "firth needs the binomial"),
        ({"firth": True, "method": "explorer"}, "firth does not go with explorer"),
        ({"prior_variance": 4}, "needs the method explorer"),
        ({"select": {}, "validation": PLAIN}, "only one of `select`, `validation`"),
        ({"extend": {}, "method": "explorer"}, "extend does not go with the method"),
        ({"extend": {}, "weights": "w"}, "extend does not go with weights"),
        ({"share_predictions": True, "family": "gaussian"}, "share_predictions needs"),
        ({"share_predictions": True, "weights": "w"}, "share_predictions does not go"),
        ({"sites": ["a", "b", "a"]}, "`sites` lists `a` twice"),
        ({"sites": []}, "`sites` is empty"),
        ({"formula": "y ~ 0"}, "nothing to fit"),
        ({"formula": "y ~ C(x) + log(x)"}, "arithmetic"),
        ({"select": {"force": ["z"]}}, "`z` is not a term"),
        ({"validation": PLAIN | {"family": "gaussian"}}, "family is gaussian"),
        ({"validation": PLAIN | {"formula": "y ~ z"}}, "same terms as the model"),
    ],
)
def test_impossible_studies(keys, cause):
    check_study(Study(formula="y ~ C(x)"))
    with refused(cause):
        check_study(Study(**{"formula": "y ~ x"} | keys))
