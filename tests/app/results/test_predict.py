"""Predictions, against statsmodels and against sums done by hand."""

import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy import log  # noqa: F401 (statsmodels' formulas look it up here)
from numpy.testing import assert_allclose
from scipy.special import expit
from typer.testing import CliRunner

import fedlogit
from fedlogit import InputError
from fedlogit.cli import build
from fedlogit.common.intake.loading import load_model
from fedlogit.report.csv_output import to_csv
from fedlogit.results import prediction
from fedlogit.worker.reading.formats import delimited
from fedlogit.worker.reading.tables import table
from support.data import cli
from support.results import FORMULA, LINEAR, TYPED, patients, result_of, sites

NEW = patients(40, seed=1)
NAN = float("nan")


def typed(formula, estimates, **keys):
    rows = [{"term": term, "estimate": value} for term, value in estimates.items()]
    return {"formula": formula, "coefficients": rows, **keys}


#: Its prediction is the row's own `x`, which shows at once where a row went.
ECHO = typed("y ~ x", {"Intercept": 0, "x": 1}, family="gaussian")


def predict(model, data, **options):
    return prediction.predict(load_model(model), data, **options)


def mean_and_bounds(fit, **options):
    table = fit.get_prediction(NEW, **options).summary_frame()
    return table[["mean", "mean_ci_lower", "mean_ci_upper"]]


@pytest.fixture
def run(tmp_path):
    def command(model, text, *flags):
        (tmp_path / "model.json").write_text(json.dumps(model))
        (tmp_path / "new.csv").write_bytes(text.encode())
        files = [str(tmp_path / name) for name in ("model.json", "new.csv")]
        done = CliRunner().invoke(build(), ["predict", *files, *flags], catch_exceptions=False)
        return list(csv.reader(io.StringIO(done.stdout))), done.stderr

    return command


def test_probabilities_and_intervals_are_those_of_statsmodels():
    oracle = smf.glm(FORMULA, patients(), family=sm.families.Binomial()).fit(tol=1e-13)
    ours = result_of("glore").predict(NEW)
    assert list(ours.columns) == ["probability", "lower", "upper"]
    assert_allclose(ours, mean_and_bounds(oracle), rtol=1e-6)


def test_a_linear_model_gives_the_mean_with_a_t_interval():
    ours = result_of("gaussian").predict(NEW)
    assert list(ours.columns) == ["prediction", "lower", "upper"]
    assert_allclose(ours, mean_and_bounds(smf.ols(LINEAR, patients()).fit()), rtol=1e-9)


def test_an_offset_counts_and_may_be_missing():
    frame, family = patients(), sm.families.Binomial()
    oracle = smf.glm("died ~ age", frame, family=family, offset=np.log(frame.years)).fit(tol=1e-13)
    result = fedlogit.fit("died ~ age + offset(log(years))", sites(), evaluate=False)
    expected = mean_and_bounds(oracle, offset=np.log(NEW.years)).to_numpy(copy=True)
    expected[3] = NAN
    gappy = NEW.assign(years=NEW.years.mask(NEW.index == 3))
    assert_allclose(result.predict(gappy), expected, rtol=1e-6)


def test_the_command_predicts_from_a_saved_file(tmp_path):
    result_of("glore").save(tmp_path / "model.json")
    new = NEW.drop(columns="died").assign(age=NEW.age.mask(NEW.index == 1))
    new.to_csv(tmp_path / "new.csv", index=False)
    done = cli("predict", tmp_path / "model.json", tmp_path / "new.csv")
    assert done.returncode == 0
    assert done.stdout.splitlines()[0:3:2] == ["probability,lower,upper", ",,"]
    assert "no prediction for 1 of 40 rows" in done.stderr
    assert_allclose(pd.read_csv(io.StringIO(done.stdout)), result_of("glore").predict(new), 1e-12)


