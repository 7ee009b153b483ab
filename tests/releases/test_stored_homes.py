"""Homes that a release wrote open whole, and their studies go on.

For a new format, `python tests/releases/test_stored_homes.py FOLDER` writes a further fixture.
Never rewrite an old one.
"""

import shutil
import sys
from pathlib import Path

import polars as pl
import pytest

from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.common.wire.messages import Answer
from fedlogit.federation import files
from fedlogit.federation.home import Home, Settings
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.data import ROOT
from support.simulation import World

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("homes-format-*"))
SITES = "s0", "s1"


def world_of(homes, frames):
    world = World(frames)
    for home in homes:
        world.keys[home.name] = Keyring(home.identity, home.roster())
        world.stores[home.name] = Store(home.state_path)
    world.roster = homes[0].roster()
    return world


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_stored_studies_go_on(fixture, tmp_path):
    folder = shutil.copytree(fixture, tmp_path / "homes")
    homes = [Home.open(folder / name) for name in (COORDINATOR, *SITES)]
    assert homes[1].policy().min_rows == Policy().min_rows
    frames = {site: pl.read_csv(folder / f"{site}.csv") for site in SITES}
    world, more = world_of(homes, frames), cohort(20, seed=1)
    world.now += 86_400
    logged = world.stores["s0"].audit_log()
    assert [world.record(name).state for name in ("done", "half", "online")] == [
        "finished", "running", "settled",
    ]  # fmt: skip

    world.data["s0"].append(more)
    world.run()
    for name in "done", "half":
        assert distance(world.result(name), pooled(FORMULA, pl.concat(frames.values()))) < 1e-8
    fresh = World(dealt(pl.concat([*frames.values(), more]), 2)).outcome(method="explorer")
    assert distance(world.result("online"), fresh) < 1e-4
    assert world.stores["s0"].audit_log()[: len(logged)] == logged


def write_fixture(folder):
    names = COORDINATOR, *SITES
    keys = [f"{digit:x}" * 64 for digit in range(1, 7)]
    identities = [Identity(name=n, signing=keys.pop(), agreement=keys.pop()) for n in names]
    roster = Roster(federation="fixture", members={each.name: each.member for each in identities})
    settings = Settings(trial=True, broker=("amqp://localhost",))
    homes = [Home.create(folder / each.name, each, settings) for each in identities]
    for home in homes:
        files.save(home.roster_path, roster)
    frames = dealt(cohort(80).with_columns(pl.col("x1", "x2").round(2)), 2)
    for site, frame in frames.items():
        frame.write_csv(folder / f"{site}.csv")
    world = world_of(homes, frames)
    world.outcome(name="done")
    world.outcome(name="online", method="explorer")
    world.wire.clear()
    world.submit(name="half")
    while len(world.sent(Answer)) < 5:
        world.step(world.random.choice(names))
    world.step(COORDINATOR)
    for store in world.stores.values():
        store.close()


if __name__ == "__main__":
    write_fixture(Path(sys.argv[1]))
