"""The protocol under seeded delay, duplication, reordering, crashes, wrong clocks and restores.

`make simulate` runs 1,000 schedules of each method, and a crash at every single write.
"""

import os
import random
from dataclasses import replace
from functools import cache

import polars as pl
import pytest

from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Upload
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.coordinator.lifecycle.restores import announce
from fedlogit.federation.operating.backups import ended_copy
from fedlogit.worker.engine.snapshots import Snapshots
from support.checks import assert_audited, assert_private
from support.cohorts import cohort, dealt, distance
from support.simulation import Faults
from support.simulation import UnsealedWorld as World

SCHEDULES = int(os.environ.get("FEDLOGIT_SCHEDULES", 5))
#: The crash points are dealt into this many tests, so that no core is left with them all.
SHARES = 40 if SCHEDULES >= 1000 else 1
FRAMES = dealt(cohort(90), 3)
MORE = cohort(15, seed=1)


def schedule(seed):
    draw = random.Random(seed).uniform
    return Faults(draw(0, 0.7), draw(0, 0.4), crash=draw(0, 0.04), disconnect=draw(0, 0.04))


def glore(faults=None, seed=0):
    """From its first answer on, each site's file keeps changing."""
    world = World(FRAMES, faults=faults, seed=seed)

    def rewrite_files():
        for site in {seen.sender for seen in world.sent(Answer)}:
            world.data[site].replace(FRAMES[site][world.random.randrange(1, 15) :])

    world.submit()
    world.run(rewrite_files)
    return world


def explorer(faults=None, seed=0):
    """At some moment one site gains rows, and another loses some."""
    world = World(FRAMES, faults=faults, seed=seed)
    changes = [("s0", pl.concat([FRAMES["s0"], MORE])), ("s1", FRAMES["s1"][10:])]

    def change_files(chance=0.03):
        while changes and world.chance(chance):
            site, rows = changes.pop()
            world.data[site].replace(rows)

    world.submit(method="explorer")
    world.run(change_files)
    change_files(1)
    world.run()
    return world


@cache
def undisturbed(method):
    return method()


def assert_same_outcome(method, world):
    expected, result = undisturbed(method).result(), world.result()
    assert_private(world)
    assert_audited(world)
    assert not any(store.outbox() for store in world.stores.values())
    if method is glore:
        assert result == expected
        assert not any(store.keys("run/") for store in world.stores.values())
    else:
        assert world.record().state == "settled"
        assert (result.n, result.events) == (95, expected.events)
        assert distance(result, expected) < 1e-4


@pytest.mark.parametrize("seed", range(SCHEDULES))
@pytest.mark.parametrize("method", [glore, explorer])
@pytest.mark.long
def test_a_random_schedule(method, seed):
    assert_same_outcome(method, method(schedule(seed), seed))


