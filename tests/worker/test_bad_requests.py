"""Arguments and models that cannot work, each refused by its cause."""

import json

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.base.limits import MAX_SITES, MAX_TERMS
from fedlogit.common.errors import FedlogitError
from support.cohorts import FORMULA, cohort, dealt
from support.enrolment import run
from support.markers import patients, typed
from support.simulation import World

FRAME = cohort(100)
MODEL = typed("y ~ x", {"Intercept": -0.4, "x": 0.6})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.write_csv("a.csv")
    (tmp_path / "typed.json").write_text(json.dumps(MODEL))
    (tmp_path / "north.csv").write_text("real patients")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "fault"),
    [
        ("fit a.csv", "either a formula"),
        ("fit a.csv ./a.csv --formula y~x1", "given twice"),
        ("fit a.csv --formula y~x1 --save a.csv", "will not overwrite"),
        ("fit a.csv --formula y~x1 --save .", "it is a folder"),
        ("report typed.json", "not a result that fedlogit saved"),
        ("report typed.json --output typed.json", "must be different files"),
        ("demo --write .", "overwrites nothing"),
        ("init a.csv --sites a,b --broker amqp://localhost", "a.csv is not a folder"),
    ],
)
def test_a_refused_command_changes_no_file(folder, command, fault):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(fedlogit.InputError, match=fault):
        run(*command.split())
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_version_and_the_public_names():
    assert run("--version") == f"fedlogit {fedlogit.__version__}\n"
    assert not hasattr(fedlogit, "Study")


@pytest.mark.parametrize(
    ("sites", "options", "fault"),
    [
        ([], {}, "at least one file"),
        ({"a": None}, {}, "there are no data"),
        ({"a": np.eye(3)}, {}, "not ndarray"),
        ({"coordinator": FRAME, "coordinator (site)": FRAME[:50]}, {}, "two sites are named"),
        ("a.csv", {"data_settings": {"sql": {"url": "sqlite://", "query": "1"}}}, "as well"),
        ("a.csv", {"data_settings": {"separator": "; "}}, "one ASCII character"),
        ("a.csv", {"data_settings": {"decimal": ",", "thousands": ","}}, "must differ"),
        (FRAME[:0], {"site_column": "x3"}, "no rows to split"),
        (cohort(MAX_SITES + 1), {"site_column": "x1"}, "Is it the right column"),
        (FRAME.with_columns(x2=np.nan), {}, "complete row; values are missing in `x2`"),
        (FRAME.with_columns(pl.col("x1") * 1e200), {}, "`x1` has values too large"),
        (FRAME[[0, 1, 2, 3]].with_columns(y=pl.Series([1.5, 2, 4, 3]), x3=pl.Series([0, 1, 1, 0])),
         {"family": "gaussian"}, "4 terms need more than 4 rows"),
    ],
)  # fmt: skip
def test_data_that_cannot_be_fitted(sites, options, fault):
    with pytest.raises(fedlogit.InputError, match=fault):
        fedlogit.fit(FORMULA, sites, **options)


@pytest.mark.parametrize(
    ("formula", "fault"), [("log(y) (x1) ~ x2", "expected `~`"), ("y ~ 1*x1", "a number")]
)
def test_a_stray_word_in_a_formula(formula, fault):
    with pytest.raises(fedlogit.InputError, match=fault):
        fedlogit.fit(formula, FRAME)


def test_a_data_file_given_as_a_study(monkeypatch):
    monkeypatch.setattr("fedlogit.common.base.typed_files._MAX_BYTES", 100)
    with pytest.raises(fedlogit.InputError, match="too large to be a settings"):
        fedlogit.fit(sites=FRAME, study="a.csv")


def test_explorer_gives_up_on_one_machine(monkeypatch):
    monkeypatch.setattr("fedlogit.local.federation._MAX_VERSIONS", 1)
    with pytest.raises(fedlogit.FitError, match="did not settle"):
        fedlogit.fit(FORMULA, [FRAME[:50], FRAME[50:]], method="explorer")


def test_a_selection_that_leaves_no_model():
    frame = pl.DataFrame({"y": [0, 0, 1, 1] * 25, "x": [1, -1] * 50})
    with pytest.raises(fedlogit.FitError, match="there is no model"):
        fedlogit.select("y ~ 0 + x", frame)


def test_a_forced_term_whose_coding_depends_on_the_others():
    frame = FRAME.with_columns(g=pl.int_range(100) % 3)
    with pytest.raises(fedlogit.InputError, match="coded differently"):
        fedlogit.select("y ~ 0 + C(g) + C(x3)", frame, force=["C(x3)"])


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (typed("y ~ x", {"Intercept": 0, "x": 1e150}), "log odds exceed"),
        (typed("y ~ x", {f"x{j}": 0 for j in range(MAX_TERMS + 1)}), "more than 600 coefficients"),
    ],
)
def test_a_model_that_cannot_be_validated(model, fault):
    with pytest.raises(fedlogit.FedlogitError, match=fault):
        fedlogit.validate(model, patients(100))


@pytest.mark.parametrize(
    ("limit", "job", "fault"),
    [
        (None, {"external": abs, "risk_column": "g", "markers": ["b"]}, "not both"),
        (None, {"external": typed("y ~ x", {"Intercept": 0, "x": 1e308})}, "infinite prediction"),
        ("extension.options.MAX_CSPML_TERMS", {"estimator": "cspml"}, "cspml takes at most 2"),
        ("extension.columns.MAX_TERMS", {}, "an imputation model passes the limit"),
    ],
)
def test_an_extension_that_cannot_be_made(monkeypatch, limit, job, fault):
    if limit:
        monkeypatch.setattr(f"fedlogit.common.{limit}", 2)
    with pytest.raises(fedlogit.InputError, match=fault):
        fedlogit.extend("y ~ x + b", patients(100), **{"external": MODEL} | job)


def test_too_few_rows_for_the_imputation_model():
    frame = patients(4, family="gaussian").with_columns(g=pl.Series([0.0, 1, 3, 2]))
    external = typed("y ~ x + offset(g)", {"Intercept": 0, "x": 1}, residual_sd=1)
    with pytest.raises(fedlogit.InputError, match="imputation model of `b` has 4 terms"):
        fedlogit.extend("y ~ x + b + offset(g)", frame, external=external, family="gaussian")


def test_cspml_of_an_exact_fit():
    frame = pl.DataFrame({"x": [-1, -1, 1, 1] * 8, "b": [-1, 1] * 16}).with_columns(y="x")
    external = typed("y ~ x", {"Intercept": 0, "x": 1}, residual_sd=1)
    with pytest.raises(fedlogit.FitError, match="fits these rows exactly"):
        fedlogit.extend("y ~ x + b", frame, external=external, family="gaussian", estimator="cspml")


def test_a_site_that_runs_out_of_memory_says_how_much_is_needed(monkeypatch):
    def too_large(*_arguments, **_options):
        raise MemoryError("no room for 1,234 rows")

    world = World(dealt(cohort(60), 2))
    for data in world.data.values():
        monkeypatch.setattr(data, "parts", too_large)
    with pytest.raises(FedlogitError, match=r"ran out of memory: .* 17 bytes for each") as caught:
        world.outcome()
    assert "1,234" not in str(caught.value)
