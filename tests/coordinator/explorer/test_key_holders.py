"""A long study replaces its key holders, and no change is opened twice or alone."""

import pytest

from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Batch, Bulletin, Upload
from fedlogit.coordinator.explorer import holders
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.holder import open_batch
from support.checks import assert_audited, assert_private
from support.cohorts import cohort, dealt
from support.explorer import assert_rows, live
from support.simulation import Faults, World

FRAME, MORE = cohort(300), cohort(120, seed=1)
FIRST, NEXT = ("s0", "s1", "s2"), ("s2", "s3", "s4")
pytestmark = pytest.mark.usefixtures("few_rounds")


def started(**options):
    return live(dealt(FRAME, 5), key_holders=FIRST, **options)


def replace(world, names):
    store = world.stores[COORDINATOR]
    store.queue_command(holders.replacement(store, world.record(), world.roster, names))


def current(world):
    return holders.key_holders(world.stores[COORDINATOR], world.record())


def revoke(world, *sites):
    for site in sites:
        world.revoke(site)
        world.leave(site)


def alter_bulletins(monkeypatch, change):
    send = Turn.send

    def altering(turn, to, message):
        changed = change(message) if isinstance(message, Bulletin) else {}
        send(turn, to, message.model_copy(update=changed))

    monkeypatch.setattr(Turn, "send", altering)


def test_the_study_outlives_most_of_its_first_holders():
    world = started()
    replace(world, NEXT)
    world.run()
    revoke(world, "s0", "s1")
    world.data["s3"].append(MORE[:40])
    world.add_site("late", MORE[40:], Policy(format=2))
    world.run()
    assert (current(world), world.result().n, world.result().converged) == (NEXT, 420, True)
    assert set(world.sent(Upload, "late")[0].message.escrows) == set(NEXT)
    (entry,) = (e for e in world.stores["s3"].audit_log() if e["event"] == "new key holders")
    assert entry["holders"] == list(NEXT) and len(entry["signed_by"]) >= 2


def test_an_upload_that_was_on_its_way_is_sent_again_and_never_opened():
    world = started()
    world.data["s4"].append(MORE)
    world.away = set(FIRST) | {"s3"}
    world.run()
    void = world.sent(Upload, "s4")[-1].message
    replace(world, NEXT)
    world.away = {"s4"}
    world.run()
    assert (current(world), world.result().n) == (NEXT, 300)
    world.away.clear()
    world.run()
    assert_rows(world)
    assert_private(world)
    partner = [s.message for s in world.sent(Upload, "s3") if not s.message.term][-1]
    for holder in (each.holder for each in world.sent(Bulletin)[-1].message.handovers[0].consents):
        batch = Batch(number=99, escrows=(void.escrows[holder], partner.escrows[holder]))
        with pytest.raises(PolicyError, match="key holders who have gone"):
            open_batch(Turn(world.stores[holder], 0), world.keys[holder], void.run, batch)


@pytest.mark.parametrize("seed", range(2))
def test_handovers_among_faults_and_new_rows(seed):
    world = World(dealt(FRAME, 5), seed=seed, policy=Policy(format=1 + seed % 2))
    world.outcome(method="explorer")
    world.faults = Faults(delay=0.3, duplicate=0.1, crash=0.01, disconnect=0.01)
    for at, names in enumerate([NEXT, ("s0", "s4"), FIRST]):
        world.data[f"s{at}"].append(MORE[40 * at : 40 * at + 40])
        world.now += 1
        for _ in range(world.random.randrange(25)):
            world.step(world.random.choice(list(world.stores)))
        replace(world, names)
    world.run()
    assert current(world) == FIRST
    assert_rows(world)
    assert_private(world)
    assert_audited(world)


def test_a_revoked_holder_is_replaced_unasked():
    world = live(dealt(FRAME, 4))
    for site, left in ("s0", {"s1", "s2", "s3"}), ("s1", {"s2", "s3"}):
        revoke(world, site)
        world.run()
        assert set(current(world)) == left
    world.data["s3"].append(MORE)
    world.run()
    assert world.result().n == 420


@pytest.mark.parametrize("format_", [1, 2])
def test_a_format_2_site_gives_no_seed_to_a_revoked_holder(format_):
    world = started(policy=Policy(format=format_))
    revoke(world, "s0")
    world.data["s3"].append(MORE)
    world.run()
    assert world.result().n == (420 if format_ == 1 else 300)
    assert any("`fedlogit key-holders`" in each for each in world.record().warnings)
    replace(world, NEXT)
    world.run()
    assert world.result().n == 420


@pytest.mark.parametrize("format_", [1, 2])
def test_a_format_2_site_wants_as_many_holders_as_sites_in_a_sum(format_):
    world = World(dealt(FRAME, 3), policy=Policy(format=format_, min_sites=3))
    world.submit(method="explorer", key_holders=["s0", "s1"])
    world.run()
    if format_ == 2:
        assert "at least 3 key holders" in world.record().error
        assert not world.sent(Upload)
        replace(world, FIRST)
        world.run()
    assert_rows(world)


@pytest.mark.parametrize(
    ("study", "cause"),
    [({"key_holders": FIRST}, "not those that the study names"), ({"sites": FIRST}, "not one of")],
)
def test_a_site_refuses_holders_that_the_study_does_not_name(monkeypatch, study, cause):
    alter_bulletins(monkeypatch, lambda _: {"holders": ("s3", "s4")})
    world = World(dealt(FRAME, 5))
    world.submit(method="explorer", **study)
    world.run()
    assert cause in world.record().error
    assert not world.sent(Upload)


@pytest.mark.parametrize(
    "forge",
    [
        lambda h: {"consents": h.consents[:1]},
        lambda h: {"consents": h.consents[:1] * 2},
        lambda h: {"new": ("s3", "s4")},
        lambda h: {"consents": tuple(c.model_copy(update={"opened": {}}) for c in h.consents)},
    ],
)
def test_a_site_checks_the_handover(monkeypatch, forge):
    world = started()
    alter_bulletins(
        monkeypatch,
        lambda b: {"handovers": tuple(h.model_copy(update=forge(h)) for h in b.handovers)},
    )
    replace(world, NEXT)
    world.run()
    uploads = len(world.sent(Upload))
    world.data["s3"].append(MORE)
    world.run()
    assert "have not signed their replacement" in world.record().error
    assert len(world.sent(Upload)) == uploads


def test_a_site_that_approves_studies_is_asked_again():
    world = World(dealt(FRAME, 5))
    world.policies["s3"] = Policy(require_approval=True)
    world.submit(method="explorer", wait_for_all=True)
    world.run()
    world.decide("s3", "approve")
    world.run()
    replace(world, NEXT)
    world.run()
    world.data["s3"].append(MORE)
    world.run()
    assert world.result().n == 300
    world.decide("s3", "approve")
    world.run()
    assert_rows(world)


@pytest.mark.parametrize("names", [["s0"], ["s0", "s0"], ["s0", "nobody"], ["s0", COORDINATOR]])
def test_bad_lists_of_holders(names):
    with pytest.raises(InputError, match="must be 2 to 5 of the study's sites"):
        replace(live(dealt(FRAME[:100], 2)), names)
