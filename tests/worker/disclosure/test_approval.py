"""Studies that wait for a person under a format 2 policy, and what that person sees."""

import json

import pytest

import fedlogit
from fedlogit.common.disclosure.plain import shape_concerns
from fedlogit.common.runtime.logic import Command
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Answer, Task
from fedlogit.federation.operating import audit_log, site_view, status
from fedlogit.worker.disclosure.gate import site_studies
from fedlogit.worker.disclosure.policy import Policy
from support.aimed import PATIENTS, Trial
from support.cohorts import dealt, distance, pooled
from support.simulation import Faults, World

RATIO = "died ~ I(sbp / age) + male"
DEFAULT = Policy(format=2, not_record_numbers=["pid"])


@pytest.mark.parametrize(
    "right",
    [
        "x + C(g) + x:z:C(g)",
        "I((x - 60) / 10) + I(((x - 60) / 10)^2) + I(x^3)",
        "I(x * x) + I(-z)",
        "log(x) + log1p(z) + I(log(u + 0.5) / log(2)) + sqrt(v / 10)",
        "I(x >= 65) * z + I(140 < z) + I(u == 0)",
        "x + offset(log(z))",
    ],
)
def test_plain_shapes(right):
    assert shape_concerns(Study(formula=f"y ~ {right}", variables={"g": {"levels": [1, 2]}})) == []


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(x / z)",
        "y ~ exp(x)",
        "y ~ I(x^4)",
        "y ~ I(1 / x)",
        "y ~ log(x - 3)",
        "y ~ log(5 - x)",
        "y ~ log(x + 1e-300)",
        "y ~ sqrt((x - 3)^2)",
        "y ~ I(log(x)^2)",
        "y ~ I(x / 10 > 6)",
        "y ~ I(2 * (x > 6))",
        "y ~ I(x + 1e16 - 1e16)",
        "y ~ I((x * 1e-170)^2)",
        "y ~ I(x - 1) + I(x - 2)",
        "y ~ I(x^3):I((x - 1)^2)",
        "y ~ a:b:c:d",
        "y ~ x + offset(1e-9 * z)",
        "I(y - x) ~ x",
        "y ~ " + " + ".join(f"I(x > {cut})" for cut in range(13)),
    ],
)
def test_shapes_that_are_not_plain(formula):
    assert shape_concerns(Study(formula=formula, family="gaussian"))


def test_a_study_that_is_not_plain_waits_at_each_site_and_both_sides_hear_why(monkeypatch):
    trial = Trial(monkeypatch, 2)
    trial.ask(RATIO)
    assert set(trial.latest.waiting) == set(trial.data) and not trial.sent(Answer)
    assert "`I(sbp / age)` is not plain" in trial.told and "derived column" in trial.told
    (waiting,) = site_studies(trial.stores["s0"])
    shown = status.describe_study(site_view.at_site(waiting, DEFAULT))
    assert "awaiting approval" in shown and "because `I(sbp / age)` is not plain" in shown
    trial.decide("s0", "approve")
    trial.run()
    assert set(trial.latest.waiting) == {"s1", "s2"}
    trial.approve()
    assert distance(trial.result(trial.last), pooled(RATIO, PATIENTS)) < 1e-7


def test_an_approval_covers_only_the_reasons_that_were_shown(monkeypatch):
    trial = Trial(monkeypatch, 2)
    trial.ask("died ~ sbp")
    fewer = {"pid": {"range": [1001, 2000], "out_of_range": "missing"}}
    trial.ask(RATIO, variables=fewer, complete_cases=["pid"])
    trial.approve()
    assert "earlier study" in trial.told and "not plain" not in trial.told
    for site in trial.data:  # given before the second reason arose
        detail = {"run": trial.latest.run, "concerns": ["shape"]}
        trial.stores[site].queue_command(Command(action="approve", study=trial.last, detail=detail))
    trial.run()
    assert trial.latest.state == "running"
    trial.approve()
    assert trial.result(trial.last).n == 599


def test_the_approver_and_the_audit_log_see_the_whole_study(monkeypatch):
    trial = Trial(monkeypatch, 2, require_approval=True)
    terms = [{"term": "Intercept", "estimate": -1.25}, {"term": "age", "estimate": 0.0175}]
    trial.ask(
        "died ~ age",
        variables={"age": {"range": [18, 111], "missing": [-99]}},
        validation={"formula": "died ~ age", "coefficients": terms},
    )
    (waiting,) = site_studies(trial.stores["s0"])
    asked = trial.stores["s0"].audit_log()[0]
    facts = site_view.at_site(waiting, trial.policies["s0"])
    for text in status.describe_study(facts), audit_log.describe(asked), json.dumps(asked):
        assert all(part in text for part in ("0.0175", "111", "-99", "s2"))


