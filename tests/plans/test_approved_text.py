"""Whatever a coordinator sends, a site answers only what its approver was shown."""

from contextlib import suppress

import numpy as np
import pytest

from fedlogit.common.disclosure.counting import Counting
from fedlogit.common.disclosure.guard import Guard
from fedlogit.common.errors import MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.signature import Signature
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Refusal, Request, Task
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import cohort, dealt
from support.plans import run_plan, submit_plan
from support.simulation import UnsealedWorld

MAIN = {"formula": "y ~ x1 + I(x2 > 1)", "include": ["x1 > 30"], "threshold": 0.33}
FOLDS = {"formula": "y ~ x1", "cross_validate": "rows", "cv_folds": 2}
ANALYSES = {"main": MAIN, "folds": FOLDS}


@pytest.fixture(scope="module")
def world():
    """The plan has run, and an amendment waits."""
    world = UnsealedWorld(dealt(cohort(300), 3), policy=Policy(format=3))
    assert all(each.result for each in run_plan(world, ANALYSES).analyses.values())
    submit_plan(world, ANALYSES | {"added": {"formula": "y ~ x3"}})
    world.run()
    return world


def tasks(world, analysis):
    sent = (seen.message for seen in world.sent(Task) if seen.recipient == "s0")
    return [task for task in sent if task.study.plan.analysis == analysis]


def replies(world, *sent, later=0):
    """To the last of these tasks, as a new run. Nothing is committed."""
    logic, turn = world._logic("s0"), Turn(world.stores["s0"], world.now + later)
    for number, task in enumerate(sent, 1):
        turn.sent.clear()
        again = task.model_dump() | {"run": "f" * 32, "exchange": number}
        with suppress(MessageError):
            logic.receive(turn, COORDINATOR, Task.model_validate(again))
            logic._tasks.work(turn)
    return [message for _, message in turn.sent if getattr(message, "run", None) == "f" * 32]


def refusal(found):
    (only,) = found
    assert isinstance(only, Refusal)
    return only.reason


def with_study(task, **changes):
    return task.model_copy(update={"study": task.study.model_copy(update=changes)})


def asking(world, analysis, function, **changes):
    """The analysis's last request of that name, alone in its task, with other arguments."""
    found = [(t, r) for t in tasks(world, analysis) for r in t.requests if r.function == function]
    task, request = found[-1]
    changed = Request(function=function, arguments=request.arguments | changes)
    return task.model_copy(update={"requests": (changed,)})


def test_the_approved_task_is_answered(world):
    (found,) = replies(world, tasks(world, "main")[0])
    assert isinstance(found, Answer)


@pytest.mark.parametrize(
    "changes",
    [
        {"formula": "y ~ x1 * I(x2 > 1)"},
        {"formula": "y ~ x1 + I(x2 > 1.1)"},
        {"include": ("x1 > 30.1",)},
        {"include": ()},
        {"formula": "y ~ x3 + I(x2 > 1)"},
        {"complete_cases": ("x3",)},
        {"robust": True},
        {"analyst": Signature(name="eve", study=b"", value=b"")},
    ],
    ids=lambda changes: str(changes)[:40],
)
def test_a_changed_formula_cut_off_column_option_or_analyst_gets_no_sum(world, changes):
    changed = with_study(tasks(world, "main")[0], **changes)
    assert "is not as in the plan" in refusal(replies(world, changed))


@pytest.mark.parametrize("in_the_study", [False, True])
def test_a_changed_list_of_sites_gets_no_sum(world, in_the_study):
    fewer = tasks(world, "main")[0].model_copy(update={"sites": ("s0", "s1")})
    changed = with_study(fewer, sites=fewer.sites) if in_the_study else fewer
    assert "is not as in the plan" in refusal(replies(world, changed))


def test_an_expired_plan_gets_no_sum(world):
    assert "expired" in refusal(replies(world, tasks(world, "main")[0], later=400 * 86_400))


def test_an_unapproved_amendment_or_refresh_gets_no_sum(world):
    added, main = tasks(world, "added")[0], tasks(world, "main")[0]
    assert "waiting for approval" in refusal(replies(world, added))
    backdated = with_study(added, plan=added.study.plan.model_copy(update={"revision": 1}))
    assert "waiting for approval" in refusal(replies(world, backdated))
    fresh = with_study(main, plan=main.study.plan.model_copy(update={"rows": 2}))
    assert "is not as in the plan" in refusal(replies(world, fresh))


