"""Signs of life, and message numbers under wrong clocks and restores."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from fedlogit.common.runtime import store as store_module
from fedlogit.common.runtime.logic import last_signs
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Opened
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import KNOWS_ABOUT, Closed, Hello, Welcome
from fedlogit.common.wire.packing import pack
from fedlogit.common.wire.pulse import PULSE
from support.cohorts import cohort, dealt
from support.simulation import Faults, World

FRAMES, YEAR = dealt(cohort(90), 3), 365 * 86_400


def idle():
    world = World(FRAMES)
    world.run()
    return world


def pass_time(world, seconds, step=10):
    for _ in range(seconds // step):
        world.now += step
        world.quiesce()


def absent(world):
    return world.party(COORDINATOR).act(lambda turn: list(filter(turn.absent, FRAMES)))


def chatter(world, name, count):
    def send(turn):
        for _ in range(count):
            turn.send("s0" if name == COORDINATOR else COORDINATOR, Closed(run="1" * 32))

    world.party(name).act(send)
    world.quiesce()


def test_a_dead_or_paused_site_is_told_from_a_quiet_one():
    world = idle()
    world.leave("s0")
    world.party("s1").life.paused = True
    pass_time(world, 70)
    assert absent(world) == ["s0", "s1"]
    signs = last_signs(world.stores[COORDINATOR])
    assert world.now - signs["s2"].time < 30 < world.now - signs["s0"].time
    world.away.clear()
    world.party("s1").life.paused = False
    pass_time(world, 30)
    assert absent(world) == []


def test_a_site_shows_life_during_a_long_turn():
    world = idle()
    world.away.add("s0")
    for _ in range(20):
        pass_time(world, 10)
        world.party("s0").pulse_while_busy()
        assert absent(world) == []


def test_a_years_absence_fills_no_queue_and_no_store():
    world = idle()
    world.leave("s0")
    for _ in range(10):
        world.kill(COORDINATOR)
        world.quiesce()
    assert len(world.queues["s0"]) == 1
    world.leave(COORDINATOR)
    pass_time(world, YEAR, step=YEAR // 200)
    assert len(world.queues[COORDINATOR]) < 2 * 25
    assert not any(store.outbox() for store in world.stores.values())
    world.away.clear()
    pass_time(world, 100)
    assert absent(world) == []


def test_a_site_of_the_release_is_sent_no_pulse_and_is_never_called_absent():
    world = World(FRAMES)
    world.away = set(FRAMES)
    for number, (site, runs) in enumerate([("s0", ()), ("s1", (KNOWS_ABOUT,))], 1):
        hello = pack(Hello(number=number, runs=runs))
        world.queues[COORDINATOR].append(world.keys[site].seal(COORDINATOR, "", 1, hello))
    pass_time(world, 100)
    world.kill(COORDINATOR)
    pass_time(world, 100)
    pulsed = [
        s for s in FRAMES for body in world.queues[s] if world.keys[s].open(body).run == PULSE
    ]
    assert (pulsed, absent(world)) == (["s1"], [])


def test_a_site_sends_no_pulse_until_it_has_had_one():
    world = World(FRAMES)
    world.leave(COORDINATOR)
    pass_time(world, 100)
    assert len(world.queues[COORDINATOR]) == len(world.sent(Hello)) == 3


@pytest.mark.parametrize("name", ["s0", COORDINATOR])
@pytest.mark.parametrize("backed_up", ["before", "during"])
def test_a_party_whose_clock_once_ran_fast_is_heard_after_a_restore(name, backed_up):
    world = idle()
    backups = {"before": world.backup(name)}
    world.skew[name] = YEAR
    for moment in "during", "later":
        world.kill(name)
        world.run()
        backups[moment] = world.backup(name)
    chatter(world, name, 510)
    world.skew[name] = 0
    world.restore(name, backups[backed_up])
    world.run()
    assert world.party("s0").logic.welcomed
    assert world.outcome(method="explorer").n == 90


def test_a_site_that_was_copied_back_notes_that_its_memory_is_lost():
    world = World(FRAMES, faults=Faults(0.5, 0.3, 0.03, 0.03))
    world.run()
    backup = world.backup("s0")
    world.outcome(evaluate=False)
    assert not any(store.get("memory/lost") for store in world.stores.values())
    world.restore("s0", backup)
    pass_time(world, 100)
    assert [name for name, store in world.stores.items() if store.get("memory/lost")] == ["s0"]
    assert [entry["event"] for entry in world.stores["s0"].audit_log()] == ["restored"]


def test_a_clock_that_steps_back_does_not_stop_resending(monkeypatch):
    world = idle()
    with monkeypatch.context() as patch:
        patch.setattr(world.links[COORDINATOR], "send", lambda parcels: [False] * len(parcels))
        world.submit(evaluate=False)
        world.quiesce()
    world.skew[COORDINATOR] = -YEAR
    world.quiesce()
    world.run()
    assert world.record().state == "finished"


def test_a_refused_message_is_sent_again_soon_and_then_ever_more_rarely(monkeypatch, caplog):
    world, attempts = idle(), []
    hub, link = world.party(COORDINATOR), world.links[COORDINATOR]

    def refuse(parcels):
        attempts.append(world.now)
        return [False] * len(parcels)

    def waits_while_refused(seconds):
        """The clock moves only by as much as the party chooses to wait."""
        attempts.clear()
        hub.act(lambda turn: turn.send("s0", Closed(run="1" * 32)))
        end = world.now + seconds
        with monkeypatch.context() as patch:
            patch.setattr(link, "send", refuse)
            while world.now < end:
                hub.step(60)
        return np.diff(attempts).tolist()

    def wait(timeout):
        world.now += timeout + 1e-4
        return []

    monkeypatch.setattr(link, "receive", wait)
    assert waits_while_refused(16) == approx([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5], abs=0.01)
    assert caplog.text.count("the message is kept") == 1
    hub.step(60)
    assert not hub.store.outbox() and len(world.sent(Closed)) == 1
    assert waits_while_refused(0.25) == approx([0.1, 0.2], abs=0.01)


def taken(store, *numbers):
    return not store.accept([Opened("a", "", number, b"") for number in numbers])


@pytest.mark.parametrize("spacing", [1, 1000])
def test_a_late_message_is_taken_once_however_many_overtook_it(spacing):
    store, numbers = Store(), range(0, 700 * spacing, spacing)
    assert taken(store, *numbers[:5], *numbers[6:])
    assert taken(store, numbers[5])
    assert not any(taken(store, number) for number in numbers[:10])


def test_the_oldest_gap_is_closed_and_no_replay_gets_in(monkeypatch):
    monkeypatch.setattr(store_module, "_RANGES", 3)
    store = Store()
    assert taken(store, 10, 20, 30, 40)
    assert [taken(store, n) for n in (10, 15, 20, 40, 25)] == [False] * 4 + [True]


def test_what_the_release_had_seen_stays_seen(tmp_path):
    Store(tmp_path / "state").close()
    with closing(sqlite3.connect(tmp_path / "state")) as database, database:
        database.execute("DROP TABLE seen_ranges")
        database.executemany("INSERT INTO seen VALUES ('a', ?)", zip(range(100, 1100, 2)))
    with closing(Store(tmp_path / "state", writable=False)) as old:
        copy = old.copy(without=())
    with closing(Store(tmp_path / "state")) as upgraded:
        for store in copy, upgraded:
            assert [taken(store, n) for n in (7, 100, 102, 101)] == [False] * 3 + [True]


def test_a_site_of_the_release_whose_numbers_were_set_back_is_still_served():
    world = World(FRAMES)
    world.away = set(FRAMES)
    for number in *range(10**17, 10**17 + 1020, 2), 5:
        hello = pack(Hello(number=number) if number in (10**17, 5) else Closed(run="1" * 32))
        run = "" if number in (10**17, 5) else "1" * 32
        world.queues[COORDINATOR].append(world.keys["s0"].seal(COORDINATOR, run, number, hello))
    world.quiesce()
    assert world.wire[-1].message == Welcome(number=5)


def test_one_site_cannot_end_a_study_by_feigning_a_restore():
    world = World(FRAMES)
    world.outcome(method="explorer")
    hub, closed = world.party(COORDINATOR), Closed(run=world.record().run)

    def state_after(*sites):
        for site in sites:
            world.party(site).act(lambda turn: turn.send(COORDINATOR, closed))
        world.run()
        return world.record().state

    assert state_after("s0", "s1") == "settled"
    hub.act(hub.logic.restored)
    assert [state_after("s0", "s0"), state_after("s1")] == ["settled", "cancelled"]
