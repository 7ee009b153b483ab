"""A live model as an analysis of a plan."""

import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import PolicyError
from fedlogit.common.runtime.logic import Command
from fedlogit.common.wire.messages import Upload
from fedlogit.worker.disclosure.gate import site_studies
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.held import held_change
from fedlogit.worker.plans.live import check_bulletin
from fedlogit.worker.plans.records import site_plans
from support.aimed import patients
from support.cohorts import dealt
from support.plans import decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import UnsealedWorld

FORMULA = "died ~ age + male"
LIVE = {"formula": FORMULA, "method": "explorer"}
BOTH = {"fixed": {"formula": FORMULA, "evaluate": False}, "live": LIVE}
SITES = dealt(patients(800), 4)


@pytest.fixture
def world():
    return UnsealedWorld(SITES, policy=Policy(format=3))


def estimates(result):
    return [row.estimate for row in result.coefficients]


def test_it_runs_on_one_machine():
    some = LIVE | {"sites": ["s0", "s1", "s2"]}
    blocked = LIVE | {"formula": "died ~ age + I(2 * age)"}
    analyses = {"fixed": BOTH["fixed"] | {"sites": some["sites"]}, "live": some, "blocked": blocked}
    found = fedlogit.run({"name": "p", "purpose": "x", "analyses": analyses}, SITES)
    assert list(found.errors) == ["blocked"]
    assert "age" in found.errors["blocked"]
    assert found["live"].n == 600
    assert found["live"].params == pytest.approx(found["fixed"].params, rel=0.02)


def test_it_waits_for_approval_follows_the_data_and_ends_with_the_plan(world):
    submit_plan(world, BOTH)
    world.run()
    assert not world.sent(Upload)
    decide_plan(world)
    world.run()
    first = outcome_of(world).analyses
    assert (first["live"].state, first["live"].result.n) == ("settled", 800)

    world.data["s0"].append(patients(100, seed=1, first=5000))
    world.run()
    later = outcome_of(world).analyses
    assert (later["fixed"].result.n, later["live"].result.n) == (800, 900)

    world.stores["coordinator"].queue_command(Command(action="cancel", study="paper"))
    world.run()
    uploads = len(world.sent(Upload))
    world.data["s0"].append(patients(100, seed=2, first=6000))
    world.run()
    assert len(world.sent(Upload)) == uploads
    last = outcome_of(world).analyses["live"].result
    assert estimates(last) == estimates(later["live"].result)
    assert "last model" in last.warnings[0]


def test_it_keeps_to_the_plans_sites_and_to_those_that_still_approve(world):
    run_plan(world, {"live": LIVE})
    world.add_site("late", patients(200, seed=5, first=9000), Policy(format=3))
    world.run()
    assert world.record("paper.live").sites == tuple(SITES)
    assert not list(world.stores["late"].keys("study/"))
    # The roster has grown, and an amendment's model is still for the plan's sites.
    added = run_plan(world, {"more": LIVE | {"formula": "died ~ age"}}).analyses["more"]
    assert (added.state, added.result.n) == ("settled", 800)
    decide_plan(world, "withdraw", ["s3"])
    world.run()
    found = outcome_of(world).analyses["more"].result
    assert (found.n, found.posterior.sites[3].state) == (600, "withdrawn")


def test_its_first_rows_and_its_changes_are_held_against_the_frozen_rows(world):
    run_plan(world, {"fixed": BOTH["fixed"]})
    world.data["s0"].append(one := patients(1, seed=1, first=5000))
    found = run_plan(world, BOTH).analyses["live"]
    assert (found.state, found.result.n) == ("settled", 800)
    world.data["s0"].append(patients(99, seed=2, first=6000))
    world.run()
    assert outcome_of(world).analyses["live"].result.n == 900
    world.data["s0"].replace(pl.concat([SITES["s0"], one]))
    world.run()
    held = held_change(world.stores["s0"], world.record("paper.live").run)
    assert "differ from earlier totals" in held.reason


def test_it_does_not_start_on_the_frozen_rows_less_one(world):
    run_plan(world, {"fixed": BOTH["fixed"]})
    world.data["s0"].replace(SITES["s0"][1:])
    found = run_plan(world, BOTH).analyses["live"].result
    assert found.n == 600
    held = held_change(world.stores["s0"], world.record("paper.live").run)
    assert (held.kind, "differ from earlier totals" in held.reason) == ("joining", True)
    assert run_plan(world, BOTH, refresh=True).analyses["live"].result.n == 799


def test_an_approver_is_warned_of_rows_that_the_model_holds_back(world):
    run_plan(world, {"live": LIVE})
    world.data["s0"].append(patients(2, seed=1, first=5000))
    submit_plan(world, BOTH)
    world.run()
    (known,) = site_plans(world.stores["s0"])
    assert "differ by only 2 records" in known.near_earlier[0]


def test_erasing_the_plans_rows_erases_the_models_copy(world):
    run_plan(world, BOTH)
    store, run = world.stores["s0"], world.record("paper.live").run
    assert list(store.keys(f"run/{run}/ledger/"))
    decide_plan(world, "erase", ["s0"])
    world.data["s0"].append(patients(100, seed=1, first=5000))
    world.run()
    assert not list(store.keys(f"run/{run}/ledger/"))
    decide_plan(world, "withdraw", ["s0"])
    world.run()
    assert "cannot be checked" in held_change(store, run).reason
    assert outcome_of(world).analyses["live"].result.n == 800


def test_a_site_refuses_a_bulletin_with_other_sites(world):
    run_plan(world, {"live": LIVE | {"sites": ["s0", "s1", "s2"], "site_effects": "fixed"}})
    assert outcome_of(world).analyses["live"].result.n == 600
    (own,) = site_studies(world.stores["s0"])
    bulletin = world.party("s0").logic._explorers[own.run]._bulletin
    check_bulletin(own, bulletin)
    for change in {"sites": 4}, {"members": ("s0", "s1", "s3")}, {"holders": ("s0", "s1", "s3")}:
        with pytest.raises(PolicyError, match="sites that the plan does not name"):
            check_bulletin(own, bulletin.model_copy(update=change))
    world.evaluate("paper.live")  # The approval covers that too.
    world.run()
    assert 0.6 < outcome_of(world).analyses["live"].result.auc < 0.8
