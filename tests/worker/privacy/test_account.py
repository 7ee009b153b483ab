"""A private study in a federation: what a site sends, pays for, waits for and refuses."""

import json

import numpy as np
import polars as pl
import pytest
from pytest import approx

from fedlogit.common.errors import FedlogitError
from fedlogit.common.privacy.accounting import WHOLE, rho_of
from fedlogit.common.wire.messages import Answer, Refusal
from fedlogit.coordinator.engine.routine import Ask
from fedlogit.worker.disclosure.account import Balance, statement
from fedlogit.worker.disclosure.policy import Policy
from support.checks import assert_audited, assert_private
from support.cohorts import cohort, dealt, errors, estimates, pooled
from support.enrolment import run
from support.operating import Housed
from support.simulation import Faults, World

FRAME = cohort(9000).filter(pl.col("x2") < 30)
RANGES = {"x1": {"range": (0, 100)}, "x2": {"range": (0, 30)}, "x3": {"range": (0, 1)}}
#: One round of counts and one of cells.
SMALL = {"formula": "y ~ x3", "describe": True, "variables": {"x3": {"levels": ("0", "1")}}}


def federation(faults=None, seed=0, frame=FRAME, **policy):
    return World(dealt(frame, 3), policy=Policy(format=2, **policy), faults=faults, seed=seed)


def account(world, site="s0"):
    return statement(world.stores[site], world.policies[site])


def waits(world, name, **fields):
    world.submit(name=name, **SMALL | fields)
    world.run()
    return " ".join(wait.reason for wait in world.record(name).waiting.values())


@pytest.mark.parametrize("seed", range(3))
def test_crashes_and_repeats_draw_no_new_noise_and_cost_nothing_more(seed):
    world = federation(Faults(delay=0.2, duplicate=0.2, crash=0.03, disconnect=0.02), seed)
    result, exact = world.outcome(variables=RANGES, epsilon=3), pooled("y ~ x1 + x2 + x3", FRAME)
    assert world.crashes
    assert np.abs((estimates(result) - exact.params) / errors(result)).max() < 5
    assert_private(world)
    assert_audited(world)
    for site in world.data:
        assert Balance.of(world.stores[site]).spent == approx(rho_of(3, 1e-6))
    released = [each for each in world.stores["s0"].audit_log() if each["event"] == "released"]
    assert all("privacy" in each for each in released)


def test_nothing_leaves_but_masked_noisy_sums():
    world = federation(frame=FRAME.with_columns(x3=None))
    world.data["s1"].replace(FRAME[:2])
    world.outcome(**SMALL, epsilon=1)
    assert not world.sent(Refusal)
    for seen in world.sent(Answer):
        said = seen.message.model_dump(exclude_defaults=True)
        assert set(said) <= {"kind", "run", "exchange", "part", "masked", "rules"}


def test_a_shape_needs_no_approval_within_the_budget():
    world = federation()
    fields = {"formula": "y ~ I(x1 * (x2 > 1) > 50)", "variables": RANGES}
    assert not waits(world, "odd", **fields, epsilon=3)
    assert "is not plain" in waits(world, "dear", **fields, epsilon=3)


def test_studies_add_up_until_one_waits_for_a_person():
    world = federation(epsilon_budget=2)
    assert [waits(world, f"s{i}", epsilon=1) for i in range(3)] == [""] * 3
    assert 1.7 < account(world)["epsilon_spent"] < 2
    sent = len(world.sent(Answer))
    assert "beyond its `epsilon_budget` of 2" in waits(world, "more", epsilon=1)
    assert len(world.sent(Answer)) == sent
    for site in world.data:
        world.decide(site, "approve")
    world.run()
    assert world.record("more").state == "finished"
    assert account(world)["epsilon_spent"] > 2
    assert account(world)["epsilon_left"] == 0


def test_the_wait_ends_when_the_budget_is_raised_and_counts_the_others_that_wait():
    world = federation(epsilon_budget=1)
    waits(world, "a", epsilon=2)
    assert "epsilon 2 (2.92 with the others that wait)" in waits(world, "b", epsilon=2)
    for site in world.data:
        world.policies[site] = Policy(format=2, epsilon_budget=3)
        world.kill(site)
    world.run()
    assert [world.record(name).state for name in "ab"] == ["finished"] * 2


