"""What version 0.2.0 stored and offered still works: format 2, an analyst, and studies in flight.

`PYTHONPATH=tests python tests/releases/test_second_release_fixture.py` has the release write the
fixture. Do not rewrite it to make a test pass.
"""

import json
import sqlite3
import subprocess
import tarfile
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from support import interface
from support.released_studies import FIXTURE, POLICIES, SITES, STUDIES, frames
from support.transcripts import main_numbers
from support.upgrades import (
    COORDINATOR,
    Federation,
    Version,
    installed_release,
    python_of,
    use_dummy_keys,
    write_toml,
)

ANALYST, BY_ANALYST = "analyst", "logistic"
_KINDS = """logistic linear poisson firth fixed-sites random-sites cluster crude splines impute
    cross-validate-rows select describe validate synthetic cspml private-fit private-table"""
IN_FLIGHT = {"explorer": {"formula": "y ~ age + sex", "method": "explorer"}} | {
    name: STUDIES[name] for name in _KINDS.split()
}
#: EXPLORER stops within a tolerance, by a path that timing decides. A private study draws noise.
TOLERANCES = {"explorer": 1e-3, "private-fit": 0.05, "private-table": 0.05}


def unpacked(folder, version):
    with tarfile.open(FIXTURE / "homes.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    for site, frame in frames().items():
        frame.write_csv(folder / f"{site}.csv")
    federation = Federation(folder, version)
    federation.now += 3600
    return federation


def approve(federation):
    """Whether any study was waiting for a site's decision."""
    waiting = [
        (site, study["name"])
        for site in SITES
        for study in federation.status(site)["studies"]
        if study["state"] == "awaiting approval"
    ]
    for site, name in waiting:
        federation.command(site, "approve", name)
    return bool(waiting)


def finish(federation, version):
    """The studies' numbers in the end, and the JSON keys that were printed on the way."""
    for each in set(federation.versions.values()):
        each("fix_secrets")
    printed = [("status", federation.status())]
    federation.run()
    while approve(federation):
        federation.run()
    results = {name: federation.printed_result(name) for name in IN_FLIGHT}
    seen = json.loads(federation.as_analyst(version, ANALYST, "status", "--json"))
    assert BY_ANALYST in [study["name"] for study in seen["studies"]]
    printed += [(f"result of {name}", result) for name, result in results.items()]
    printed += [("status", federation.status()), ("status of a site", federation.status("s0"))]
    printed += [("status of an analyst", seen)]
    printed += [(f"audit of {entry['event']}", entry) for entry in federation.audit("s0")]
    keys = {key for what, value in printed for key in interface.json_keys(value, what)}
    return {name: main_numbers(result) for name, result in results.items()}, keys


def resume(folder, old_sites=()):
    with ExitStack() as stack:
        new = stack.enter_context(Version())
        federation = unpacked(folder, new)
        if old_sites:
            federation.switch(stack.enter_context(Version(installed_release("0.2.0"))), *old_sites)
        assert {study["state"] for study in federation.status()["studies"]} == {"running"}
        logged = federation.audit("s0")
        outcome = finish(federation, new)
        assert federation.audit("s0")[: len(logged)] == logged
        assert federation.complaints == []
        return outcome


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return resume(tmp_path_factory.mktemp("homes"))


def assert_as_released(numbers):
    for name, expected in json.loads((FIXTURE / "numbers.json").read_text()).items():
        tolerance = TOLERANCES.get(name, 1e-8)
        (n, auc, *figures), (wanted_n, wanted_auc, *wanted) = numbers[name], expected
        if name == "private-fit":  # Its standard errors differ by 7% from one run to the next.
            figures, wanted = figures[::2], wanted[::2]
        found, wanted = ([x or 0 for x in own] for own in ([n, *figures], [wanted_n, *wanted]))
        assert found == pytest.approx(wanted, rel=tolerance), name
        # Under format 2 the AUC comes from groups whose edges are secret and random.
        assert (auc or 0) == pytest.approx(wanted_auc or 0, abs=0.02), name


def held(name):
    return set((FIXTURE / name).read_text().splitlines())


def by_kind(keys):
    """Studies share most of their keys, so listing them for each would fill the fixture."""
    shared = (key.split(".", 1) for key in keys)
    return {f"{'result' if what.startswith('result') else what}.{key}" for what, key in shared}


def test_the_studies_in_flight_end_with_the_same_numbers(finished):
    assert_as_released(finished[0])


def test_they_do_so_beside_a_site_that_has_not_upgraded(tmp_path):
    assert_as_released(resume(tmp_path, ["s1"])[0])


def test_no_json_key_has_gone(finished):
    assert sorted(held("json-keys.txt") - by_kind(finished[1])) == []


def test_no_function_argument_command_flag_or_setting_has_gone():
    assert sorted(held("interface.txt") - interface.declared()) == []


def cut_off(folder, old):
    """Each study is left a few exchanges in, and one site's answer to the next is lost."""

    def advance(*parties):
        for party in parties:
            while federation.step(party):
                pass

    federation = Federation.create(folder, frames(), old, "--analysts", ANALYST)
    use_dummy_keys(folder)
    for site in SITES:
        federation.set_policy(site, **POLICIES["format-2"])
    federation.run()
    for name, fields in IN_FLIGHT.items():
        if name == BY_ANALYST:
            write_toml(path := folder / f"{name}.toml", fields)
            federation.as_analyst(old, ANALYST, "submit", path)
        elif name != "linear":
            federation.submit(name, **fields)
    advance(*federation.versions)
    federation.submit("linear", **STUDIES["linear"])  # It needs the fewest exchanges.
    advance(*federation.versions, *federation.versions, COORDINATOR, "s1")
    print(federation.command(COORDINATOR, "status"))
    federation.switch(old)


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", 0
    return None if entry.name.endswith(".lock") else entry


def write_fixture(first, second):
    release = installed_release("0.2.0")
    with Version(release) as old:
        cut_off(first, old)
        for path in first.rglob("*.sqlite3"):
            with closing(sqlite3.connect(path)) as store:
                store.execute("VACUUM")
        with tarfile.open(FIXTURE / "homes.tar.xz", "w:xz") as archive:
            for name in COORDINATOR, *SITES, ANALYST:
                archive.add(first / name, name, filter=anonymous)
        numbers, keys = finish(unpacked(second, old), old)
    lines = (f"  {json.dumps(name)}: {json.dumps(values)}" for name, values in numbers.items())
    (FIXTURE / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (FIXTURE / "json-keys.txt").write_text("".join(f"{key}\n" for key in sorted(by_kind(keys))))
    python, environment = python_of(release)
    declared = subprocess.check_output([*python, interface.__file__], env=environment)
    (FIXTURE / "interface.txt").write_bytes(declared)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        write_fixture(Path(first), Path(second))
