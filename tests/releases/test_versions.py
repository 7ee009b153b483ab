"""The corners of how parties learn what each other can do, in one process."""

import pytest

from fedlogit.common.errors import MessageError
from fedlogit.common.runtime.logic import Command
from fedlogit.common.studies import features
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import KNOWS_ABOUT, SAY_HELLO, About, Bulletin, Hello, Task
from fedlogit.coordinator.lifecycle import versions
from fedlogit.worker.site import SiteLogic
from support.cohorts import cohort, dealt
from support.simulation import Faults, World

FRAMES = dealt(cohort(90), 3)
#: A study with these needs the feature `novelty`.
NOVEL = {"seed": 7, "evaluate": False}
both_methods = pytest.mark.parametrize("method", ["glore", "explorer"])


@pytest.fixture(autouse=True)
def novelty(monkeypatch):
    monkeypatch.setitem(features._NAMED, "novelty", lambda study: study.seed == 7)
    features.offered.cache_clear()
    yield
    features.offered.cache_clear()


class OldSite(SiteLogic):
    """It greets as version 0.1.0 does. test_upgrades.py has the real one."""

    def connected(self, turn):
        super().connected(turn)
        hello = turn.sent[-1][1]
        runs = tuple(run for run in hello.runs if run != KNOWS_ABOUT)
        turn.sent[:] = [(COORDINATOR, hello.model_copy(update={"runs": runs}))]

    def receive(self, turn, sender, message):
        if isinstance(message, About):
            raise MessageError("not a message of this protocol version")
        assert not (isinstance(message, Task | Bulletin) and features.needed(message.study))
        if message != SAY_HELLO:
            super().receive(turn, sender, message)


class Mixed(World):
    def __init__(self, old=(), **options):
        super().__init__(FRAMES, **options)
        self.old, self.lose = set(old), lambda sender, message: False

    def _logic(self, name):
        logic = super()._logic(name)
        return OldSite(logic.gate, visiting=name in self.visiting) if name in self.old else logic

    def post(self, sender, parcel):
        super().post(sender, parcel)
        if self.lose(sender, self.wire[-1].message):
            self.queues[parcel.recipient].pop()

    def upgrade(self, site):
        self.old.remove(site)
        self.kill(site)

    def assert_blocked_by(self, names):
        record = self.record()
        assert record.state == "blocked"
        assert record.error.startswith(f"site {names} must upgrade")
        assert "`novelty`" in record.error

    def assert_done(self, rows=90):
        assert self.record().state in ("finished", "settled")
        assert self.result().n == rows


def blocked(**fields):
    world = Mixed(old=["s2"])
    world.run()
    world.submit(**NOVEL, **fields)
    world.run()
    world.assert_blocked_by("s2")
    assert not world.sent(Task | Bulletin)
    return world


@both_methods
def test_what_sites_sent_while_a_study_was_blocked_is_asked_for_again(method):
    world = Mixed(old=["s2"])
    world.leave("s2")
    world.quiesce()
    world.submit(method=method, **NOVEL)
    world.step(COORDINATOR)
    world.away.clear()
    for name in "s2", COORDINATOR:
        world.step(name)
    world.run()
    world.assert_blocked_by("s2")
    world.upgrade("s2")
    world.run()
    world.assert_done()


@both_methods
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_an_upgrade_under_delays_and_crashes(method, seed):
    world = Mixed(old=["s1", "s2"], faults=Faults(0.6, 0.3, 0.02, 0.02), seed=seed)
    world.submit(method=method, **NOVEL)
    for left in "s1, s2", "s2":
        world.run()
        world.assert_blocked_by(left)
        world.upgrade(left[:2])
    world.run()
    world.assert_done()


@pytest.mark.parametrize("loser", [COORDINATOR, "s1"])
def test_a_lost_about_is_made_good_at_the_next_hello_and_blames_nobody(loser):
    world = Mixed()
    lost = [True]
    world.lose = lambda sender, m: isinstance(m, About) and sender == loser and lost and lost.pop()
    world.submit(**NOVEL)
    world.run()
    world.kill(COORDINATOR)
    world.run()
    assert not lost
    assert world.record().error is None
    for site in FRAMES:
        world.kill(site)
    world.run()
    world.assert_done()


