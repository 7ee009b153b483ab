"""What a site finds when it checks a plan on receipt."""

import numpy as np
import polars as pl
import pytest

from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.plans.receipt import receipt
from fedlogit.worker.plans.records import site_plans
from fedlogit.worker.plans.risks import why_a_date
from support.aimed import patients
from support.plans import submit_plan
from support.simulation import UnsealedWorld

ROWS = patients(100).with_columns(
    age=pl.int_range(100) // 2 + 30,
    seen=(pl.int_range(100) * 37) % 300 + 45_000,
    bmi=pl.when(pl.int_range(100) >= 7).then(pl.col("sbp") / 5),
    dose=pl.when(pl.int_range(100) == 41).then(pl.lit("secret")).otherwise(pl.lit("1.5")),
)
NARROW = {"age": {"range": [40, 40], "out_of_range": "missing"}}


def received(analyses, **policy):
    world = UnsealedWorld({"a": ROWS, "b": ROWS}, policy=Policy(format=3, **policy))
    submit_plan(world, analyses)
    world.run()
    return world


def found(world):
    return receipt(world.stores["a"], site_plans(world.stores["a"])[0])


@pytest.mark.parametrize(
    ("keys", "risk"),
    [
        ({"formula": "died ~ pid"}, "`pid` looks like a record number"),
        ({"formula": "died ~ seen"}, "`seen` looks like a date"),
        ({"include": ["age < 79"]}, "leaves out only 2 patients"),
        ({"include": ["age < 32"]}, "keeps only 4 patients"),
        ({"formula": "died ~ I(age > 78)"}, "sets apart only 2 patients"),
        ({"formula": "died ~ pmax(age, 78)"}, "sets apart only 2 patients"),
        ({"formula": "died ~ cut(age, c(0, 50, 51, 99))"}, "sets apart only 2 patients"),
        ({"formula": "died ~ I(age > 50):I(age < 52)"}, "sets apart only 2 patients"),
        ({"formula": "died ~ age", "variables": NARROW}, "it keeps only 2 patients"),
        ({"formula": "died ~ I(sbp / age)"}, "is not plain"),
        ({"share_predictions": True}, "predicted risk"),
    ],
)
def test_each_risk_is_found(keys, risk):
    world = received({"one": {"formula": "died ~ male"} | keys}, allow_shared_predictions=True)
    (only,) = found(world).risks
    assert risk in only.text and not found(world).faults


def test_two_analyses_that_cut_a_column_nearly_alike_are_pointed_out():
    plan = {
        f"from{n}": {"formula": "died ~ male", "include": [f"age >= {n}"]} for n in (40, 50, 51)
    }
    (only,) = found(received(plan)).risks
    assert only.analyses == ["from50", "from51"] and "only 2 patients" in only.text


def test_ordinary_analyses_have_no_risk_and_their_patients_are_counted():
    plan = {
        "complete": {"formula": "died ~ bmi + I(age > 50)", "include": ["age < 70"]},
        "imputed": {"formula": "died ~ bmi + I(sbp > 135)", "impute": 5},
        "timed": {"formula": "Surv(sbp, died == 1) ~ age + strata(site)"},
        "curved": {"formula": "died ~ rcs(age, 4)", "cluster": "pid"},
        "table": {"formula": "died ~ bmi + I(bmi > 27)", "describe": True},
    }
    checked = found(received(plan))
    assert not checked.risks and not checked.faults
    assert dict(checked.patients["complete"]) == {"used": 73, "excluded": 20, "incomplete": 7}
    assert {checked.patients[name].used for name in ("imputed", "curved", "table")} == {100}


def test_a_fault_names_only_its_analyses_and_does_not_leave():
    formulas = {"good": "age", "text": "dose", "absent": "kg", "log": "log(male)", "barred": "sbp"}
    plan = {name: {"formula": f"died ~ {terms}"} for name, terms in formulas.items()}
    world = received(plan, allowed_columns=("died", "age", "dose", "kg", "male"))
    faults = {tuple(each.analyses): each for each in found(world).faults}
    assert set(faults) == {("text",), ("absent",), ("log",), ("barred",)}
    assert "secret" in faults["text",].text and "secret" not in faults["text",].outward
    assert found(world).patients["good"].used == 100
    outgoing = repr([each.message for each in world.wire if each.recipient == COORDINATOR])
    assert not any(each.outward in outgoing for each in faults.values())


def test_mended_data_are_checked_again():
    world = received({"one": {"formula": "died ~ dose"}})
    world.data["a"].replace(ROWS.with_columns(dose=pl.col("sbp")))
    world.now += 60
    world.run()
    assert not found(world).faults


def test_200_analyses_share_their_reading_of_the_data():
    world = UnsealedWorld({"a": ROWS, "b": ROWS}, policy=Policy(format=3))
    readings, read = [], world.data["a"].read
    world.data["a"].read = lambda *given: readings.append(given) or read(*given)
    submit_plan(world, {f"m{n}": {"formula": f"died ~ I(sbp + {n})"} for n in range(200)})
    world.run()
    assert len(found(world).patients) == 200 and len(readings) <= 2


def test_measurements_are_not_taken_for_dates():
    random = np.random.default_rng(0)
    for name, mean, sd in ("weight_g", 3300, 500), ("days", 900, 400), ("update", 2e5, 6e4):
        assert why_a_date(name, random.normal(mean, sd, 30).round()) is None
    assert why_a_date("admitDate", np.arange(30.0)) and why_a_date("x", np.arange(20) + 20240101.0)
