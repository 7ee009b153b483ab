"""An approval reaches no further than what its approver was shown, over a plan's whole life."""

import polars as pl
import pytest

from fedlogit.common.errors import MessageError
from fedlogit.common.plans.loading import load_plan
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import plan_text
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Bulletin, Refusal, Task
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.plans.records import site_plans
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from support.cohorts import cohort, dealt
from support.plans import awaits, decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import UnsealedWorld

SITES = dealt(cohort(200).with_row_index("pid").with_columns(t=pl.col("x1").round()), 2)
DAY = 86_400


def model(formula="y ~ x1", **more):
    return {"formula": formula, "evaluate": False, **more}


MAIN = {"main": model()}
WIDER = MAIN | {"wider": model("y ~ x1 + x2")}


def federation(format=3):
    return UnsealedWorld(SITES, policy=Policy(format=format))


def at_site(world):
    return site_plans(world.stores["s0"])[-1]


def tasks(world, analysis):
    sent = (seen.message for seen in world.sent(Task) if seen.recipient == "s0")
    return [task for task in sent if task.study.plan.analysis == analysis]


def deliver(world, message):
    """As from a coordinator that has been altered. Gives the site's answers and refusals."""
    party, before = world.party("s0"), len(world.wire)
    party.act(lambda turn: party.logic.receive(turn, COORDINATOR, message))
    return since(world, before)


def since(world, before):
    while world.step("s0"):
        pass
    sent = (seen.message for seen in world.wire[before:])
    return [message for message in sent if isinstance(message, Answer | Refusal)]


def refusal(found):
    (only,) = found
    assert isinstance(only, Refusal)
    return only.reason


def changed(task, *, study=None, mark=None, **fields):
    own = task.study.model_copy(update=study or {})
    if mark:
        own = own.model_copy(update={"plan": own.plan.model_copy(update=mark)})
    again = {"study": own.model_dump(), "run": "f" * 32} | fields
    return Task.model_validate(task.model_dump() | again)


def propose(world, analyses, *, rows=None, **heading):
    """The next revision, sent to one site alone."""
    latest = at_site(world).latest
    plan = load_plan({"name": "paper", "purpose": "A test", "analyses": analyses} | heading)
    more = {"text": plan_text(plan), "revision": latest.revision + 1, "rows": rows or latest.rows}
    deliver(world, latest.model_copy(update=more))


def decide(world, action="approve"):
    before = len(world.wire)
    decide_plan(world, action, ["s0"])
    return since(world, before)


def begun(analyses, **heading):
    """One site has approved and answered the first exchange, and the other has yet to decide."""
    world = federation()
    submit_plan(world, analyses, **heading)
    world.run()
    assert isinstance(decide(world)[0], Answer)
    return world


def test_approving_a_plan_does_not_approve_a_study_that_has_its_run():
    world = federation()
    submit_plan(world, MAIN)
    world.run()
    other = Study(name="other", formula="y ~ x3")
    run = at_site(world).run
    sent = changed(tasks(world, "main")[0], study=dict(other), run=run, counting=None)
    assert "waiting for approval" in refusal(deliver(world, sent))
    assert [each.run for each in decide(world)] == [tasks(world, "main")[0].run]


@pytest.mark.parametrize("withdrawn", [False, True])
def test_a_refresh_cannot_return_to_earlier_rows_and_so_to_a_pad_that_was_used(withdrawn):
    world = begun(MAIN)
    world.data["s0"].replace(SITES["s0"][1:])
    propose(world, MAIN, rows=2, refresh=True)
    decide(world)
    if withdrawn:
        decide(world, "withdraw")
    propose(world, MAIN, rows=1, refresh=True)
    decide(world)
    assert "refresh = true" in refusal(deliver(world, tasks(world, "main")[0]))
    propose(world, MAIN, rows=4, refresh=True)
    assert awaits(world, "s0")


def test_an_unapproved_amendment_does_not_keep_the_rows_after_a_withdrawal():
    world = begun(MAIN)
    decide(world, "withdraw")
    propose(world, MAIN, expires="2099-01-01")
    world.now += 400 * DAY
    since(world, 0)
    assert at_site(world).ended == "expired"
    assert not [key for key in world.stores["s0"].keys("run/") if "/frozen/" in key]


@pytest.mark.parametrize("rules", [{"format": 3}, {"format": 1, "require_approval": True}], ids=str)
def test_a_plan_that_no_person_approved_waits_once_the_policy_asks_for_one(rules):
    world = federation(format=1)
    run_plan(world, MAIN)
    world.party("s0").logic.gate.policy = world.policies["s0"] = Policy(**rules)
    assert "waiting for approval" in refusal(deliver(world, changed(tasks(world, "main")[0])))
    assert awaits(world, "s0") and at_site(world).new_analyses == ["main"]
    assert all(each.result for each in run_plan(world, WIDER).analyses.values())


def test_a_site_that_returns_to_format_2_answers_its_plans_no_more():
    world = begun(MAIN)
    world.party("s0").logic.gate.policy = Policy(format=2)
    assert "format 3" in refusal(deliver(world, changed(tasks(world, "main")[0])))


