"""A plan runs on the rows that a site had when it first answered."""

from contextlib import closing

import polars as pl
import pytest

from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.wire.messages import Answer
from fedlogit.federation import stores
from fedlogit.federation.enrolment import joining
from fedlogit.federation.operating import erasing
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.engine import answerer, plan_rows
from fedlogit.worker.plans.records import site_plans
from fedlogit.worker.reading.tables.settings import DataSettings
from support.cohorts import LiveData, cohort, dealt, distance, estimates, pooled
from support.plans import decide_plan, outcome_of, run_plan, submit_plan
from support.simulation import UnsealedWorld

FRAME = cohort(300).with_row_index("pid")
SITES = dealt(FRAME, 2)


def model(formula, **more):
    return {"formula": formula, "evaluate": False, **more}


FIRST = {"main": model("y ~ x1")}
WIDER = FIRST | {"wider": model("y ~ x1 + x2")}


def federation(*, ids=False):
    world = UnsealedWorld(SITES, policy=Policy(format=3))
    if ids:
        world.data["s0"] = LiveData(SITES["s0"], DataSettings(id="pid"))
    return world


def at_site(world):
    return site_plans(world.stores["s0"])[-1]


def frozen_keys(world):
    return [key for key in world.stores["s0"].keys("run/") if "/frozen/" in key]


def test_one_reading_and_one_copy_serve_every_analysis():
    world = federation()
    both_ways = {"linear": model("x1 ~ y", family="gaussian")}
    submit_plan(world, WIDER | both_ways)
    world.run()
    readings, read = [], world.data["s0"].read
    world.data["s0"].read = lambda *given: readings.append(given) or read(*given)
    decide_plan(world)
    world.run()
    assert all(each.result for each in outcome_of(world).analyses.values())
    assert len(readings) == 1
    # The three columns, `y` as a number too, the rows' numbers, and their description.
    assert len(frozen_keys(world)) == 6
    assert outcome_of(world).sites["s0"].fingerprint == at_site(world).fingerprint != ""


def test_a_rerun_gives_the_same_numbers_after_the_export_has_changed_and_a_restart():
    world = UnsealedWorld(
        dealt(FRAME.with_columns(FRAME["x2"].scatter([1, 9, 200], None)), 2),
        policy=Policy(format=3),
    )
    drawn = {
        "imputed": model("y ~ x1 + x2", impute=2),
        "folds": model("y ~ x1", cross_validate="rows", cv_folds=2),
    }
    first = run_plan(world, drawn).analyses
    world.data["s0"].replace(SITES["s0"][7:])
    world.kill("s0")
    again = run_plan(world, drawn | {f"{name}2": own for name, own in drawn.items()}).analyses
    assert first["imputed"].result.n == 300
    for name in drawn:
        ignored = {"study", "exchanges"}
        assert again[f"{name}2"].result.model_dump(exclude=ignored) == first[
            name
        ].result.model_dump(exclude=ignored)


@pytest.mark.parametrize("ids", [False, True])
def test_an_added_column_is_joined_from_an_unchanged_export_or_by_id(ids):
    world = federation(ids=ids)
    run_plan(world, FIRST)
    if ids:
        newcomer = SITES["s0"][:1].with_columns(pl.col("pid") + 1000)
        changed = pl.concat([SITES["s0"].reverse(), newcomer]).with_columns(pl.col("x1") * 2)
        world.data["s0"].replace(changed)
    wider = run_plan(world, WIDER).analyses["wider"].result
    assert distance(wider, pooled("y ~ x1 + x2", FRAME)) < 1e-6


def test_otherwise_it_needs_a_refresh_whose_approver_sees_the_changes():
    world = federation()
    before = run_plan(world, FIRST)
    world.data["s0"].replace(SITES["s0"][3:])
    assert "`x2` cannot be joined" in run_plan(world, WIDER).analyses["wider"].error
    submit_plan(world, WIDER, refresh=True)
    world.run()
    known = at_site(world)
    assert known.refresh.model_dump() == {"came": 0, "left": 3, "changed": None}
    assert "only 3 records" in known.near_earlier[0]
    decide_plan(world)
    world.run()
    after = outcome_of(world)
    assert after.analyses["wider"].result.n == after.analyses["main"].result.n == 297
    assert after.sites["s0"].fingerprint != before.sites["s0"].fingerprint