def test_a_pandas_frame_keeps_its_index_and_a_polars_frame_its_kind():
    shuffled = NEW.sample(frac=1, random_state=0).rename(index=lambda i: f"p{i % 7}")
    from_pandas = result_of("glore").predict(shuffled)
    from_polars = result_of("glore").predict(pl.DataFrame(shuffled.to_dict("list")))
    assert from_pandas.index.equals(shuffled.index)
    assert isinstance(from_polars, pl.DataFrame)
    assert_allclose(from_polars.to_numpy(), from_pandas, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,z\n1,a\n,b\nNA,c\n?,d\n5,\n", [1, NAN, NAN, NAN, 5]),
        ("x,z\n1,a\n,\n3,c\n,\n", [1, NAN, 3, NAN]),
        ("x,z\n1,a\n\n\n4,d\n", [1, NAN, NAN, 4]),
        ("x,z\r\n\r\n2,b\r\n \r\n4,d\r\n\r\n\r\n", [NAN, 2, NAN, 4]),
        ("x,z\r\r\n1,a\r\r\n2,b\r\r\n", [1, 2]),
        ('x,z\n1,"two\n\nlines"\n2,b\n', [1, 2]),
        ('x,z\n1,5" tall\n\n3,c\n', [1, NAN, 3]),
        ("Export of May\n\nx;z\n1,5;a\n\n3,5;c\n", [1.5, NAN, 3.5]),
        ("x\n1\n\n3\n", [1, NAN, 3]),
        ("x\n\n2\n3", [NAN, 2, 3]),
        ('x\n1\n""\n3\nNA\n""\n', [1, NAN, 3, NAN, NAN]),
        ("x,z\n", []),
    ],
)
def test_output_rows_line_up_with_input_rows(run, text, expected):
    header, *rows = run(ECHO, text)[0]
    assert header == ["prediction", "lower", "upper"]
    np.testing.assert_array_equal([float(row[0] or NAN) for row in rows], expected)


@pytest.mark.parametrize("note", ["a", '5" tall'], ids=["regular", "irregular"])
def test_rows_line_up_across_chunks_and_files(tmp_path, monkeypatch, note):
    monkeypatch.setattr(table, "BATCH_ROWS", 8)
    monkeypatch.setattr(delimited, "BATCH_ROWS", 8)
    monkeypatch.setattr(prediction, "_CELLS", 6)
    values = [None if i % 3 == 0 else i for i in range(60)]
    for name, half in (("a.csv", values[:30]), ("b.csv", values[30:])):
        lines = ("\n" if x is None else f"{x},{note}\n" for x in half)
        (tmp_path / name).write_text("x,note\n" + "".join(lines))
    frame = predict(ECHO, tmp_path, keep=["x"])
    assert frame["prediction"].to_list() == values
    assert frame["x"].cast(int).to_list() == values


def test_an_empty_row_of_a_workbook_keeps_its_place(tmp_path):
    frame = pl.DataFrame({"id": [1001, None, 1003], "x": [1.5, None, 3.5]})
    frame.write_excel(tmp_path / "new.xlsx")
    out = predict(ECHO, tmp_path / "new.xlsx", keep=["id"])
    assert out.select("id", "prediction").rows() == [("1001", 1.5), (None, None), ("1003", 3.5)]


def test_a_model_without_predictors_gives_every_row_the_event_rate():
    risks = result_of("intercept").predict(NEW).probability
    assert_allclose(risks, np.full(len(NEW), patients().died.mean()), rtol=1e-8)


def test_a_typed_model_predicts_without_intervals(run):
    rows, warnings = run(TYPED, "Sex,AGE\nmale,60\n Female ,70\n")
    assert_allclose([float(row[0]) for row in rows[1:]], expit([-0.2, 0.15]), rtol=1e-12)
    assert [row[1:] for row in rows[1:]] == [["", ""], ["", ""]]
    assert "no `covariance`" in warnings


def test_a_typed_covariance_follows_the_order_of_its_coefficients():
    model = typed("y ~ x", {"x": 0.5, "(Intercept)": -1}, covariance=[[0.04, -0.01], [-0.01, 0.25]])
    margin = 1.959963984540054 * np.sqrt(9 * 0.04 - 6 * 0.01 + 0.25)
    ours = predict(model, pl.DataFrame({"x": [3]})).row(0)
    assert_allclose(ours, expit([0.5, 0.5 - margin, 0.5 + margin]), rtol=1e-12)


