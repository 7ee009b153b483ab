"""Disclosure control, and new key holders, change no number of a live model."""

import os

import polars as pl
import pytest

from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.coordinator.explorer.holders import replacement
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.tables.settings import DataSettings
from support.checks import assert_private
from support.cohorts import LiveData, cohort, dealt, distance
from support.explorer import assert_fits
from support.ordinary import DATA_SETS, series
from support.simulation import Faults, World


@pytest.mark.parametrize("name", ["heart", "pancreas"])
def test_an_ordinary_model_runs_unattended_to_the_same_posterior(name):
    sites, study = DATA_SETS[name].sites(), series(name, complete_cases=False)[5]
    found, before = (
        World(sites, policy=Policy(format=each)).outcome(method="explorer", **study)
        for each in (2, 1)
    )
    assert found.n == before.n and distance(found, before) < 1e-4


@pytest.mark.parametrize("seed", range(int(os.environ.get("FEDLOGIT_LIVES", 1))))
def test_a_studys_life_among_crashes(seed):
    frame = cohort(420).with_row_index("id")
    faults = Faults(delay=0.3, duplicate=0.1, crash=0.01, disconnect=0.01)
    world = World(dealt(frame[:300], 3), policy=Policy(format=2), faults=faults, seed=seed)
    world.data["s0"] = LiveData(frame[:100], DataSettings(id="id"))
    world.outcome("y ~ x1 * x3 + x2", method="explorer", wait_for_all=True)
    corrected = frame[:2].with_columns(y=1 - pl.col("y"))
    world.data["s0"].replace(pl.concat([corrected, frame[3:100], frame[300:360]]))
    world.now += 1
    for _ in range(world.random.randrange(12)):
        world.step(world.random.choice(list(world.stores)))
    store = world.stores[COORDINATOR]
    store.queue_command(replacement(store, world.record(), world.roster, ["s1", "s2"]))
    world.add_site("late", frame[360:], Policy(format=2))
    world.run()
    assert_fits(world)
    assert_private(world)
    assert [each.n for each in world.result().posterior.calibration] == [59]