def pass_for_earlier(world, site):
    earlier = About(number=1, version="0.1.5")
    world.party(COORDINATOR).act(lambda turn: turn.put(f"about/{site}", earlier))


def restart_with_the_about_last(world, site):
    world.kill(site)
    world.step(site)
    assert [type(seen.message) for seen in world.wire[-2:]] == [About, Hello]
    world.queues[COORDINATOR].reverse()
    world.run()


@both_methods
def test_an_about_that_comes_after_its_hello_still_starts_the_study(method):
    world = Mixed()
    world.run()
    pass_for_earlier(world, "s2")
    world.submit(method=method, **NOVEL)
    world.run()
    world.assert_blocked_by("s2")
    restart_with_the_about_last(world, "s2")
    world.assert_done()


def test_an_about_that_comes_after_its_hello_still_brings_a_site_into_a_live_model():
    world = Mixed()
    world.outcome(method="explorer", **NOVEL)
    pass_for_earlier(world, "s2")
    world.data["s2"].append(cohort(15, seed=1))
    restart_with_the_about_last(world, "s2")
    world.assert_done(105)


def test_a_late_about_does_not_replace_a_newer_one():
    world = Mixed()
    world.run()
    world.party("s0").act(lambda turn: turn.send(COORDINATOR, About(number=1, version="0.1.5")))
    world.run()
    assert "novelty" in versions.site_about(world.stores[COORDINATOR], "s0").features


def test_an_about_of_a_later_version_is_understood():
    assert About.model_validate({"version": "9.0", "colour": "blue"}).version == "9.0"


def test_a_new_coordinator_examines_the_sites_that_stayed_connected():
    world = Mixed(old=["s2"])
    world.run()

    def as_the_release_left_it(turn):
        turn.clear("about/")
        for key in turn.keys("hello/"):
            turn.put(key, turn.get(key) | {"runs": []})

    world.party(COORDINATOR).act(as_the_release_left_it)
    world.kill(COORDINATOR)
    world.submit(**NOVEL)
    world.run()
    world.assert_blocked_by("s2")


@both_methods
def test_visitors_need_no_more_visits_for_being_asked(method):
    def visits(**fields):
        world = Mixed()
        world.submit(method=method, evaluate=False, **fields)
        for count, site in enumerate(list(FRAMES) * 40):
            world.visit(site)
            if world.record().state in ("finished", "settled"):
                return count
        raise AssertionError(world.record())

    assert visits(seed=7) == visits()


def test_a_blocked_study_can_be_cancelled():
    world = blocked()
    world.stores[COORDINATOR].queue_command(Command(action="cancel", study="study"))
    world.upgrade("s2")
    world.run()
    assert world.record().state == "cancelled"
    assert not world.sent(Task)


def test_a_blocked_study_keeps_its_deadline():
    world = blocked(deadline_hours=1)
    world.now += 3600
    world.run()
    assert world.record().state == "failed"
    assert world.record().error == "the deadline passed while waiting for site s2 to upgrade"


def test_revoking_the_outdated_site_ends_the_wait():
    world = blocked()
    world.revoke("s2")
    world.run()
    assert world.record().error == "site s2 was revoked during the study"


def test_a_live_model_goes_on_without_an_outdated_newcomer_and_says_so():
    world = Mixed(old=["s3"])
    world.outcome(method="explorer", **NOVEL)
    world.add_site("s3", cohort(30, seed=2))
    world.data["s0"].append(cohort(15, seed=1))
    world.run()
    world.assert_done(105)
    assert any("s3" in each and "must upgrade" in each for each in world.result().warnings)
    world.upgrade("s3")
    world.run()
    world.assert_done(135)
    assert not any("upgrade" in each for each in world.result().warnings)


def test_a_feature_is_common_only_if_every_site_offers_it():
    world = Mixed(old=["s2"])
    world.run()
    store = world.stores[COORDINATOR]
    world.submit()
    world.run()
    record = world.record()
    assert versions.common_features(store, record) == []
    assert "novelty" in versions.common_features(
        store, record.model_copy(update={"sites": ("s0", "s1")})
    )
