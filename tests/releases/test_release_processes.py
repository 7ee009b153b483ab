"""The release's commands beside this version's, as processes on a real broker."""

import subprocess

import pytest

from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.processes import Parties, eventually
from support.upgrades import installed_release, python_of

ROWS = cohort(120)


@pytest.mark.broker
@pytest.mark.long
def test_a_running_federation_upgrades_a_site_and_then_its_coordinator(tmp_path, broker_url):
    python, environment = python_of(installed_release())
    release = [*python, "-m", "fedlogit"]

    def as_released(*arguments):
        subprocess.run([*release, *arguments], env=environment, check=True, capture_output=True)

    def submit_as_released(name, method):
        path = tmp_path / f"{name}.toml"
        path.write_text(f'formula = "{FORMULA}"\nmethod = "{method}"\n')
        as_released("submit", parties.hub, path)

    as_released("init", tmp_path, "--sites", "s0,s1", "--broker", broker_url)
    with Parties(tmp_path, dealt(ROWS, 2)) as parties:
        parties.start("coordinator", "s0", command=release, env=environment)
        parties.start("s1")
        submit_as_released("online", "explorer")
        submit_as_released("before", "glore")
        as_released("result", parties.hub, "before", "--wait", "120")

        parties.kill("coordinator")
        parties.start("coordinator")
        parties.submit("after")
        for name in "before", "after":
            assert distance(parties.result(name), pooled(FORMULA, ROWS)) < 1e-8
        parties.export("s0", dealt(ROWS, 2)["s0"].vstack(cohort(20, seed=1)))
        parties.settled_at("online", 140)
        eventually(lambda: parties.status()["versions"]["s1"] == parties.status()["version"])
        assert parties.status()["versions"]["s0"] in (None, "0.1.0")
        assert not any("protocol version" in parties.log(name) for name in parties.running)
