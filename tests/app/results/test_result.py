"""The result object: its table, its JSON, its frames and its file."""

import json
import os
import re
import subprocess
import sys
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy import log  # noqa: F401 (statsmodels' formulas look it up here)
from numpy.testing import assert_allclose
from pydantic import BaseModel

import fedlogit
from fedlogit import InputError, Result, api
from fedlogit.cli.output import Output
from fedlogit.common.formulas import dictionary
from fedlogit.common.studies import results, study
from fedlogit.report import numbers
from support.data import ROOT
from support.results import FORMULA, KINDS, LINEAR, TYPED, edited, patients, result_of, sites

FORMAT_1 = ROOT / "tests" / "fixtures" / "model-format-1.json"


def line(result, start):
    (found,) = (text for text in str(result).splitlines() if text.startswith(start))
    return " ".join(found.split())


def test_the_table_shows_what_statsmodels_finds():
    oracle = smf.glm(FORMULA, patients(), family=sm.families.Binomial()).fit(tol=1e-13)
    result, term = result_of("glore"), "stage[T.II]"
    b, se, z, p = (v[term] for v in (oracle.params, oracle.bse, oracle.tvalues, oracle.pvalues))
    low, high = np.exp(oracle.conf_int().loc[term])
    row = f"{term} {b:.4f} {se:.4f} {z:.2f} {p:.4f} {np.exp(b):.2f} {low:.2f} to {high:.2f}"
    assert line(result, term) == row
    assert " to " not in line(result, "Intercept")
    assert line(result, "Null").endswith(f"{oracle.null_deviance:.2f} on 599 degrees of freedom")
    assert line(result, "Residual").endswith(f"{oracle.deviance:.2f} on 593 degrees of freedom")
    assert line(result, "AIC") == f"AIC: {oracle.aic:.2f}"
    assert line(result, "Event") == "Event: died = 1, in 291 of 600 (48.5%)"
    assert line(result, "Reference") == "Reference: sex = female, stage = I"


def test_a_linear_model_has_t_tests_and_no_odds_ratios():
    oracle, result = smf.ols(LINEAR, patients()).fit(), result_of("gaussian")
    assert "Pr(>|t|)" in str(result)
    assert "Odds" not in str(result)
    frame = result.to_pandas()
    assert "odds_ratio" not in frame
    expected = pd.concat([oracle.params, oracle.bse, oracle.conf_int()], axis=1).loc[frame.index]
    assert_allclose(frame[["estimate", "std_error", "conf_low", "conf_high"]], expected, rtol=1e-9)
    assert_allclose(result.covariance, oracle.cov_params().loc[frame.index, frame.index], 1e-7)


def test_a_posterior_has_credible_intervals_and_no_p_values():
    text = str(result_of("explorer"))
    assert "95% credible interval" in text
    assert "Pr(" not in text


def test_the_reference_is_the_models_own_not_the_first_level():
    rows = [*TYPED["coefficients"][:2], {"term": "sex[T.female]", "estimate": -0.1}]
    result = fedlogit.validate(TYPED | {"coefficients": rows}, sites())
    assert line(result, "Reference") == "Reference: sex = male"


def test_a_comparison_is_named_as_the_event_and_levels_are_found_in_c():
    frame = patients().assign(grade=lambda rows: rows.stage.str.len())
    result = fedlogit.fit("I(pressure > 130) ~ C(grade)", sites(frame), evaluate=False)
    assert line(result, "Event").startswith("Event: pressure > 130, in ")
    assert line(result, "Reference") == "Reference: grade = 1"


def test_odds_do_not_pass_for_odds_ratios():
    result = fedlogit.fit("died ~ 0 + stage", sites(), evaluate=False)
    assert "its own odds, not a ratio" in str(result)
    assert "Reference" not in str(result)
    assert "not a ratio" not in str(result_of("glore"))


def test_small_counts_of_dropped_rows_stay_hidden():
    dropped = {"rows": 14, "by_variable": {"marker": 13, "age": None}, "below": 3}
    assert line(edited(result_of("glore"), dropped=dropped), "Rows") == (
        "Rows: 600 used, 14 dropped for missing values (marker: 13, age: fewer than 3)"
    )