def test_the_cap_counts_refused_studies_and_lifts_after_the_period(monkeypatch):
    trial = Trial(monkeypatch, 2, max_unattended=2, period_days=1)
    trial.ask("died ~ I(pid == 1234)")
    assert "min_cell" in trial.told
    assert trial.ask("died ~ age")
    assert not trial.ask("died ~ sbp") and "max_unattended" in trial.told
    trial.now += 86_400
    assert trial.ask("died ~ male")


def test_studies_that_differ_by_a_site_wait(monkeypatch):
    trial = Trial(monkeypatch, 2)
    trial.ask("died ~ age")
    assert not trial.ask("died ~ age", sites=["s0", "s1"])
    assert "totals of s2 alone" in trial.told
    trial = Trial(monkeypatch, 2)
    assert trial.ask("died ~ age", sites=["s0", "s1"]) and trial.ask(
        "died ~ age", sites=["s1", "s2"]
    )
    assert not trial.ask("died ~ age", sites=["s0", "s2"])


def test_a_fourth_way_to_deal_the_folds_waits(monkeypatch):
    trial = Trial(monkeypatch, 2)
    for seed in 1, 2, 3, 1:
        trial.ask("died ~ age", select={"fold_count": 2}, seed=seed)
        assert trial.latest.state == "finished"
    assert not trial.ask("died ~ age", select={"fold_count": 2}, seed=4)
    assert "dealt into folds" in trial.told


def test_a_small_difference_at_one_site_passes_when_it_is_large_over_all(monkeypatch):
    trial = Trial(monkeypatch, 2)
    trial.ask("sbp ~ age", family="gaussian")
    fewer = {"pid": {"range": [1001, 1550], "out_of_range": "missing"}}
    trial.ask("sbp ~ age", family="gaussian", variables=fewer, complete_cases=["pid"])
    assert trial.result(trial.last).n == 550


def test_two_studies_that_are_submitted_together_are_compared():
    for seed in range(4):
        world = World(dealt(PATIENTS, 3), policy=DEFAULT, faults=Faults(delay=0.5), seed=seed)
        for name, sign in ("a", "<="), ("b", "<"):
            world.submit(f"sbp ~ I(pid {sign} 1234)", name=name, family="gaussian")
        world.run()
        assert sorted(world.record(name).state for name in "ab") == ["finished", "running"]


def test_the_strictest_min_cell_holds_before_any_value_leaves(monkeypatch):
    trial = Trial(monkeypatch, 2)
    trial.policies["s0"] = Policy(format=2, min_cell=10, not_record_numbers=["pid"])
    assert trial.ask("died ~ I(pid >= 1198) + I(pid >= 1205)") == {}
    assert "fewer than 10 rows" in trial.told


def test_one_site_with_format_2_is_enough_and_the_others_need_not_approve(monkeypatch):
    trial = Trial(monkeypatch, 1)
    trial.policies["s1"] = DEFAULT
    trial.ask("sbp ~ I(pid <= 1234)", family="gaussian")
    assert not trial.ask("sbp ~ I(pid < 1234)", family="gaussian")
    assert list(trial.latest.waiting) == ["s1"]


def test_a_policy_that_is_upgraded_during_a_study_begins_it_again():
    world = World(dealt(PATIENTS, 3))
    world.submit("died ~ age + male")
    while len(world.sent(Answer)) < 7:
        for name in world.stores:
            world.step(name)
    world.party("s0").logic.gate.policy = world.policies["s0"] = DEFAULT
    world.run()
    assert world.record().guarded
    assert distance(world.result(), pooled("died ~ age + male", PATIENTS)) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_guarded_study_survives_crashes(seed):
    sites = dealt(PATIENTS, 3)
    formula = "died ~ age + I(sbp >= 180)"  # too few for some site to answer at once
    faults = Faults(delay=0.2, duplicate=0.1, crash=0.02)
    world = World(sites, policy=DEFAULT, faults=faults, seed=seed)
    found = world.outcome(formula)
    assert any(seen.message.guard and seen.message.guard.attempt for seen in world.sent(Task))
    assert found.coefficients == World(sites, policy=DEFAULT).outcome(formula).coefficients


def test_on_one_machine_a_study_that_would_wait_fails_and_says_so():
    sites = dealt(PATIENTS, 3)
    with pytest.raises(fedlogit.FedlogitError, match=r"would wait for approval.*not plain"):
        fedlogit.fit(RATIO, sites, policy={"format": 2})
    assert fedlogit.fit("died ~ age", sites, policy={"format": 2}).n == 600
    assert fedlogit.fit(RATIO, sites, policy={}).n == 600