@pytest.mark.parametrize("rule", [{"min_cell": 20}, {"min_rows": 1000}, {"max_unattended": 0}])
def test_a_strict_policy_from_before_there_were_budgets_keeps_its_meaning(rule):
    assert "waiting for approval" in waits(federation(**rule), "aimed", epsilon=1)
    if "max_unattended" not in rule:
        assert not waits(federation(**rule, epsilon_budget=4), "aimed", epsilon=1)


def test_what_is_left_can_be_spent_unattended():
    world = federation()
    waits(world, "first", epsilon=3)
    assert not waits(world, "rest", epsilon=account(world)["epsilon_left"] * 0.999)
    assert waits(world, "more", epsilon=0.3)


@pytest.mark.parametrize("fields", [{"epsilon": 1e6}, {"epsilon": 3.9, "delta": 0.01}])
@pytest.mark.parametrize("policy_format", [1, 2])
def test_little_noise_is_no_way_round_the_rules(fields, policy_format):
    world = World(dealt(FRAME, 3), policy=Policy(format=policy_format))
    assert "epsilon_budget" in waits(world, "loud", **fields)
    assert not world.sent(Answer)


def test_studies_that_run_together_cannot_overdraw():
    world = federation()
    for name in "ab":
        world.submit(name=name, **SMALL, epsilon=3)
    world.run()
    assert {world.record(name).state for name in "ab"} != {"finished"}
    assert all(account(world, site)["epsilon_spent"] <= 4 for site in world.data)


def test_a_study_that_stops_early_pays_only_for_what_it_had():
    world = federation(frame=FRAME[:60])
    with pytest.raises(FedlogitError, match="noise would swamp"):
        world.outcome(variables=RANGES, epsilon=1)
    assert Balance.of(world.stores["s0"]) == Balance(approx(0.02 * rho_of(1, 1e-6), 1e-3), 0, False)


def test_a_site_can_require_privacy():
    world = federation(require_privacy=True)
    with pytest.raises(FedlogitError, match="require_privacy"):
        world.outcome()
    assert not world.sent(Answer)
    assert not waits(world, "noisy", epsilon=1)


@pytest.mark.parametrize(
    ("asks", "fault"),
    [
        (
            [("private_flow", {"share": WHOLE}), ("private_flow", {"share": 1})],
            "more than its epsilon",
        ),
        ([("private_flow", {"share": -5})], "must name its share"),
        ([("private_flow", {"share": 0.5})], "must name its share"),
        ([("private_flow", {})], "must name its share"),
        ([("private_flow", {"share": 1, "site": 1})], "malformed argument"),
        ([("profile", {"share": 1})], "may not be asked for"),
    ],
)
def test_a_site_does_not_rely_on_the_coordinator(asks, fault, monkeypatch):
    def greedy(*_):
        for function, arguments in asks:
            yield [Ask(function, 4, arguments)]

    monkeypatch.setattr("fedlogit.coordinator.analyses.privacy.table.opening_counts", greedy)
    world = federation()
    with pytest.raises(FedlogitError, match=fault):
        world.outcome(**SMALL, epsilon=1)
    assert len({seen.message.masked for seen in world.sent(Answer, "s0")}) <= len(asks) - 1


def test_status_shows_the_account_and_a_restore_freezes_it(tmp_path):
    world, home = Housed(tmp_path), tmp_path / "s0"
    assert "Privacy" not in run("status", home)
    world.run()
    run("backup", home, tmp_path / "s0.backup")
    for data in world.data.values():
        data.replace(FRAME)
    waits(world, "first", epsilon=1)
    assert "Privacy budget: epsilon 1 of 4 spent" in run("status", home)
    world.stop("s0")
    run("restore", tmp_path / "s0.backup", tmp_path / "restored")
    world.move_in(tmp_path / "restored")
    assert json.loads(run("status", tmp_path / "restored", "--json"))["privacy"]["frozen"]
    assert "Approving confirms it" in waits(world, "second", epsilon=1)
    world.decide("s0", "approve")
    world.run()
    assert world.record("second").state == "finished"
    assert not waits(world, "third", epsilon=1)
