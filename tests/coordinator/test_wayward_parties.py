"""A party on the roster sends well-formed messages that break the protocol."""

import pytest

from fedlogit.common.errors import StoreError
from fedlogit.common.runtime.party import Party
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Bulletin, Refusal, Share, Task, Upload
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.engine.snapshots import Snapshots
from support.cohorts import cohort, dealt
from support.simulation import World

FRAMES = dealt(cohort(120), 3)


@pytest.fixture
def alter(monkeypatch):
    """Have every message of a kind changed, before it is sealed."""

    def install(kind, change):
        act = Party.act

        def altering(party, action, handled=None):
            def altered(turn):
                outcome = action(turn)
                turn.sent = [
                    (to, m.model_copy(update=change(m)) if isinstance(m, kind) else m)
                    for to, m in turn.sent
                ]
                return outcome

            return act(party, altered, handled)

        monkeypatch.setattr(Party, "act", altering)

    return install


def started(**study):
    world = World(FRAMES, policy=Policy(allow_shared_predictions=True))
    world.submit(**study)
    world.run()
    return world


def settled():
    world = started(method="explorer")
    assert world.record().state == "settled"
    return world


def send(world, sender, recipient, message):
    world.party(sender).act(lambda turn: turn.send(recipient, message))
    world.quiesce()


def with_study(message, **changes):
    return {"study": message.study.model_copy(update=changes)}


def with_requests(task, change):
    return {"requests": tuple(r.model_copy(update=change(r)) for r in task.requests)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: with_requests(m, lambda _: {"own": {"columns": [1]}}), "arguments are not"),
        (lambda m: with_study(m, method="explorer"), "no place in this study"),
    ],
)
def test_a_site_sets_aside_a_task(alter, caplog, change, cause):
    alter(Task, change)
    assert not started().sent(Answer)
    assert cause in caplog.text


def test_a_function_from_a_later_release_asks_for_an_upgrade(alter):
    alter(Task, lambda task: with_requests(task, lambda _: {"function": "newer"}))
    assert "its fedlogit is too old" in started().record().error


def test_an_explorer_studys_rows_serve_no_other_formula(alter):
    world = settled()
    alter(Task, lambda task: with_study(task, formula="y ~ x3 + x2 + x1"))
    world.evaluate()
    world.run()
    assert not world.sent(Answer)
    assert "no rows in such an EXPLORER study" in world.sent(Refusal)[0].message.reason


def test_a_site_refuses_an_endless_search_for_deciles(alter):
    def finer(request):
        searching = request.function == "prediction_counts"
        return {"arguments": request.arguments | {"decimals": 15}} if searching else {}

    alter(Task, lambda task: with_requests(task, finer))
    assert "finer than the protocol allows" in started().record().error


def test_a_site_notices_predictions_from_an_earlier_study(alter):
    world = started(share_predictions=True)
    assert world.result().evaluation.shared_predictions
    old = {tuple(s.message.open[0]): s.message.open for s in world.sent(Answer) if s.message.open}
    alter(Answer, lambda m: {"open": old[tuple(m.open[0])]} if m.open else {})
    warnings = world.outcome(name="next", share_predictions=True).warnings
    assert "of another site, study or model" in warnings[-1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: {"masked": m.masked[:-32]}, "has the wrong length"),
        (lambda m: {"open": m.open * 2}, "another number of requests"),
    ],
)
def test_an_unusable_answer_names_its_site(alter, change, cause):
    alter(Answer, change)
    world = started(share_predictions=True)
    told = world.record().error or world.result().warnings[-1]
    assert "sent an unusable answer" in told and cause in told


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: {"holders": ("s0", "s0", "s1")}, "key holders is malformed"),
        (lambda m: {"holders": ("s0", COORDINATOR)}, "key holders is malformed"),
        (lambda m: with_study(m, method="glore"), "no place in this study"),
    ],
)
def test_a_site_uploads_nothing_for_a_bulletin(alter, caplog, change, cause):
    alter(Bulletin, change)
    assert not started(method="explorer").sent(Upload)
    assert cause in caplog.text


def test_a_site_sends_no_factors_without_the_pooled_counts(alter, caplog):
    alter(Bulletin, lambda _: {"pooled": None})
    assert {seen.message.phase for seen in started(method="explorer").sent(Upload)} == {0}
    assert "before the pooled rules were checked" in caplog.text


def test_a_site_keeps_to_the_first_key_holders(alter, caplog):
    world = settled()
    alter(Bulletin, lambda _: {"holders": ("s1", "s2")})
    world.data["s0"].append(cohort(10, seed=1))
    world.run()
    assert "changes the key holders" in caplog.text
    assert all(len(seen.message.escrows) == 3 for seen in world.sent(Upload))


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (Upload, lambda m: {"escrows": {"s0": m.escrows["s0"]}}, "not in escrow with"),
        (Share, lambda m: {"pads": tuple((9, pad) for _, pad in m.pads)}, "does not hold"),
    ],
)
def test_the_coordinator_sets_aside(alter, caplog, kind, change, cause):
    alter(kind, change)
    assert started(method="explorer").result() is None
    assert cause in caplog.text


def test_false_pads_fail_the_study_and_publish_no_noise(alter):
    alter(Share, lambda m: {"pads": tuple((seed, bytes(len(pad))) for seed, pad in m.pads)})
    world = started(method="explorer")
    assert (world.record().error, world.result()) == (
        "the key holders' pads did not open a batch",
        None,
    )


@pytest.mark.parametrize("method", ["glore", "explorer"])
def test_a_site_outside_a_study_cannot_add_to_it(method, caplog):
    world = World(FRAMES)
    world.leave("s1")
    world.submit(method=method, sites=["s0", "s1"])
    world.run()
    send(world, "s2", COORDINATOR, world.sent(Answer | Upload)[0].message)
    assert "from s2: it has no place in this study" in caplog.text


def test_a_stored_message_of_a_site_that_was_then_revoked_is_set_aside(caplog):
    world = settled()
    world.data["s2"].append(cohort(10, seed=1))
    world.now += 1
    world.step("s2")
    world.party(COORDINATOR).step(0, may_work=lambda: False)
    world.revoke("s2")
    world.leave("s2")
    world.run()
    assert "from s2: the site was revoked" in caplog.text
    assert world.result().n == 120


def test_revoking_most_key_holders_ends_the_study():
    world = settled()
    for site in "s1", "s2":
        world.revoke(site)
        world.leave(site)
    world.run()
    assert "too many of the key holders were revoked" in world.record().error


def test_a_broken_store_stops_the_site_and_not_the_study(monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    world = World(FRAMES)
    world.submit()
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(Snapshots, "get", full)
        world.run()
    world.run()
    assert world.result().n == 120