def test_a_private_analysis_runs_again_only_if_it_was_itself_approved_again():
    private = {"noisy": model(epsilon=3, variables={"x1": {"range": [0, 100]}})}
    world = begun(private)
    first = tasks(world, "noisy")[0]
    assert "runs once" in refusal(deliver(world, changed(first)))
    propose(world, private | MAIN)
    decide(world)
    assert "runs once" in refusal(deliver(world, changed(first, run="e" * 32)))
    propose(world, private, rows=3, refresh=True)
    decide(world)
    assert isinstance(deliver(world, changed(first, mark={"rows": 3}, run="d" * 32))[0], Answer)


def test_a_selection_cannot_be_turned_into_a_live_model():
    world = begun({"chosen": model("y ~ x1 + x2", method="explorer", select={})})
    bulletin = Bulletin.model_construct(
        run="f" * 32, study=tasks(world, "chosen")[0].study, holders=("s0", "s1"), hello=2**62
    )
    with pytest.raises(MessageError, match="no place"):
        world.party("s0").logic.receive(Turn(world.stores["s0"], world.now), COORDINATOR, bulletin)


def test_a_missing_value_code_cannot_pick_a_patient_by_the_id():
    world = federation()
    world.data["s0"] = open_source(SITES["s0"], DataSettings(id="pid"))
    but_one = model(cluster="pid", variables={"pid": {"missing": [SITES["s0"]["pid"][0]]}})
    assert "`pid` identifies" in run_plan(world, {"main": but_one}).analyses["main"].error


def test_an_amendment_with_other_times_does_not_fail_a_curve_that_is_under_way():
    def curve(time):
        return {"formula": "Surv(t, y) ~ 1", "survival": True, "times": [time]}

    world = begun({"early": curve(45)})
    both = {"early": curve(45), "late": curve(55)}
    assert "not as in the plan" not in (run_plan(world, both).analyses["early"].error or "")
    # The two search for a grid side by side, so one may have to be run again on the other's.
    assert all(each.result for each in run_plan(world, both).analyses.values())


def test_one_set_of_knots_is_accepted_whatever_the_run():
    world = begun({"curved": model("y ~ rcs(x1, 3)")})

    def placed(knots, run):
        first = tasks(world, "curved")[0]
        profile = [{"function": "profile", "arguments": {}}]
        formula = {"formula": f"y ~ rcs(x1, c({knots}))"}
        return deliver(
            world, changed(first, study=formula, run=run, mode="exact", requests=profile)
        )

    assert "not as in the plan" in refusal(placed("40, 45, 50, 60", "c" * 32))
    assert isinstance(placed("40, 50, 60", "d" * 32)[0], Answer)
    assert "one set of knots" in refusal(placed("40, 50.1, 60", "e" * 32))


def test_a_variation_is_answered_only_on_the_rows_of_what_it_varies():
    analyses = {"main": model("y ~ x1 + x2"), "other": model("y ~ x3")}
    world = begun(analyses, variations=True)
    submit_plan(world, analyses | {"less": {"like": "main", "formula": "y ~ x1"}}, variations=True)
    world.run()
    less, other = tasks(world, "less")[0], tasks(world, "other")[0]
    assert isinstance(deliver(world, changed(less, run="d" * 32))[0], Answer)
    alone = changed(less, study={"complete_cases": ()}, mark={"varies": None})
    assert "not as in the plan" in refusal(deliver(world, alone))
    rows = {"complete_cases": less.study.complete_cases}
    unlike = changed(other, study=rows, mark={"varies": "main"}, run="e" * 32)
    assert "not as in the plan" in refusal(deliver(world, unlike))


def test_nothing_is_varied_in_a_plan_without_variations():
    world = begun(WIDER)
    rows = {"complete_cases": ("y", "x1", "x2")}
    varied = changed(tasks(world, "main")[0], study=rows, mark={"varies": "wider"})
    assert "not as in the plan" in refusal(deliver(world, varied))


def test_a_plan_that_is_withdrawn_or_closed_or_not_yet_known_gets_no_sum():
    world = begun(MAIN)
    first = tasks(world, "main")[0]
    later = changed(first, mark={"revision": 2}, run="d" * 32)
    assert "has not been sent" in refusal(deliver(world, later))
    decide(world, "withdraw")
    assert "took back" in refusal(deliver(world, changed(first, run="e" * 32)))
    party = world.party("s0")
    party.act(lambda turn: party.logic._plans.close(turn, at_site(world).run))
    assert "is closed" in refusal(deliver(world, changed(first)))
    assert outcome_of(world).analyses["main"].result is None


def test_a_treatment_has_one_set_of_weights_whatever_the_run():
    world = federation()
    effect = {"formula": "y ~ x3 + x1", "treatment": "x3", "effect": True}
    assert run_plan(world, {"effect": effect}).analyses["effect"].result
    first, *later = tasks(world, "effect")
    task, request = next((t, r) for t in later for r in t.requests if r.function == "balance_sums")
    weighting = dict(request.arguments["weighting"])

    def asking(run, beta):
        arguments = request.arguments | {"weighting": weighting | {"beta": beta}}
        deliver(world, changed(first, run=run))
        requests = [{"function": request.function, "arguments": arguments}]
        return deliver(world, changed(task, run=run, requests=requests))

    assert isinstance(asking("d" * 32, weighting["beta"])[0], Answer)
    assert "one set of weights" in refusal(asking("e" * 32, [0.1, 0.2]))
