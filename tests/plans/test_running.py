"""A plan from its submission to its end, with the real parties on a simulated network."""

import pytest

from fedlogit.common.errors import InputError
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Bundle, Task
from fedlogit.coordinator.lifecycle.plan_records import read_plan
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.plans.records import finding, site_plans
from support.cohorts import FORMULA, cohort, dealt, distance, estimates, pooled
from support.plans import awaits, decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import Faults, UnsealedWorld

FRAME = cohort(600)
ANALYSES = {
    "main": {"formula": FORMULA, "evaluate": False},
    "older": {"like": "main", "include": ["x1 > 45"]},
    "smooth": {"like": "main", "formula": "y ~ rcs(x1, 3)"},
}
SMALL = {"main": ANALYSES["main"]}


def federation(frame=FRAME, **options):
    return UnsealedWorld(dealt(frame, 3), **{"policy": Policy(require_approval=True)} | options)


def test_nothing_leaves_before_one_approval_and_everything_after():
    world = federation()
    submit_plan(world, ANALYSES)
    world.run()
    assert not world.sent(Answer)
    decide_plan(world)
    world.run()
    outcome = outcome_of(world)
    assert outcome.state == "finished"
    assert {each.by for each in outcome.sites.values()} == {"officer"}
    assert distance(outcome.analyses["main"].result, pooled(FORMULA, FRAME)) < 1e-6
    older = FRAME.filter(FRAME["x1"] > 45)
    assert distance(outcome.analyses["older"].result, pooled(FORMULA, older)) < 1e-6
    assert outcome.exchanges == max(each.result.exchanges for each in outcome.analyses.values())
    (known,) = site_plans(world.stores["s1"])
    held = finding(world.stores["s1"], known.run, "smooth").result
    assert held.coefficients == outcome.analyses["smooth"].result.coefficients


def test_each_visit_answers_every_analysis_in_one_message():
    world = federation(policy=Policy())
    world.run()
    for site in world.data:
        world.leave(site)
    submit_plan(world, {name: ANALYSES[name] for name in ("main", "older")})
    nights = 0
    while nights == 0 or outcome_of(world).state == "running":
        for site in world.data:
            world.visit(site)
        nights += 1
    assert nights <= outcome_of(world).exchanges
    assert world.sent(Bundle, "s0")


def test_one_failure_stops_no_other_analysis():
    outcome = run_plan(federation(), SMALL | {"broken": {"formula": "y ~ nothing"}})
    assert outcome.state == "finished" and outcome.analyses["main"].result
    assert "nothing" in outcome.analyses["broken"].error


def test_an_amendment_waits_and_keeps_what_is_unchanged():
    world = federation()
    first = run_plan(world, SMALL)
    answered = len(world.sent(Answer))
    submit_plan(world, SMALL | {"older": ANALYSES["older"]})
    world.run()
    assert len(world.sent(Answer)) == answered
    assert site_plans(world.stores["s0"])[0].new_analyses == ["older"]
    decide_plan(world)
    world.run()
    second = outcome_of(world)
    assert second.analyses["main"] == first.analyses["main"]
    assert second.analyses["older"].revision == 2 and second.analyses["older"].result


def test_a_rejected_change_loses_no_result():
    world = federation()
    first = run_plan(world, SMALL)
    submit_plan(world, {"main": {"formula": "y ~ x1"}})
    world.run()
    decide_plan(world, "reject", ["s2"], reason="not in the protocol")
    world.run()
    outcome = outcome_of(world)
    assert "officer rejected the plan: not in the protocol" in outcome.analyses["main"].error
    assert outcome.superseded["main"] == [first.analyses["main"]]


def test_a_decision_on_an_earlier_revision_is_void():
    world = federation()
    submit_plan(world, SMALL)
    submit_plan(world, ANALYSES)
    world.run()
    decide_plan(world, revision=1)
    world.run()
    assert awaits(world, "s0") and not world.sent(Answer)


def test_a_variation_needs_no_approval_and_keeps_the_rows():
    frame = FRAME.with_columns(FRAME["x2"].scatter([1, 300], None))
    world = federation(frame)
    run_plan(world, SMALL, variations=True)
    more = {"less": {"like": "main", "formula": "y ~ x1 * x3"}}
    submit_plan(world, SMALL | more, variations=True)
    world.run()
    result = outcome_of(world).analyses["less"].result
    assert result.n == 598 and not awaits(world, "s0")
    assert distance(result, pooled("y ~ x1 * x3", frame.drop_nulls())) < 1e-6


@pytest.mark.parametrize(
    "keys, allowed",
    [
        ({"formula": "y ~ x1"}, False),
        ({"formula": "y ~ x1 + log(x2)"}, True),
        ({"formula": "y ~ x1", "include": ["x1 > 30"]}, True),
        ({"formula": "y ~ x1", "sites": ["s0", "s1"]}, True),
        ({"formula": "x3 ~ x1"}, True),
    ],
)
def test_what_is_no_variation_waits(keys, allowed):
    world = federation()
    run_plan(world, SMALL, variations=allowed)
    answered = len(world.sent(Answer))
    submit_plan(world, SMALL | {"other": {"like": "main", **keys}}, variations=allowed)
    world.run()
    assert awaits(world, "s0") and len(world.sent(Answer)) == answered


def test_it_expires_and_can_be_closed():
    world = federation()
    run_plan(world, SMALL)
    world.now += 367 * 86_400
    world.run()
    assert outcome_of(world).state == "expired" and outcome_of(world).analyses["main"].result
    assert site_plans(world.stores["s0"])[0].ended
    with pytest.raises(InputError, match="is over"):
        submit_plan(world, ANALYSES)

    submit_plan(world, SMALL, name="next")
    world.run()
    store = world.stores[COORDINATOR]
    store.queue_command(read_plan(store, "next").cancellation("ana", "no funding"))
    world.run()
    assert outcome_of(world, "next").ending.reason == "no funding"
    assert site_plans(world.stores["s0"])[1].ended == "closed"


def test_format_2_refuses_a_plan_by_name():
    outcome = run_plan(federation(policy=Policy(format=2)), SMALL)
    assert "policy upgrade HOME --format 3" in outcome.analyses["main"].error


@pytest.mark.parametrize("seed", range(3))
def test_crashes_change_no_number(seed):
    two = {name: ANALYSES[name] for name in ("main", "smooth")}
    calm = run_plan(federation(), two)
    world = federation(faults=Faults(delay=0.2, duplicate=0.1, crash=0.02), seed=seed)
    outcome = run_plan(world, two)
    assert world.crashes and world.sent(Task)
    for name in two:
        found, expected = (estimates(each.analyses[name].result) for each in (outcome, calm))
        assert found.tolist() == expected.tolist()
