"""Policy format 3: nothing runs without a person, and how a site comes to have it."""

import tomllib

import pytest

from fedlogit.common.wire.messages import Answer
from fedlogit.worker.disclosure.policy import FORMAT_3_POLICY_FILE, Policy
from support.cohorts import FORMULA, cohort, dealt
from support.plans import run_plan, submit_plan
from support.simulation import UnsealedWorld

FRAME = cohort(600)


def test_the_file_shows_the_defaults():
    assert Policy(**tomllib.loads(FORMAT_3_POLICY_FILE)) == Policy(format=3)
    assert Policy(format=3).epsilon_budget == 0
    with pytest.raises(ValueError, match="needs `format = 3`"):
        Policy(format=2, allow_own_figures=False)


def test_a_plan_waits_for_a_person():
    world = UnsealedWorld(dealt(FRAME, 3), policy=Policy(format=3))
    submit_plan(world, {"main": {"formula": FORMULA}})
    world.run()
    assert not world.sent(Answer)
    assert run_plan(world, {"main": {"formula": FORMULA}}).analyses["main"].result
