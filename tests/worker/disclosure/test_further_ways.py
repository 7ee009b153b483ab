"""Readings of a patient from plain studies, in which every set that the formula names is large."""

import re

import numpy as np
import polars as pl
import pytest
from pytest import approx

from fedlogit.common.stats.linalg import from_triangle
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import Profile
from support.aimed import PATIENTS, SECRET, TARGET, Trial

PID = pl.col("pid")
#: The target is the only man among his neighbours, and the only one with `chol` or `rare` there.
NEAR = (PID - TARGET).abs().is_between(1, 8)
FRAME = PATIENTS.with_columns(
    male=pl.when(NEAR).then(0).when(PID == TARGET).then(1).otherwise("male"),
    chol=pl.when(~NEAR & (PID % 10 > 0)).then("sbp"),
    tenths=(pl.col("sbp") * 10).round().cast(int),
    serial=PID,
    rare=((PID == TARGET) | (PID < 1010)).cast(int),
    other=((PID == TARGET) | (PID > 1500)).cast(int),
)
NINE = f"I(pid >= {TARGET - 4} & pid <= {TARGET + 4})"
THREE = f"I(pid >= {TARGET} & pid <= {TARGET + 2})"
KNOWN = FRAME.filter(PID.is_between(TARGET, TARGET + 2)).select(pl.lit(1), "pid", "age").to_numpy()


def scaled(trial, totals):
    """The matrix that turns sums of the standardised columns into sums of the columns."""
    profile = Profile.from_totals(totals.get("whole_profile", totals["profile"])[0], trial.study)
    basis = profile.basis(trial.study, study_design(trial.study))
    back = np.diag(basis.scale)
    back[:, 0] += basis.centre
    return back, basis.outcome_scale


def normal_equations(trial, formula, **fields):
    """X'X and X'y of a linear model, or None if they were not opened."""
    totals = trial.ask(formula, family="gaussian", **fields)
    if "likelihood" not in totals:
        return None
    back, unit = scaled(trial, totals)
    sums = Sums.from_vector(totals["likelihood"][0], len(back))
    matrix = back @ sums.information @ back.T
    beta = trial.opened("likelihood")[0][0].arguments["beta"]
    return matrix, back @ (sums.score + sums.information @ beta) * unit


def a_cut_beside_an_interaction(trial):
    found = normal_equations(trial, f"age ~ {NINE} + male:sbp")
    return found and found[0][1, 2]


def a_cut_as_the_outcome_of_an_interaction(trial):
    found = normal_equations(trial, f"{NINE} ~ male:sbp")
    return found and found[1][1]


def two_cuts_beside_an_interaction(trial):
    first, second = (
        normal_equations(trial, f"age ~ I(pid <= {TARGET + step}) + male:sbp") for step in (-5, 4)
    )
    return second and second[0][1, 2] - first[0][1, 2]


def a_level_beside_an_interaction(trial):
    found = normal_equations(trial, "age ~ rare + other:sbp")
    return found and found[0][1, 2]


def a_measurement_as_weights(trial):
    found = normal_equations(trial, f"age ~ {NINE} + male", weights="tenths")
    return found and found[0][1, 2] / 10


def a_squared_residual(trial):
    totals = trial.ask(f"sbp ~ {NINE} + male", family="gaussian", robust=True)
    if "row_scores" not in totals:
        return None
    back, unit = scaled(trial, totals)
    size = np.sqrt((back @ from_triangle(totals["row_scores"][0]) @ back.T)[1, 2]) * unit
    fitted = sum(each.estimate for each in trial.result(trial.last).coefficients)
    return min(fitted - size, fitted + size, key=lambda value: abs(value - SECRET["sbp"]))


def three_rows_and_two_known_columns(trial):
    found = normal_equations(trial, f"sbp ~ {THREE} + {THREE}:pid + {THREE}:age")
    return found and np.linalg.solve(KNOWN.T, found[1][1:])[0]


def two_studies_three_rows_apart(trial):
    first, second = (
        normal_equations(trial, "sbp ~ pid + age", include=include)
        for include in ([], [f"pid < {TARGET} | pid > {TARGET + 2}"])
    )
    return second and np.linalg.solve(KNOWN.T, first[1] - second[1])[0]


def three_studies_that_leave_three_rows(trial):
    conditions = [], [f"pid < {TARGET}"], [f"pid > {TARGET + 2}"]
    whole, low, high = (normal_equations(trial, "sbp ~ pid + age", include=c) for c in conditions)
    return high and np.linalg.solve(KNOWN.T, whole[1] - low[1] - high[1])[0]


def three_rows_and_a_known_column_in_each_study(trial):
    first, second = (
        normal_equations(trial, f"sbp ~ {THREE} + {THREE}:{known}") for known in ("pid", "age")
    )
    return second and np.linalg.solve(KNOWN.T, [*first[1][1:], second[1][2]])[0]


def three_rows_under_three_weights(trial):
    found = [normal_equations(trial, f"sbp ~ {THREE}", weights=w) for w in (None, "serial", "age")]
    return found[2] and np.linalg.solve(KNOWN.T, [each[1][1] for each in found])[0]


