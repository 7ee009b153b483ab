"""Folds are sets of rows that the analyst knows, so they are few and held to the rules."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

from fedlogit.common.studies.study import Selection
from fedlogit.worker.disclosure.policy import Policy
from support.aimed import PATIENTS, Trial
from support.cohorts import dealt
from support.ordinary import DATA_SETS
from support.performance import PANCREAS, dealt_folds
from support.simulation import World


def folds(deal, seed=0, count=5):
    """Public, for an outcome that is not binary."""
    sites = dealt(PATIENTS, 3).items()
    return np.concatenate(
        [dealt_folds(name, [0] * len(rows), seed, count, deal) for name, rows in sites]
    )


@pytest.mark.parametrize("policy_format", [1, 2])
def test_the_counts_of_many_deals_show_who_has_a_rare_condition(monkeypatch, policy_format):
    rare = (np.arange(600) % 75 == 9).astype(int)
    trial = Trial(monkeypatch, policy_format, PATIENTS.with_columns(rare=rare))
    trial.ask("sbp ~ age + rare", family="gaussian", select=Selection())
    assert "skipped `rare`" in trial.result(trial.last).warnings[0]
    counted = trial.opened("fold_counts")
    sets = np.vstack([folds(ask.arguments["deal"]) == np.arange(5)[:, None] for ask, _ in counted])
    counts = np.concatenate([total.reshape(5, -1)[:, -2] for _, total in counted])
    # The most that everyone else can have, given the counts.
    others = -linprog(rare - 1.0, A_eq=sets, b_eq=counts, bounds=(0, 1)).fun
    assert others == pytest.approx(0 if policy_format == 1 else 8, abs=1e-6)


@pytest.mark.parametrize("policy_format", [1, 2])
def test_a_fold_with_one_row_away_from_a_columns_usual_value(monkeypatch, policy_format):
    """The column is never 0 or 1, so the counts of the folds do not show it."""
    fold, dose = folds(0), np.full(600, 5.0)
    target = np.flatnonzero(fold == 0)[7]
    dose[[target, *np.flatnonzero(fold > 0)[::12]]] = 6
    trial = Trial(monkeypatch, policy_format, PATIENTS.with_columns(dose=dose))
    trial.ask("sbp ~ dose", family="gaussian", select=Selection())
    asked = trial.opened("training_likelihood")
    fits = [(a.arguments, t) for a, t in asked if a.arguments["columns"] == [0, 1]]
    if policy_format == 2:
        assert not fits and "min_cell" in trial.told and "in fold 1 of 5" in trial.told
        return
    # Each fit's score is of the residuals from the mean, and each row is in four of the five.
    scores = np.array([total[1:3] for _, total in fits])
    every, times_dose = scores.sum(axis=0) / 4 - scores[0]
    sbp = PATIENTS["sbp"].to_numpy()
    residual = times_dose * dose.std() + every * (dose.mean() - 5)
    assert sbp.mean() + residual * sbp.std() == pytest.approx(sbp[target])


@pytest.mark.parametrize("study", [{"select": Selection()}, {"cross_validate": "rows"}])
def test_a_fourth_way_of_dealing_the_rows_waits(monkeypatch, study):
    trial = Trial(monkeypatch, 2, PATIENTS.select("sbp", pl.col("age")))
    for seed in 0, 1, 2, 0, 3:
        totals = trial.ask("sbp ~ age", family="gaussian", seed=seed, **study)
        assert ("training_likelihood" in totals) == (seed < 3)
    assert "use an earlier `seed`" in trial.told


def test_the_papers_small_data_set_is_selected_on_unattended():
    """One site has few cases for each fold, and the other has nothing else."""
    world = World(DATA_SETS["pancreas"].sites(), policy=Policy(format=2))
    found = world.outcome(PANCREAS, select=Selection(), evaluate=False)
    assert found.selected[0] == "ca199"


def test_a_level_with_just_enough_rows_in_each_fold_does_not_wait(monkeypatch):
    rare = np.zeros(600, int)
    for fold in range(5):
        rare[np.flatnonzero(folds(0) == fold)[:3]] = 1
    trial = Trial(monkeypatch, 2, PATIENTS.with_columns(rare=rare))
    trial.ask("sbp ~ rare", family="gaussian", cross_validate="rows")
    assert trial.latest.state == "finished" and trial.result(trial.last).cross_validation