def test_with_ids_a_changed_row_is_counted_and_cannot_come_in_by_another_coding():
    world = federation(ids=True)
    run_plan(world, FIRST)
    flipped = pl.when(pl.int_range(pl.len()) < 2).then(1 - pl.col("y")).otherwise("y").alias("y")
    newcomer = SITES["s0"][:1].with_columns(pl.col("pid") + 1000)
    world.data["s0"].replace(pl.concat([SITES["s0"][4:].with_columns(flipped), newcomer]))
    recoded = FIRST | {"linear": model("y ~ x1", family="gaussian")}
    assert "refresh = true" in run_plan(world, recoded).analyses["linear"].error
    submit_plan(world, FIRST, refresh=True)
    world.run()
    assert at_site(world).refresh.model_dump() == {"came": 1, "left": 4, "changed": 2}


def test_erased_rows_answer_nothing_until_a_refresh_is_approved():
    world = federation()
    run_plan(world, FIRST)
    detail = {"run": at_site(world).run, "by": "officer"}
    world.stores["s0"].queue_command(Command(action="erase", study="paper", detail=detail))
    world.data["s0"].replace(SITES["s0"][1:])
    world.run()
    answered = len(world.sent(Answer, "s0"))
    assert not frozen_keys(world)
    assert "has erased" in run_plan(world, WIDER).analyses["wider"].error
    assert len(world.sent(Answer, "s0")) == answered
    assert run_plan(world, WIDER, refresh=True).analyses["wider"].result.n == 299


def test_expiry_erases_the_rows():
    world = federation()
    run_plan(world, FIRST)
    assert frozen_keys(world)
    world.now += 400 * 86_400
    world.run()
    assert not frozen_keys(world)


def test_rows_that_a_backup_left_out_are_not_frozen_again_unasked():
    world = federation()
    run_plan(world, FIRST)
    world.kill("s0")
    world.stores["s0"]._db.execute("DELETE FROM state WHERE key LIKE 'run/%'")
    assert "lost the plan's rows" in run_plan(world, WIDER).analyses["wider"].error


def test_a_fault_in_one_column_fails_only_its_analyses_and_can_be_mended():
    world = federation()
    world.data["s0"].replace(SITES["s0"].with_columns(x2=pl.lit("high")))
    found = run_plan(world, WIDER).analyses
    assert found["main"].result and "`x2`" in found["wider"].error
    world.data["s0"].replace(SITES["s0"])
    assert run_plan(world, WIDER).analyses["wider"].result


def test_a_sum_that_two_analyses_ask_for_is_computed_once(monkeypatch):
    calls, call = [], answerer.call
    monkeypatch.setattr(answerer, "call", lambda *given: calls.append(1) or call(*given))
    run_plan(federation(), FIRST)
    alone = len(calls)
    twins = run_plan(federation(), FIRST | {"twin": FIRST["main"]}).analyses
    assert len(calls) == 2 * alone
    assert twins["twin"].result.coefficients == twins["main"].result.coefficients


def test_analyses_whose_copies_do_not_fit_in_memory_give_the_same_numbers(monkeypatch):
    kept = run_plan(federation(), WIDER).analyses
    monkeypatch.setattr(plan_rows, "_COPIED_VALUES", 0)
    for name, own in run_plan(federation(), WIDER).analyses.items():
        assert estimates(own.result) == pytest.approx(estimates(kept[name].result), abs=1e-12)


def test_the_command_erases_them_from_the_disk_while_the_worker_is_stopped(tmp_path):
    world = federation()
    run_plan(world, FIRST)
    home = joining.request(tmp_path / "s0", "s0")[0]
    with closing(stores.writing(home)) as store:
        turn = Turn(store, world.now)
        for key in (*world.stores["s0"].keys("plan/"), *frozen_keys(world)):
            turn.put(key, world.stores["s0"].get(key))
        store.commit(turn, {}, None)

    def on_disk():
        value = SITES["s0"]["x1"].to_numpy()[:1].tobytes()
        return any(value in path.read_bytes() for path in home.path.glob("state.*"))

    assert on_disk() and erasing.erase(home, None, by="officer") == ["paper"]
    assert not on_disk() and erasing.erase(home, "paper", by="officer") == []
