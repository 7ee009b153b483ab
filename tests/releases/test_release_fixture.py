"""What version 0.1.0 stored and offered still works. This needs no git history.

`PYTHONPATH=tests python tests/releases/test_release_fixture.py FOLDER` has the release write the
fixture. Do not rewrite it to make a test pass.
"""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import polars as pl
import pytest

import fedlogit
from fedlogit.common.wire.identity import COORDINATOR
from support import interface
from support.cohorts import cohort
from support.data import ROOT
from support.upgrades import (
    FRAMES,
    STUDIES,
    Federation,
    Version,
    installed_release,
    python_of,
    use_dummy_keys,
)

FIXTURE = ROOT / "tests" / "fixtures" / "release-0.1.0"
FIGURES = "estimate", "std_error"


def finish(federation):
    """The studies' numbers in the end, and the JSON keys that were printed on the way."""
    printed = [("status", federation.status())]
    federation.run()
    results = {name: federation.printed_result(name) for name in (*STUDIES, "live")}
    printed += [(f"result of {name}", result) for name, result in results.items()]
    printed += [("status", federation.status()), ("status of a site", federation.status("s0"))]
    printed += [(f"audit of {entry['event']}", entry) for entry in federation.audit("s0")]
    keys = {key for what, value in printed for key in interface.json_keys(value, what)}
    numbers = {
        name: [
            result["n"],
            result["auc"] or 0,
            *(c[k] or 0 for c in result["coefficients"] for k in FIGURES),
        ]
        for name, result in results.items()
    }
    return numbers, keys


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = shutil.copytree(FIXTURE / "homes", tmp_path_factory.mktemp("release") / "homes")
    with Version() as new:
        federation = Federation(folder, new)
        federation.now += 86_400
        assert {study["state"] for study in federation.status()["studies"]} == {"running"}
        logged = federation.audit("s0")
        outcome = finish(federation)
        assert federation.audit("s0")[: len(logged)] == logged
        assert federation.complaints == []
        return outcome


def held(name):
    return set((FIXTURE / name).read_text().splitlines())


@pytest.mark.parametrize("name", [*STUDIES, "live"])
def test_a_study_that_was_in_flight_ends_with_the_same_numbers(name, finished):
    expected = json.loads((FIXTURE / "numbers.json").read_text())[name]
    # EXPLORER stops within a tolerance, by a path that timing decides.
    tolerance = 1e-4 if name in ("explorer", "live") else 1e-9
    assert finished[0][name] == pytest.approx(expected, rel=tolerance)


def test_no_json_key_has_gone(finished):
    assert sorted(held("json-keys.txt") - finished[1]) == []


def test_no_function_argument_command_flag_or_setting_has_gone():
    assert sorted(held("interface.txt") - interface.declared()) == []


def test_the_check_notices_what_has_gone(monkeypatch):
    monkeypatch.delattr(fedlogit.Result.__base__, "to_json")
    assert "Result.to_json" in held("interface.txt") - interface.declared()


def test_each_key_of_a_saved_result_is_an_attribute():
    path = FIXTURE / "saved.json"
    result = fedlogit.Result.load(path)
    assert [key for key in json.loads(path.read_text()) if not hasattr(result, key)] == []


def write_fixture(folder):
    """Every study is cut off part-way, and `live` while it takes in new rows."""
    scratch, release = folder / "scratch", installed_release()
    with Version(release) as old:
        federation = Federation.create(scratch, FRAMES, old)
        use_dummy_keys(scratch)
        federation.submit("live", **STUDIES["explorer"])
        federation.run()
        for name, fields in STUDIES.items():
            federation.submit(name, **fields)
            if name == "firth":
                federation.export("s0", pl.concat([FRAMES["s0"], cohort(20, seed=1)]))
            for party in federation.versions:  # each study moves on by one exchange
                while federation.step(party):
                    pass
        federation.step(COORDINATOR)
        federation.step("s1")
        federation.switch(old)
        unwanted = shutil.ignore_patterns("*.lock", *(f"{n}.toml" for n in (*STUDIES, "live")))
        for path in shutil.copytree(scratch, folder / "homes", ignore=unwanted).rglob("*.sqlite3"):
            with closing(sqlite3.connect(path)) as store:
                store.execute("VACUUM")
        print(federation.command(COORDINATOR, "status"))
        numbers, keys = finish(federation)
        federation.command(COORDINATOR, "result", "glore", "--save", folder / "saved.json")
    shutil.rmtree(scratch)
    lines = (f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in numbers.items())
    (folder / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "json-keys.txt").write_text("".join(f"{key}\n" for key in sorted(keys)))
    python, environment = python_of(release)
    declared = subprocess.check_output([*python, interface.__file__], env=environment)
    (folder / "interface.txt").write_bytes(declared)


if __name__ == "__main__":
    write_fixture(Path(sys.argv[1]).resolve())
