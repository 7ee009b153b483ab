"""A selection that guesses its path chooses what one that goes step by step does."""

from statistics import median

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.selection import guessing
from fedlogit.coordinator.analyses.selection.quadratic import Quadratic
from support.courses import step_by_step
from support.data import everything, shared
from support.direct import run_directly
from support.graded import FRAME, GRADES

HEART = "disease ~ age + sex + cp + trestbps + fbs + thalach + exang + oldpeak"
OPT = "preterm ~ group + age + black + educ + public + prevptb + tob + bmi + htn + pd0"


def test_real_selections_are_short_and_choose_as_they_do_step_by_step():
    """The choices were recorded from selections that took 42 to 45 exchanges."""
    edinburgh = shared("edinburgh_mi")
    levels = {"group": {"levels": ["C", "T"]}, "educ": {"levels": ["8to12", "lt8", "gt12"]}}
    results = [
        fedlogit.select(
            HEART, shared("heart_disease"), site_column="site", seed=1,
            variables={"cp": {"levels": [1, 2, 3, 4]}},
        ),
        fedlogit.select(OPT, shared("opt"), site_column="clinic", seed=1, variables=levels),
        fedlogit.select(
            everything(edinburgh, "mi"), {"a": edinburgh[:627], "b": edinburgh[627:]}, seed=1
        ),
    ]  # fmt: skip
    assert [list(each.selected) for each in results] == [
        ["cp", "exang", "oldpeak", "sex", "age", "thalach"],
        ["prevptb", "htn", "black", "public", "age"],
        ["st_elevation", "st_depression", "new_q_waves", "t_wave_inversion", "hypoperfusion"],
    ]
    assert median(each.exchanges for each in results) <= 14


def selected(formula, frame=FRAME, select=(), **options):
    frame = frame.with_columns(grade=pl.col("code"), y=(pl.col("code") > 0).cast(int))
    sites = [own.to_dict() for own in frame.partition_by("site")]
    study = Study(name="s", formula=formula, select={"fold_count": 3, **dict(select)}, **options)
    return run_directly(study, *sites)


def assert_same_path(found, wanted):
    assert (found.selected, found.warnings) == (wanted.selected, wanted.warnings)
    for step, before in zip(found.selection.path, wanted.selection.path, strict=True):
        assert step.candidates == pytest.approx(before.candidates, abs=1e-5)
    for row, before in zip(found.coefficients, wanted.coefficients, strict=True):
        assert abs(row.estimate - before.estimate) < 1e-7 * before.std_error


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {"select": {"score": "accuracy"}}),
        ("y", {"select": {"folds": "rows", "force": ["t"]}, "weights": "w"}),
        ("y", {"firth": True}),
        ("visits", {"family": "gaussian"}),
        ("visits", {"family": "poisson"}),
        ("visits", {"family": "negative-binomial"}),
        ("grade", {"family": "ordinal", "variables": GRADES}),
        ("grade", {"family": "multinomial", "variables": GRADES}),
    ],
)
def test_every_family_takes_the_same_path_in_fewer_exchanges(outcome, options):
    formula = f"{outcome} ~ noise + age * b + t"
    found = selected(formula, **options)
    with step_by_step():
        wanted = selected(formula, **options)
    assert_same_path(found, wanted)
    assert found.exchanges < wanted.exchanges


def test_the_worst_guesses_change_no_choice_and_cost_no_exchange(monkeypatch):
    guess = Quadratic.guess

    def reversed_guess(self, places):
        loss, betas = guess(self, places)
        return -loss - 1e3 * len(places), -3 * betas

    monkeypatch.setattr(Quadratic, "guess", reversed_guess)
    found = selected("y ~ noise + age * b + t")
    with step_by_step():
        wanted = selected("y ~ noise + age * b + t")
    assert_same_path(found, wanted)
    assert found.exchanges <= wanted.exchanges


def test_a_guess_far_along_a_separation_does_not_hide_it(monkeypatch):
    """Neither column separates alone, but where only one of them is 1 it tells the outcome."""
    event = FRAME["code"].to_numpy() > 0
    one = (FRAME["age"].to_numpy() > 60).astype(int)
    other = np.where(np.arange(len(one)) % 5 == 0, np.where(event, 0, 1), one)
    frame = FRAME.with_columns(one=one, other=other)
    guess = Quadratic.guess

    def far_guess(self, places):
        loss, betas = guess(self, places)
        return loss, betas + (list(places) == [0, 1, 2]) * along[: len(places)]

    monkeypatch.setattr(guessing, "_DOUBT", np.inf)
    along = 14 * np.array([one.mean() - other.mean(), one.std(), -other.std(), 0])
    monkeypatch.setattr(Quadratic, "guess", far_guess)
    found = selected("y ~ one + other + noise", frame)
    with step_by_step():
        wanted = selected("y ~ one + other + noise", frame)
    assert any("separates the outcome" in warning for warning in wanted.warnings)
    assert_same_path(found, wanted)