def test_an_analysis_is_not_answered_as_a_study_of_its_own(world):
    alone = with_study(tasks(world, "main")[0], plan=None).model_copy(update={"counting": None})
    assert "waiting for approval" in refusal(replies(world, alone))


@pytest.mark.parametrize(
    "changes, reason",
    [
        ({"counting": None}, "counts must be checked"),
        ({"counting": Counting(passed=2)}, "counts must be checked"),
        ({"guard": Guard()}, "not guarded"),
        ({"rows_of": "e" * 32}, "not frozen"),
    ],
)
def test_neither_the_counts_nor_the_frozen_rows_can_be_passed_by(world, changes, reason):
    assert reason in refusal(replies(world, tasks(world, "main")[0].model_copy(update=changes)))


@pytest.mark.parametrize(
    "analysis, function, changes, reason",
    [
        ("main", "likelihood", {"columns": [0, 1, 1]}, "those terms"),
        ("main", "likelihood", {"columns": [0, 1, -1]}, "those terms"),
        ("main", "likelihood", {"of_subgroup": 0}, "those subgroups"),
        ("main", "likelihood", {"completed": {"kind": "complete"}}, "imputed rows"),
        ("main", "rows_below", {"bounds": np.array([0.123])}, "that threshold"),
        ("main", "recalibration", {"deal": 0}, "those folds"),
        ("folds", "training_likelihood", {"fold": 2}, "that fold"),
        ("folds", "training_likelihood", {"deal": 99}, "those folds"),
        ("folds", "training_likelihood", {"deal": 7}, "one set of folds"),
    ],
)
def test_a_view_that_the_text_does_not_imply_gets_no_sum(
    world, analysis, function, changes, reason
):
    before = tasks(world, analysis)[0], asking(world, analysis, function)
    assert isinstance(replies(world, *before)[0], Answer)
    assert reason in refusal(replies(world, *before, asking(world, analysis, function, **changes)))


def test_outcomes_are_counted_between_one_set_of_cuts(world):
    first = asking(world, "main", "grouped_outcomes")
    moved = asking(
        world, "main", "grouped_outcomes", cuts=first.requests[0].arguments["cuts"] + 0.01
    )
    opening = tasks(world, "main")[0]
    assert isinstance(replies(world, opening, first, first)[0], Answer)
    assert "one set of groups" in refusal(replies(world, opening, first, moved))


@pytest.mark.parametrize("argument", ["cuts", "weights"])
def test_another_run_of_an_analysis_gets_no_other_groups_or_ranks(world, argument):
    first = asking(world, "main", "grouped_outcomes").requests[0].arguments
    moved = asking(world, "main", "grouped_outcomes", **{argument: first[argument] + 1})
    assert "one set of groups" in refusal(replies(world, tasks(world, "main")[0], moved))


def test_another_run_of_an_analysis_gets_no_other_folds(world):
    other = asking(world, "folds", "training_likelihood", deal=7)
    assert "one set of folds" in refusal(replies(world, tasks(world, "folds")[0], other))


def test_only_a_status_can_be_recoded(world):
    task = asking(world, "main", "likelihood")
    recoded = task.model_copy(update={"basis": task.basis.model_copy(update={"event": 2})})
    assert "another event" in refusal(replies(world, tasks(world, "main")[0], recoded))


def test_a_single_study_is_held_to_its_text_too():
    world = UnsealedWorld(dealt(cohort(300), 3), policy=Policy(format=3))
    world.submit("y ~ x1", threshold=0.33)
    world.run()
    for site in world.data:
        world.decide(site, "approve")
    answered = []

    def meanwhile():
        for seen in world.sent(Answer, "s0")[len(answered) :]:
            answered.append(seen.message)
            sent = (each.message for each in world.sent(Task) if each.recipient == "s0")
            task = [each for each in sent if each.exchange == seen.message.exchange][-1]
            for request in (r for r in task.requests if r.function == "grouped_outcomes"):
                cuts = {"cuts": request.arguments["cuts"] + 0.01}
                moved = Request(function=request.function, arguments=request.arguments | cuts)
                again = task.model_dump() | {"requests": [moved.model_dump()], "part": 9}
                logic, turn = world._logic("s0"), Turn(world.stores["s0"], world.now)
                logic.receive(turn, COORDINATOR, Task.model_validate(again))
                logic._tasks.work(turn)
                reasons.append(refusal([message for _, message in turn.sent]))

    reasons = []
    world.run(meanwhile)
    assert world.result().n == 300
    assert reasons and all("one set of groups" in reason for reason in reasons)
