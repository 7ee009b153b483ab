"""EXPLORER while sites come and go and their rows change, under the default policy."""

import gc
import itertools
import os
import tracemalloc

import polars as pl
import pytest

from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import Command
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin, Upload
from fedlogit.common.wire.packing import pack
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from support.cohorts import cohort, dealt, distance
from support.data import everything, shared
from support.simulation import World

FRAME = cohort(240)
MORE = cohort(60, seed=1)


def fresh(*frames):
    return World({"all": pl.concat(frames)}, policy=UNRESTRICTED).outcome(method="explorer")


def settled(frames=None, **options):
    world = World(frames or dealt(FRAME, 3), **options)
    world.outcome(method="explorer")
    return world


def assert_current(world, *frames):
    result = world.result()
    expected = fresh(*(frames or (data.frame for data in world.data.values())))
    assert result.converged
    assert result.n == expected.n
    assert distance(result, expected) < 1e-4


def states(world):
    return {each.site: each.state for each in world.result().posterior.sites}


def stored_bytes(world):
    stores = world.stores.values()
    return sum(len(pack(store.get(key))) for store in stores for key in store.keys(""))


def test_a_settled_study_sends_nothing():
    world = settled()
    sent, size = len(world.wire), stored_bytes(world)
    for _ in range(5):
        world.now += 86_400
        world.run()
    assert (len(world.wire), stored_bytes(world)) == (sent, size)


def test_new_corrected_and_deleted_rows():
    world = settled()
    world.data["s0"].append(MORE)
    world.run()
    assert_current(world)
    rows = world.data["s1"].frame
    world.data["s1"].replace(pl.concat([rows[:12].with_columns(y=1 - pl.col("y")), rows[12:]]))
    world.data["s2"].replace(world.data["s2"].frame[25:])
    world.run()
    assert_current(world)
    assert world.result().posterior.history[0].n < world.result().n


def test_rows_that_repeat_others_count_each_time():
    world = settled()
    world.data["s0"].append(world.data["s0"].frame[:15])
    world.run()
    assert_current(world)
    world.data["s0"].replace(world.data["s0"].frame[15:])
    world.run()
    assert_current(world, FRAME)


def test_the_same_rows_exported_again_change_nothing():
    world = settled(policy=Policy(min_new_rows=1))
    sent, rows = len(world.wire), world.data["s0"].frame
    world.data["s0"].replace(rows.reverse().select("x3", "x2", "y", "x1", note=pl.lit("new")))
    world.run()
    assert len(world.wire) == sent


@pytest.mark.parametrize("restart", [False, True])
def test_changes_are_held_back_until_there_are_enough(restart):
    world = settled()
    uploads = len(world.sent(Upload))
    world.data["s0"].append(MORE[:9])
    if restart:
        world.kill("s0")
    world.run()
    assert len(world.sent(Upload)) == uploads
    world.data["s0"].append(MORE[9:10])
    world.run()
    assert_current(world)


def test_a_few_deletions_are_held_back_too():
    world = settled()
    world.data["s0"].replace(world.data["s0"].frame[9:])
    world.run()
    assert world.result().n == 240


def test_an_evaluation_sees_no_row_that_is_held_back():
    world = settled()
    world.data["s0"].append(MORE[:1])
    world.kill("s1")
    world.run()
    world.evaluate()
    world.run()
    assert world.result("study.evaluation").n == 240
    assert world.result().auc == world.result("study.evaluation").auc > 0.6
    world.data["s0"].append(MORE[1:])
    world.run()
    assert world.result().auc is None


@pytest.mark.long
def test_one_row_at_a_time():
    world = settled(policy=Policy(min_new_rows=1))
    for row, site in zip(range(12), itertools.cycle(world.data)):
        world.data[site].append(MORE[row])
        world.now += 1
        world.quiesce()
        assert world.result().n == 241 + row
    assert_current(world)


def test_factors_survive_a_restart():
    world = settled()
    uploads, version = len(world.sent(Upload)), world.result().posterior.version
    for name in world.stores:
        world.kill(name)
    world.run()
    assert (len(world.sent(Upload)), world.result().posterior.version) == (uploads, version)


def test_two_sites_go_on_while_the_third_is_away_and_it_catches_up():
    world = settled()
    world.leave("s0")
    for start in range(0, 60, 10):
        world.data["s1"].append(MORE[start : start + 10])
        world.run()
        assert world.result().n == 250 + start
    assert world.result().converged
    assert states(world) == {"s0": "away", "s1": "current", "s2": "current"}
    assert len(world.queues["s0"]) == 1
    newest, sent = world.result().posterior.version, len(world.wire)
    world.away.clear()
    world.run()
    later = [seen.message for seen in world.wire[sent:] if isinstance(seen.message, Bulletin)]
    assert min(bulletin.posterior.version for bulletin in later) == newest
    assert_current(world)


@pytest.mark.parametrize("order", [*itertools.permutations(["s0", "s1", "s2"])][::2], ids="".join)
def test_sites_that_are_never_online_together(order):
    world = World(dealt(FRAME, 3))
    world.submit(method="explorer")
    for site in order * 10:
        world.visit(site)
    assert world.result().n == 240
    assert distance(world.result(), fresh(FRAME)) < 1e-3


