"""`fit` and `demo` as a user runs them: what goes where, and the exit status."""

import json
import subprocess
import sys

import pandas as pd
import polars as pl
import pytest

import fedlogit
from fedlogit.common.base.limits import MAX_FORMULA_CHARS, MAX_SITES, MAX_TERMS
from support.broker import free_ports
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.data import cli

FRAME = cohort(200)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME[:120].write_csv("a.csv")
    FRAME[120:].write_csv("b.csv")
    return tmp_path


def test_json_goes_to_standard_output_and_to_the_saved_file(folder):
    done = cli("fit", "a.csv", "b.csv", "--formula", FORMULA, "--json", "--save", "m.json")
    assert (done.returncode, done.stderr) == (0, "")
    printed = json.loads(done.stdout)
    assert printed == json.loads((folder / "m.json").read_text())
    fixed = {"format": 1, "method": "glore", "formula": FORMULA, "n": 200, "converged": True}
    assert printed.items() >= (fixed | {"sites": ["a", "b"], "warnings": []}).items()
    assert printed["hosmer_lemeshow"]["df"] == 8
    assert distance(fedlogit.Result.load("m.json"), pooled(FORMULA, FRAME)) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["a.csv", "c.csv", "--formula", FORMULA], 2, "c.csv"),
        (["a.csv", "b.csv", "--formula", "y ~ x11"], 2, "`x11`"),
        (["a.csv", "b.csv", "--formula", "y ~ x1 +* x2"], 2, "formula"),
        (["a.csv", "b.csv", "--formula", "y ~ __import__('os')"], 2, "formula"),
        (["a.csv", "b.csv", "--formula", "x1 ~ x2"], 2, "`x1`"),
        (["a.csv", "b.csv"], 2, "--formula"),
        (["a.csv", "./a.csv", "--formula", FORMULA], 2, "given twice"),
        (["a.csv", "--formula", FORMULA, "--save", "a.csv"], 2, "will not overwrite"),
        (["a.csv", "--formula", FORMULA, "--report", "no/r.html"], 2, "folder does not exist"),
        (["a.csv", "--formula", FORMULA, "--broker", "CLOSED"], 1, "cannot connect to the broker"),
    ],
)
def test_one_clear_message_and_the_right_status(folder, arguments, status, message):
    closed = f"amqp://user:secret@127.0.0.1:{free_ports(1)[0]}"
    done = cli("fit", *(closed if word == "CLOSED" else word for word in arguments))
    assert (done.returncode, done.stdout) == (status, "")
    assert done.stderr.startswith("error: ")
    assert done.stderr.count("error: ") == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert "secret" not in done.stderr


def test_paths_and_frames_of_either_kind_give_one_fit(folder):
    frames = {"a": "a.csv", "b": pd.DataFrame(FRAME[120:160].to_dict(as_series=False))}
    result = fedlogit.fit(FORMULA, sites=frames | {"coordinator": FRAME[160:]})
    assert distance(result, pooled(FORMULA, FRAME)) < 1e-8
    assert result.sites == ["a", "b", "coordinator (site)"]


def test_files_with_one_name_are_told_apart(folder):
    (folder / "other").mkdir()
    (folder / "b.csv").rename(folder / "other" / "a.csv")
    assert fedlogit.fit(FORMULA, ["a.csv", "other/a.csv"]).sites == ["a.csv", "other/a.csv"]


def test_options_override_a_study_file(folder):
    (folder / "s.toml").write_text(f'formula = "{FORMULA}"\n[variables.x3]\nlevels = [1, 0]\n')
    result = fedlogit.fit(sites=["a.csv", "b.csv"], study="s.toml", method="explorer")
    assert (result.method, list(result.params)[-1]) == ("explorer", "x3[T.0]")
    assert result.hosmer_lemeshow.df == 8
    with pytest.raises(TypeError, match="did you mean `firth`"):
        fedlogit.fit(FORMULA, ["a.csv"], frith=True)


def test_a_policy_applies_on_one_machine_only_when_given(folder):
    sites = [FRAME[:5], FRAME[5:]]
    (folder / "policy.toml").write_text("require_approval = true\n")
    assert fedlogit.fit(FORMULA, sites).n == 200
    with pytest.raises(fedlogit.FedlogitError, match="site site1: refused by policy rule min_rows"):
        fedlogit.fit(FORMULA, sites, policy="policy.toml")


def test_requests_past_the_limits_are_refused():
    with pytest.raises(fedlogit.InputError, match=f"{MAX_SITES} sites"):
        fedlogit.fit(FORMULA, dealt(cohort(300), MAX_SITES + 1))
    with pytest.raises(fedlogit.InputError, match=str(MAX_FORMULA_CHARS)):
        fedlogit.fit("y ~ x1" + " + x1" * 5000, [FRAME])
    with pytest.raises(fedlogit.InputError, match=str(MAX_TERMS)):
        fedlogit.fit("y ~ " + " + ".join(f"v{j}" for j in range(MAX_TERMS + 1)), [FRAME])
    patients = cohort(5000).with_columns(id=pl.format("P{}", pl.int_range(5000)))
    with pytest.raises(fedlogit.InputError, match="too many levels"):
        fedlogit.fit("y ~ id", dealt(patients, 2))


def test_help_loads_nothing_heavy():
    script = "import sys, fedlogit.cli as c; c.build(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "polars", "pydantic", "cryptography", "pika"} & set(loaded)


@pytest.mark.parametrize("transport", ["embedded", pytest.param("amqp", marks=pytest.mark.broker)])
def test_the_demo(transport, request):
    broker = ["--broker", request.getfixturevalue("broker_url")] if transport == "amqp" else []
    done = cli("demo", *broker)
    assert done.returncode == 0, done.stderr
    assert "exchange 2" in done.stderr
    for words in "simulated", "pooled", "river: away", "river: current", "troponin":
        assert words in done.stdout
    assert float(done.stdout.split("differ by at most ")[1].split()[0]) < 1e-8