@pytest.mark.parametrize("share", range(SHARES))
@pytest.mark.parametrize("method", [glore, explorer])
@pytest.mark.long
def test_a_crash_at_each_write(method, share):
    points = undisturbed(method).points
    for point in range(1 + share, points + 1, SHARES if SHARES > 1 else points // 8 | 1):
        world = method(Faults(crash_at=point))
        assert world.crashes == 1
        assert_same_outcome(method, world)


@pytest.mark.parametrize("seed", range(SCHEDULES // 5))
def test_sites_that_come_and_go_while_explorer_starts(seed):
    formula, world = "y ~ x2 + x1*x3", World(FRAMES, faults=schedule(seed), seed=seed)
    world.submit(formula, method="explorer")
    for _ in range(12):
        for site in FRAMES:
            world.away.discard(site) if world.chance(0.7) else world.leave(site)
        for _ in range(world.random.randrange(40)):
            world.step(
                world.random.choice([name for name in world.stores if name not in world.away])
            )
        world.now += world.random.choice([0, 2, 11])
    world.away.clear()
    world.run()
    assert_private(world)
    expected = World(FRAMES).outcome(formula, method="explorer")
    assert (world.record().state, world.result().n) == ("settled", 90)
    assert distance(world.result(), expected) < 1e-4


@pytest.mark.parametrize("seed", range(SCHEDULES // 5))
@pytest.mark.parametrize("method", [glore, explorer])
def test_a_random_schedule_with_clocks_that_jump(method, seed):
    world = method(replace(schedule(seed), clock=0.04), seed)
    assert_same_outcome(method, world)


def restore(world, name, backup):
    """As `fedlogit restore` does: a coordinator's first messages are in its store beforehand."""
    if name == COORDINATOR:
        keys, now = world.keys[name], world.now + world.skew.get(name, 0)
        party = Party(keys, backup, None, CoordinatorLogic(keys), lambda: now)
        party.act(lambda turn: announce(turn, keys.roster.sites))
    world.restore(name, backup.dump())


@pytest.mark.parametrize("seed", range(SCHEDULES // 5))
@pytest.mark.parametrize("method", ["glore", "explorer"])
def test_a_restore_at_a_random_moment(method, seed):
    """The study is right or says that it is not, and the next one is right."""
    world = World(FRAMES, faults=replace(schedule(seed), clock=0.01), seed=seed)
    name = list(world.stores)[seed % 4]

    def steps(most):
        for _ in range(world.random.randrange(most)):
            world.step(world.random.choice(list(world.stores)))

    world.submit(method=method)
    while not world.sent(Answer | Upload, "s0" if name == COORDINATOR else name):
        steps(8)
    steps(60)
    backup = ended_copy(world.stores[name], name == COORDINATOR)
    steps(60)
    restore(world, name, backup)
    world.run()
    record, expected = world.record(), undisturbed(glore).result()
    if record.state == "finished":
        assert world.result().coefficients == expected.coefficients
    else:
        assert record.error or any(name in warning for warning in record.warnings)
    assert world.outcome(name="next").coefficients == expected.coefficients
    assert_private(world)


def test_a_backup_from_just_before_a_sites_about_holds_up_no_study():
    world = World(FRAMES)
    world.run()
    world.party(COORDINATOR).act(lambda turn: turn.put("about/s2", None))
    restore(world, COORDINATOR, ended_copy(world.stores[COORDINATOR], True))
    assert world.outcome().coefficients == undisturbed(glore).result().coefficients


def test_the_simulation_notices_a_site_that_keeps_no_snapshot(monkeypatch):
    monkeypatch.setattr(Snapshots, "_take", lambda self, turn, task: self._read(turn, task))
    with pytest.raises(AssertionError):
        assert_same_outcome(glore, glore(Faults(crash=0.03)))


@pytest.mark.long
def test_the_simulation_notices_a_pad_that_is_used_twice(monkeypatch):
    monkeypatch.setattr(Snapshots, "get", lambda self, turn, task: self._read(turn, task))
    get = Store.get
    monkeypatch.setattr(
        "support.simulation._Store.get", lambda s, key: None if "/answer/" in key else get(s, key)
    )
    with pytest.raises(AssertionError, match="one pad masked two"):
        assert_private(glore(Faults(delay=0.5, crash=0.03)))


def test_sites_that_connect_one_at_a_time():
    world = World(FRAMES)
    world.submit()
    for site in list(FRAMES) * 20:
        world.visit(site)
    assert world.result() == undisturbed(glore).result()


def test_a_broker_that_loses_its_queues_costs_nothing():
    world = World(FRAMES)
    world.leave("s2")
    world.submit()
    world.run()
    world.queues["s2"].clear()
    world.away.clear()
    world.run()
    assert world.result() == undisturbed(glore).result()


def test_a_deadline_names_the_absent_site():
    world = World(FRAMES)
    world.leave("s1")
    world.submit(deadline_hours=2)
    world.run()
    assert list(world.record().waiting) == ["s1"]
    world.now += 7200
    world.kill(COORDINATOR)
    world.run()
    assert world.record().error == "the deadline passed while waiting for site s1"


@pytest.mark.long
def test_many_studies_at_once_with_one_that_fails():
    world = World(FRAMES, faults=schedule(1))
    for number in range(6):
        world.submit(name=f"g{number}")
    world.submit("y ~ absent", name="bad")
    world.submit(name="online", method="explorer")
    world.run()
    expected = undisturbed(glore).result().coefficients
    assert [world.result(f"g{number}").coefficients for number in range(6)] == [expected] * 6
    assert "`absent`" in world.record("bad").error
    assert world.result("online").n == 90
