"""A live model, when clocks step back and sites die."""

import pytest

from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import cohort, dealt
from support.explorer import live

pytestmark = pytest.mark.usefixtures("few_rounds")
YEAR = 365 * 86_400


def states(world):
    return [each.state for each in world.result().posterior.sites]


def test_a_site_whose_clock_steps_back_still_watches_its_data():
    world = live(dealt(cohort(120), 2), policy=Policy())
    world.skew["s0"] = -YEAR
    world.data["s0"].append(cohort(20, seed=1))
    world.run()
    assert (world.result().n, world.result().converged) == (140, True)


def test_a_coordinator_whose_clock_steps_back_waits_no_longer_for_a_site():
    world = live(dealt(cohort(120), 3), policy=Policy())
    world.leave("s2")
    for skew in 0, -YEAR:
        world.skew[COORDINATOR] = skew
        world.data["s0"].append(cohort(20, seed=1))
        world.run()
    assert (world.result().n, world.result().converged) == (160, True)


def test_a_dead_site_does_not_stay_current():
    world = live(dealt(cohort(120), 3), policy=Policy())
    world.leave("s2")
    for _ in range(8):
        world.now += 10
        world.run()
    assert (states(world), world.record().state) == (["current", "current", "away"], "settled")
    seen = [each.last_seen for each in world.result().posterior.sites]
    assert seen[2] < seen[0]
    world.away.clear()
    world.run()
    assert states(world) == ["current"] * 3