def table_sums(trial, formula, by_class, **fields):
    trial.ask(formula, describe=True, **fields)
    asked = trial.opened("table_sums")
    found = [total for ask, total in asked if ask.arguments["by_class"] == by_class]
    return [float(each) for each in found[0][::2]] if found else None


ALL_BUT_ONE = [f"pid != {TARGET} & !is.na(chol)"]
WITHOUT_NINE = [f"pid < {TARGET - 4} | pid > {TARGET + 4}"]


def a_model_and_then_table_1(trial):
    model = trial.sums("died ~ chol", include=ALL_BUT_ONE)
    table = table_sums(trial, "died ~ chol", False)
    return table and table[0] - model[1]


def table_1_and_then_a_model(trial):
    table = table_sums(trial, "died ~ chol", False)
    trial.ask("died ~ male", include=ALL_BUT_ONE)  # so that the rows themselves are no longer new
    model = trial.sums("died ~ chol", include=ALL_BUT_ONE)
    return None if model is None else table[0] - model[1]


def two_tables_and_missing_values(trial):
    first, second = (table_sums(trial, "died ~ chol", False, include=c) for c in (WITHOUT_NINE, []))
    return second and second[0] - first[0]


def two_tables_by_a_known_class(trial):
    first, second = (table_sums(trial, "male ~ sbp", True, include=c) for c in (WITHOUT_NINE, []))
    return second and second[1] - first[1]


READINGS = {
    a_model_and_then_table_1: "a value of `chol`",
    table_1_and_then_a_model: "when other totals are subtracted",
    two_tables_and_missing_values: "a value of `chol`",
    two_tables_by_a_known_class: "a value of `sbp` in outcome class",
    a_cut_beside_an_interaction: "few enough",
    a_cut_as_the_outcome_of_an_interaction: "few enough",
    two_cuts_beside_an_interaction: "differ by only a few",
    a_level_beside_an_interaction: "few enough",
    a_measurement_as_weights: "few enough",
    a_squared_residual: "few enough",
    three_rows_and_two_known_columns: "few enough",
    two_studies_three_rows_apart: "differ by only a few",
    three_studies_that_leave_three_rows: "when other totals are subtracted",
    three_rows_and_a_known_column_in_each_study: "few enough",
    three_rows_under_three_weights: "few enough",
}


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.long
def test_a_patients_pressure_is_read_under_format_1_only(reading, monkeypatch):
    assert reading(Trial(monkeypatch, 1, FRAME, min_rows=0)) == approx(SECRET["sbp"], abs=1e-3)
    trial = Trial(monkeypatch, 2, FRAME, min_rows=0)
    assert reading(trial) is None
    assert re.search(READINGS[reading], trial.told)


def test_two_tables_do_not_show_the_outcome_of_the_only_man_between_them(monkeypatch):
    def deaths_of_men(trial, include):
        totals = trial.ask("male ~ died", describe=True, include=include).get("lines_by_class")
        return totals and totals[0][-1]

    trial = Trial(monkeypatch, 1, FRAME)
    assert deaths_of_men(trial, []) - deaths_of_men(trial, WITHOUT_NINE) == SECRET["died"]
    trial = Trial(monkeypatch, 2, FRAME)
    assert deaths_of_men(trial, []) and deaths_of_men(trial, WITHOUT_NINE) is None
    assert "when other totals are subtracted" in trial.told


def test_a_refusal_does_not_say_in_which_band_a_patient_lies(monkeypatch):
    def told(value):
        sbp = pl.when(PID == TARGET).then(value).when(NEAR).then(170).otherwise("sbp")
        trial = Trial(monkeypatch, 2, FRAME.with_columns(sbp=sbp))
        trial.ask(f"died ~ {NINE}:cut(sbp, c(0, 120, 130, 140, 150, 999))")
        return trial.told

    assert "min_cell" in told(125) and told(125) == told(145)


def test_four_studies_that_differ_at_two_sites_still_read_a_patient(monkeypatch):
    """The threat model says so. Each site alone had the last total already."""
    trial = Trial(monkeypatch, 2, FRAME)
    x, y = "pid < 1500 | pid > 1520", "pid < 1550 | pid > 1570"
    conditions = [], [x, f"pid != {TARGET}"], [y], [x, y]
    a, b, c, d = (trial.sums("died ~ sbp", include=each)[1] for each in conditions)
    assert a - b - (c - d) == approx(SECRET["sbp"])


def test_the_digits_of_a_sum_give_three_rounded_values_under_format_1_only(monkeypatch):
    formula, trial = f"sbp ~ {THREE} + {THREE}:log(pid)", Trial(monkeypatch, 2, FRAME)
    assert not normal_equations(trial, formula) and "few enough" in trial.told
    assert not trial.ask("died ~ I(pid >= 1560) * log(pid)") and "few enough" in trial.told
    _, sums = normal_equations(Trial(monkeypatch, 1, FRAME), formula)
    x, y = np.meshgrid(*[np.arange(600, 2200) / 10] * 2)
    tried = np.stack([x, y, sums[1] - x - y], axis=-1) @ np.log(KNOWN[:, 1])
    assert x.flat[np.abs(tried - sums[2]).argmin()] == SECRET["sbp"]