def test_names_cannot_drive_the_terminal_or_widen_every_row():
    assert str(result_of("awkward")).replace("\n", "").isprintable()
    lines = str(result_of("wide")).splitlines()
    assert max(len(text) for text in lines if text.startswith("lab_")) <= 120


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (numbers.number(0.0047518), "0.004752"),
        (numbers.number(-2.5e-9), "-2.500e-09"),
        (numbers.number(12345.678), "12345.68"),
        (numbers.number(8.6065, brief=True), "8.61"),
        (numbers.fixed(-1e-12, 3), "0.000"),
        (numbers.p_value(0.0), "<2e-16"),
        (numbers.p_value(0.00096, brief=True), "<0.001"),
        (numbers.odds_ratios(0.002, 0.001, None), ["1.0020", "1.0010", ""]),
        (numbers.odds_ratios(-6, 6, 800), ["0.0025", "403", "exp(800)"]),
    ],
)
def test_numbers_keep_their_meaning_at_any_size(shown, expected):
    assert shown == expected


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_survives_saving(kind, tmp_path):
    result, path = result_of(kind), tmp_path / "model.json"
    result.save(path)
    assert json.loads(path.read_text(), parse_constant=pytest.fail) == result.to_dict()
    for copy in Result.load(path), deepcopy(result):
        assert (copy.to_json(), str(copy)) == (result.to_json(), str(result))
    frame = result.to_frame()
    assert dict(frame.select("term", "estimate").rows()) == result.params
    assert list(result.to_pandas().index) == frame["term"].to_list()
    assert result._repr_html_().count("<tr>") > len(result.params)


def test_a_model_saved_in_format_1_still_opens(tmp_path):
    """The fixture stands for files that users hold, so it must never be written again."""
    result = Result.load(FORMAT_1)
    oracle = smf.glm(FORMULA, patients(), family=sm.families.Binomial()).fit(tol=1e-13)
    assert result.params == pytest.approx(dict(oracle.params), rel=1e-6)
    assert_allclose(result.predict(patients()).probability, oracle.fittedvalues, rtol=1e-6)
    assert line(result, "AUC").startswith("AUC: 0.737")
    result.report(tmp_path / "report.html")
    assert "ROC curve" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2 is newer .* upgrade fedlogit"),
        ({"covariance": [[1.0]]}, "`covariance` must be 7 by 7"),
        ({"aucc": 0.7}, "unknown key `aucc` .did you mean `auc`"),
        ({"coefficients": [{"term": "age", "estimate": float("nan")}]}, "not a finite number"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, message):
    (tmp_path / "model.json").write_text(json.dumps(result_of("glore").to_dict() | change))
    with pytest.raises(InputError, match=f"model.json.*{message}"):
        Result.load(tmp_path / "model.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    result, path = result_of("glore"), tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"cannot write .*No space left"):
        result.save(path)
    monkeypatch.setattr(os, "access", lambda *_: False)  # as root may write to any file
    with pytest.raises(InputError, match="read-only"):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_closed_pipe_does_not_cost_the_saved_model(tmp_path, monkeypatch):
    def closed(*arguments, **options):
        raise BrokenPipeError

    result = result_of("glore")
    with monkeypatch.context() as patch, pytest.raises(BrokenPipeError):
        patch.setattr("builtins.print", closed)
        Output(json=False, save=tmp_path / "model.json", report=None).show(result)
    assert Result.load(tmp_path / "model.json").params == result.params


def test_printing_imports_nothing_heavy():
    """The fixture's formula has an interaction, which formulaic would expand."""
    code = "import sys, fedlogit; print(fedlogit.Result.load(sys.argv[1])); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code, FORMAT_1], text=True)
    assert "age:sex[T.male]" in output
    loaded = set(output.splitlines()[-1].split())
    assert not loaded & {"matplotlib", "formulaic", "scipy", "pandas", "polars", "jinja2"}


def keys_of(*modules):
    classes = (c for module in modules for c in vars(module).values() if isinstance(c, type))
    return {key for c in classes if issubclass(c, BaseModel) for key in c.model_fields}


@pytest.mark.parametrize(
    ("manual", "names"),
    [
        ("results.md", keys_of(results) - keys_of(dictionary)),
        (
            "studies.md",
            keys_of(study, dictionary) - {"coefficients", "covariance", "df_residual", "n"},
        ),
        ("python.md", {*fedlogit.__all__, *api.Options.__annotations__}),
    ],
)
def test_the_manuals_name_every_key_and_option(manual, names):
    code = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / manual).read_text("utf-8")))
    assert names - set(re.findall(r"\w+", code)) == set()
