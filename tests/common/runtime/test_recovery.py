"""Restored backups, revocations and withdrawals give a right result or say why there is none."""

import polars as pl
import pytest

from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Upload
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import cohort, dealt
from support.simulation import World

FRAME, MORE = cohort(240), cohort(60, seed=1)


def settled():
    world = World(dealt(FRAME, 3))
    world.outcome(method="explorer")
    return world


def test_a_site_that_lost_its_snapshot_takes_no_other():
    world = World(dealt(FRAME, 3))
    backup = world.backup("s0")
    world.submit()
    while len(world.sent(Answer, "s0")) < 2:
        for name in world.stores:
            world.step(name)
    world.restore("s0", backup)
    world.data["s0"].replace(MORE)
    world.run()
    assert "site s0: it has lost this study's rows" in world.record().error


@pytest.mark.parametrize("reconnecting", [False, True])
def test_sites_notice_a_coordinator_restored_from_a_backup(reconnecting):
    world = settled()
    backup = world.backup(COORDINATOR)
    for start in 0, 15:
        if start:
            world.restore(COORDINATOR, backup)
            world.leave(COORDINATOR)
        for site, rows in ("s0", MORE[start : start + 15]), ("s1", MORE[30 + start : 45 + start]):
            world.data[site].append(rows)
        world.run()
    world.away.clear()
    for site in world.data if reconnecting else ():
        world.kill(site)
    world.run()
    assert not world.result().converged
    assert any("restoring a backup" in warning for warning in world.result().warnings)


def test_a_closed_study_is_refused_to_a_restored_coordinator():
    world = World(dealt(FRAME, 2))
    world.submit()
    world.step(COORDINATOR)
    backup = world.backup(COORDINATOR)
    world.run()
    world.restore(COORDINATOR, backup)
    world.kill("s0")
    world.run()
    assert "it has closed this study" in world.record().error


def test_a_withdrawal_on_its_way_outlives_the_sites_revocation():
    world = settled()
    world.decide("s2", "withdraw")
    world.away = {"s0", "s1"}
    world.run()
    assert world.result().posterior.sites[2].state == "withdrawing"
    assert not world.stores["s2"].keys(f"run/{world.record().run}/ledger")
    world.revoke("s2")
    world.away = {"s2"}
    world.run()
    assert (world.result().converged, world.result().n) == (True, 160)


def test_a_site_that_wants_more_sites_than_there_are_can_change_its_mind():
    world = World(dealt(FRAME, 3))
    world.policies["s0"] = Policy(min_sites=4)
    assert world.outcome(method="explorer").n == 160
    assert not world.sent(Upload, "s0")
    world.party("s0").logic.gate.policy = Policy()
    world.run()
    assert world.result().n == 240


def test_a_first_upload_is_never_opened_after_its_site_withdraws():
    world = World(dealt(FRAME, 3))
    world.submit(method="explorer")
    world.visit("s0")
    world.decide("s0", "withdraw")
    world.visit("s0")
    world.away = {"s0"}
    world.run()
    assert world.result().posterior.history[0].n == world.result().n == 160


def test_a_site_that_gives_its_profile_but_never_its_factors_cannot_restart_for_ever():
    world = World(dealt(FRAME, 3))
    world.submit(method="explorer", key_holders=["s1", "s2"])
    for site in ["s1", "s2"] * 50:
        world.visit(site)
        if world.record().stage.startswith("opening profile; uploads"):
            world.visit("s0")
    assert "site s0 keeps dropping out" in world.record().error


def test_an_evaluation_is_of_the_rows_in_the_model_or_of_none():
    world = settled()
    world.evaluate()
    world.data["s0"].append(MORE)
    world.now += 1
    world.step("s0")
    world.run()
    assert "rows have changed" in world.record("study.evaluation").error
    world.revoke("s0")
    with pytest.raises(InputError, match="site s0, which was revoked"):
        world.evaluate()


def test_a_fit_outlives_its_evaluation():
    whole = World(dealt(FRAME, 2)).outcome()
    cut = World(dealt(FRAME, 2), policy=Policy(max_rounds=whole.exchanges - 1)).outcome()
    assert (cut.coefficients, cut.auc) == (whole.coefficients, None)
    assert "not evaluated" in cut.warnings[-1]
    assert "max_rounds" in cut.warnings[-1]


def test_nothing_is_kept_for_a_revoked_site_whose_queue_is_gone(monkeypatch):
    world = World(dealt(pl.concat([FRAME, MORE]), 3))
    link = world.links[COORDINATOR]
    monkeypatch.setattr(link, "send", lambda parcels: [p.recipient != "s0" for p in parcels])
    world.submit()
    world.run()
    assert world.stores[COORDINATOR].outbox()
    world.revoke("s0")
    world.leave("s0")
    world.run()
    assert not world.stores[COORDINATOR].outbox()
    assert world.record().error == "site s0 was revoked during the study"