@pytest.mark.parametrize(("name", "outcome"), [("pancreas", "status"), ("edinburgh_mi", "mi")])
@pytest.mark.long
def test_ten_visits_are_enough_for_sites_split_by_outcome(name, outcome):
    frame = shared(name).sort(outcome, maintain_order=True)
    world, formula = World(dealt(frame, 3)), everything(frame, outcome)
    world.submit(formula, method="explorer")
    for site in list(world.data) * 10:
        world.visit(site)
    expected = World({"all": frame}, policy=UNRESTRICTED).outcome(formula, method="explorer")
    assert distance(world.result(), expected) < 1e-3


def test_status_says_what_uploads_wait_for():
    world = World(dealt(FRAME, 3))
    world.submit(method="explorer")
    world.visit("s0")
    assert "uploads from s0 are waiting for more sites" in world.record().stage
    world.visit("s1")
    assert set(world.record().waiting) == {"s2"}
    world.visit("s2")
    assert "waiting for key holders" in world.record().stage
    assert set(world.record().waiting) == {"s0", "s1"}


def test_a_site_joins_a_running_study():
    world = settled()
    world.add_site("late", MORE.with_columns(pl.col("x1") * 2))
    world.run()
    assert_current(world)
    assert "late" in world.result().sites


def test_a_site_withdraws_and_takes_its_rows_with_it():
    world = settled()
    world.decide("s1", "withdraw")
    world.run()
    assert_current(world, FRAME[:80], FRAME[160:])
    assert states(world)["s1"] == "withdrawn"
    assert not [key for key in world.stores["s1"].keys("run/") if "ledger" in key]


def test_no_withdrawal_leaves_one_site_exposed():
    world = settled(dealt(FRAME, 2))
    world.decide("s1", "withdraw")
    world.run()
    assert "fewer sites than min_sites" in world.record().error
    assert world.result().n == 240


def test_a_revoked_sites_part_stays_and_the_others_go_on():
    world, merely_away = settled(), settled()
    world.revoke("s0")
    for each in world, merely_away:
        each.leave("s0")
        each.data["s1"].append(MORE)
        each.run()
    assert (world.result().converged, world.result().n) == (True, 300)
    assert states(world)["s0"] == "revoked"
    assert distance(world.result(), merely_away.result()) < 1e-4


def test_a_spoilt_export_leaves_the_earlier_rows_in_the_model():
    world = settled()
    good = world.data["s0"].frame
    world.data["s0"].replace(good.drop("x2"))
    world.data["s1"].append(MORE[:30])
    world.run()
    assert world.result().n == 270
    assert any("s0 cannot take in its newest data" in each for each in world.result().warnings)
    world.data["s0"].replace(pl.concat([good, MORE[30:]]))
    world.run()
    assert_current(world)
    assert world.result().warnings == []


def test_a_study_that_needs_more_rows_starts_when_they_come():
    unexposed = FRAME.filter(x3=0)
    world = World(dealt(unexposed, 3))
    world.leave("s2")
    world.submit(method="explorer")
    world.run()
    assert world.result() is None
    assert "`x3` is constant" in world.record().stage
    world.data["s2"].append(MORE)
    world.away.clear()
    world.run()
    assert_current(world)


def test_cancelling_keeps_the_model_and_frees_the_sites():
    world = settled()
    world.stores[COORDINATOR].queue_command(Command(action="cancel", study="study"))
    world.run()
    assert world.result().n == 240
    assert not any(store.keys("run/") for store in world.stores.values())


@pytest.mark.long
def test_many_updates_leave_no_drift_and_no_litter(monkeypatch):
    """`make simulate` runs 10,000."""
    # A site keeps a bounded number of versions, which must be reached by the first mark.
    monkeypatch.setattr("fedlogit.worker.explorer.site_model.KEPT_VERSIONS", 30)
    updates = int(os.environ.get("FEDLOGIT_UPDATES", 120))
    world, rows = settled(dealt(FRAME, 2), policy=Policy(min_new_rows=1)), cohort(updates, seed=2)
    marks = []
    for row in range(updates):
        site = f"s{row % 2}"
        world.data[site].replace(pl.concat([world.data[site].frame, rows[row]], rechunk=True))
        world.now += 1
        while world.result().n < 241 + row:
            for name in world.stores:
                world.step(name)
        world.wire.clear()
        if row + 1 == updates - min(updates // 2, 1000):
            tracemalloc.start()
        if row + 1 in (updates - min(updates // 4, 500), updates):
            world.run()
            world.wire.clear()
            timestamp.cache_clear()  # it is bounded, but earlier tests decide how full it is
            gc.collect()
            marks.append((row, stored_bytes(world), tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    gap = distance(world.result(), fresh(FRAME, rows))
    added, state, memory = (late - early for early, late in zip(*marks, strict=True))
    print(f"{updates} updates: {gap:.0e} SD; a row adds {state / added:.0f} B of state")
    print(f"and {memory / added:.0f} B of memory; {world.result().posterior.version} versions")
    assert gap < 1e-4
    # A row is 4 design values, its outcome and its factor: 56 bytes.
    assert state < 60 * added + 500
    assert memory < 300 * added + 100_000
    assert len(world.result().posterior.history) <= 100
