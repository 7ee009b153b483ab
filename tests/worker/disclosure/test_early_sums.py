"""What travels with a guarded study's profile, as the coordinator opens it."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl
import pytest

from fedlogit.common.errors import FedlogitError
from fedlogit.common.studies.study import Study
from fedlogit.worker.queries.registry import FUNCTIONS
from support.aimed import PATIENTS, TARGET, Trial, patients
from support.cohorts import distance, pooled
from support.direct import answer_at, site_of

PID = pl.col("pid")
SMALL = patients(90, first=1)


def opened_start(trial, formula, **fields):
    """By design column: its flag, precision, weighted slope and events."""
    (totals,) = trial.ask(formula, **fields)["own_start"]
    assert trial.latest.state == "finished", trial.told
    terms = [row.term for row in trial.result(trial.last).coefficients]
    return {term: totals[4 * j : 4 * j + 4] for j, term in enumerate(terms)}


def is_noise(total):
    return abs(total) > 2**400


def with_rare(*ids, frame=PATIENTS):
    """The first of them has the event, and the second has not."""
    died = pl.when(ids[0] == PID).then(1).when(ids[1] == PID).then(0).otherwise("died")
    return frame.with_columns(rare=PID.is_in(ids).cast(int), died=died)


def test_products_that_every_site_can_give_cost_no_exchange(monkeypatch):
    totals = Trial(monkeypatch, 2).ask("died ~ age*male")
    assert totals["early_products"][0][:2] == [0, (PATIENTS["age"] * PATIENTS["male"]).sum()]
    assert "whole_profile" not in totals and "warm_start" not in totals


def test_products_wait_for_the_backstop_if_one_row_dominates_a_column(monkeypatch):
    frame = PATIENTS.with_columns(sbp=pl.when(PID == TARGET).then(1e5).otherwise("sbp"))
    trial = Trial(monkeypatch, 2, frame)
    totals = trial.ask("died ~ age*sbp")
    assert all(map(is_noise, totals["early_products"][0]))
    assert "whole_profile" not in totals and "dominate" in trial.told


def test_neither_products_nor_slopes_leave_before_the_rule_on_rows_for_each_term(monkeypatch):
    trial = Trial(monkeypatch, 2, SMALL, min_rows_per_term=30)
    totals = trial.ask("died ~ age*male")
    assert "min_rows_per_term" in trial.told
    assert all(map(is_noise, totals["early_products"][0]))
    (start,) = totals["own_start"]
    assert not any(start[1::4] + start[2::4]) and all(map(is_noise, start[3::4]))


def test_the_noise_of_one_site_covers_the_largest_sums_of_the_others(monkeypatch):
    """Without it, they would be the sums of the sites that are left, be that only one."""
    age = pl.when(PID == TARGET).then(400).otherwise("age") * 2.0**232
    frame = PATIENTS.with_columns(age=age)
    totals = Trial(monkeypatch, 2, frame).ask("died ~ age*sbp")
    others = frame.filter(PID // 200 != TARGET // 200)
    squares = Fraction(((others["age"] * others["sbp"]) ** 2).sum())
    assert squares > 2**498
    assert abs(totals["early_products"][0][2] - squares) > squares / 500


def test_a_level_of_a_few_rows_at_one_site_has_no_slope_in_the_total(monkeypatch):
    """The slope of the three, set against the events of all four, would give the fourth's."""
    frame = with_rare(1001, 1002, 1003, TARGET)
    trial = Trial(monkeypatch, 2, frame)
    start = opened_start(trial, "died ~ age + rare")
    assert all(map(is_noise, start["rare"][:3])) and start["age"][0] == 0
    assert start["rare"][3] == frame.filter(rare=1)["died"].sum()
    assert not trial.opened("warm_start")
    assert distance(trial.result(trial.last), pooled("died ~ age + rare", frame)) < 1e-8


def test_a_reference_level_of_a_few_rows_spoils_every_slope_that_it_is_in(monkeypatch):
    frame = with_rare(*range(1001, 1040), TARGET).with_columns(usual=1 - pl.col("rare"))
    start = opened_start(Trial(monkeypatch, 2, frame), "died ~ age*usual + male")
    assert {term for term in start if start[term][0]} == {"age", "usual", "age:usual"}


def test_a_site_with_few_rows_for_its_terms_still_covers_its_rare_level(monkeypatch):
    frame = with_rare(1001, 1002, 1003, TARGET)
    trial = Trial(monkeypatch, 2, frame)
    trial.data["s1"].replace(frame.filter(PID.is_between(TARGET, TARGET + 10)))
    start = opened_start(trial, "died ~ age + sbp + rare")
    assert all(map(is_noise, start["rare"])) and not trial.opened("warm_start")


def test_no_digits_of_the_start_give_each_sites_events(monkeypatch):
    """The sum of events * others / rows over a few sites has only one solution."""
    trial = Trial(monkeypatch, 2)
    exact = sum(
        data.frame["died"].sum() * (1 - data.frame["died"].mean()) for data in trial.data.values()
    )
    assert abs(opened_start(trial, "died ~ male")["Intercept"][1] / exact - 1) > 1e-3


def test_the_blur_does_not_follow_from_a_sites_table_of_counts(monkeypatch):
    """Or the coordinator could try each table until the digits of the total fit."""
    monkeypatch.setattr("fedlogit.worker.queries.early.local_fit", lambda *_: np.array([-1, 0.1]))

    def slope(frame):
        precision, weighted = opened_start(Trial(monkeypatch, 2, frame), "died ~ male")["male"][1:3]
        return float(weighted / precision)

    reordered = SMALL.sort((PID - 1) // 30, -PID)
    assert slope(SMALL) == slope(SMALL) != pytest.approx(slope(reordered), abs=1e-3)


@pytest.mark.parametrize("function", ["own_start", "early_products"])
def test_a_study_without_disclosure_control_gets_neither(function):
    site = site_of(Study(formula="died ~ age*male"), SMALL.to_dict())
    with pytest.raises(FedlogitError, match="only a guarded study"):
        answer_at(replace(site, guarded=False), function)


@pytest.mark.parametrize(
    ("function", "fields"),
    [
        ("own_start", {"formula": "died ~ age + offset(sbp)"}),
        ("own_start", {"formula": "died ~ age", "weights": "sbp"}),
        ("early_products", {"formula": "died ~ age*male", "weights": "sbp"}),
        ("early_products", {"formula": "died ~ age*male", "impute": 5}),
    ],
)
def test_a_site_offers_none_that_its_own_check_of_leverage_would_miss(function, fields):
    allowed = FUNCTIONS[function].allowed
    assert allowed(Study(formula="died ~ age*male")) and not allowed(Study(**fields))