def test_a_covariance_with_too_few_digits_gives_no_interval_of_zero_width():
    model = typed("y ~ x", {"Intercept": 0, "x": 0}, covariance=[[4, -0.002001], [-0.002001, 1e-6]])
    with pytest.raises(InputError, match=r"row 2: .* negative variance"):
        predict(model, pl.DataFrame({"x": [1, 2000]}))


def test_the_models_missing_codes_and_the_files_own_codes_apply(run, tmp_path):
    model = TYPED | {"variables": TYPED["variables"] | {"age": {"missing": [-99]}}}
    settings = tmp_path / "site.toml"
    settings.write_text('[variables.sex]\ncolumn = "g"\ncodes = {M = "male", F = "female"}\n')
    rows, _ = run(model, "g,age\nM,-99\nM,60\n", "--data-settings", str(settings))
    assert rows[1][0] == ""
    assert float(rows[2][0]) == pytest.approx(expit(-0.2), rel=1e-12)


def test_an_undeclared_level_is_an_error_and_nothing_is_written(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(TYPED))
    (tmp_path / "new.csv").write_text("age,sex\n60,male\n\n,other\n")
    done = cli("predict", tmp_path / "model.json", tmp_path / "new.csv")
    assert (done.returncode, done.stdout) == (2, "")
    assert "new.csv, row 4, column `sex`: `other`" in done.stderr
    assert "The model cannot predict for it" in done.stderr


@pytest.mark.parametrize(
    ("model", "column", "message"),
    [
        (ECHO, {"xx": [1]}, "no column `x`"),
        (ECHO, {"x": ["1", "high"]}, "row 2, column `x`: `high` is not a number"),
        (ECHO | {"variables": {"x": {"range": [0, 9]}}}, {"x": [1, 70]}, "row 2.* outside"),
        (typed("y ~ 0 + log(x)", {"log(x)": 1}), {"x": [None, 1, 0]}, "row 3: .*`log.x.`"),
        (typed("y ~ 0 + x", {"x": 1e300}), {"x": [None, 1e300]}, "row 2: .* too large"),
    ],
)
def test_a_row_that_cannot_be_predicted_for_is_named(model, column, message):
    with pytest.raises(InputError, match=message):
        predict(model, pl.DataFrame(column))


def test_extreme_risks_reach_0_and_1():
    risks = predict(typed("y ~ 0 + x", {"x": 1}), pl.DataFrame({"x": [-1e4, -50, 1e4]}))
    assert_allclose(risks["probability"], [0, np.exp(-50), 1], rtol=1e-12)


def test_kept_columns_are_copied_as_text(run):
    rows, _ = run(ECHO, "x,=id\n1,007\n2,=1+1\n3,NA\n", "--keep", "=id")
    assert [row[0] for row in rows] == ["'=id", "007", "'=1+1", "NA"]
    with pytest.raises(InputError, match="cannot keep `lower`"):
        run(ECHO, "x,lower\n1,2\n", "--keep", "lower")


def test_csv_defuses_formulas_and_leaves_numbers_alone():
    risky = [
        "=1+1",
        "+A1",
        "-2+3",
        "@SUM(A1)",
        " =1",
        "\t1",
        "\r1",
        "\uff1d1",
        "-1\n=2",
        '=A("a,b")',
    ]
    harmless = ["-5", "+1.5e-3", "a=b", "I(x - 1)"]
    frame = pl.DataFrame({"text": risky + harmless}).with_columns(number=-0.5)
    rows = list(csv.reader(io.StringIO(to_csv(frame), newline="")))[1:]
    assert rows == [[text, "-0.5"] for text in (*(f"'{text}" for text in risky), *harmless)]


def test_an_extended_models_intervals_are_from_its_coefficients_t_distributions():
    model = ECHO | {"covariance": [[4.0, 0], [0, 1.0]], "df_residual": 500}
    model["coefficients"] = [
        row | {"df": df} for row, df in zip(ECHO["coefficients"], (4, 30), strict=True)
    ]
    found = predict(model, pl.DataFrame({"x": [0.0, 1e6]}))
    margins = (found["upper"] - found["prediction"]) / np.array([2, 1e6])
    assert_allclose(margins, [2.776445, 2.042272], rtol=1e-6)  # R's qt(0.975, c(4, 30))
