"""Each way to aim a total at a patient reads them under format 1, and not under format 2."""

import re

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.special import expit

from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import Profile
from fedlogit.common.wire import masking
from fedlogit.common.wire.messages import Answer, Refusal
from fedlogit.common.wire.ring import WIDE
from support.aimed import PATIENTS, SECRET, TARGET, Trial, patients
from support.cohorts import estimates

LINEAR = {"family": "gaussian"}
BELOW = f"I(pid <= {TARGET})"


def crossed(trial, formula, **fields):
    """A linear model's sum of the outcome times each column, from its profile and first score."""
    totals = trial.ask(formula, **LINEAR, **fields)
    if "likelihood" not in totals:
        return None

    profile = Profile.from_totals(totals.get("whole_profile", totals["profile"])[0], trial.study)
    basis = profile.basis(trial.study, study_design(trial.study))
    score = Sums.from_vector(totals["likelihood"][0], len(basis.scale)).score
    centred = score * basis.scale * basis.outcome_scale
    return centred + profile.mean[:-1] * profile.mean[-1] * profile.weight


def indicator_that_is_not_0_or_1(trial):
    sums = crossed(trial, f"sbp ~ I(5 + (pid == {TARGET}))")
    return None if sums is None else sums[1] - 5 * sums[0]


def two_groups_that_differ_by_one(trial):
    sums = crossed(trial, f"sbp ~ {BELOW} + I(pid < {TARGET})")
    return None if sums is None else sums[1] - sums[2]


def steep_transform(trial):
    sums = crossed(trial, f"sbp ~ I(1 / (0.000000001 + (pid - {TARGET})^2))")
    return None if sums is None else sums[1] / 1e9


def low_digits_of_an_outcome(trial):
    sums = trial.sums(f"I(age + 0.001 * sbp * (pid == {TARGET})) ~ male", **LINEAR)
    return None if sums is None else sums[-1] % 1 * 1000


def three_rows_and_three_columns(trial):
    gap = f"I(pid <= {TARGET + 2}) + I(pid < {TARGET})"
    totals = [crossed(trial, f"sbp ~ ({gap}) * (I(pid - {TARGET}) + I((pid - {TARGET})^2))")]
    if (sums := totals[0]) is None:
        return None

    by_name = dict(zip(study_design(trial.study).names, sums, strict=True))
    moments = [
        by_name[f"I(pid <= {TARGET + 2}){power}"] - by_name[f"I(pid < {TARGET}){power}"]
        for power in ("", f":I(pid - {TARGET})", f":I((pid - {TARGET}) ^ 2)")
    ]
    return np.linalg.solve(np.vander([0, 1, 2], increasing=True).T, moments)[0]


def sums_of_a_refused_study(trial):
    sums = trial.sums("died ~ dose + age")
    return None if sums is None else sums[1]


def two_cuts_in_two_studies(trial):
    first, second = (crossed(trial, f"sbp ~ I(pid {sign} {TARGET})") for sign in ("<=", "<"))
    return None if second is None else first[1] - second[1]


def within(low, high):
    entry = {"range": [low, high], "out_of_range": "missing"}
    return {"variables": {"pid": entry}, "complete_cases": ["pid"]}


def two_ranges(trial):
    low, high = (trial.sums("died ~ sbp", **within(1000, end)) for end in (TARGET - 1, TARGET))
    return None if high is None else high[1] - low[1]


def three_ranges_that_are_far_apart(trial):
    spans = (1000, 1599), (1000, TARGET - 1), (TARGET + 1, 1599)
    whole, low, high = (trial.sums("died ~ sbp", **within(*span)) for span in spans)
    return None if high is None else whole[1] - low[1] - high[1]


def a_range_against_a_cut(trial):
    cut = crossed(trial, f"sbp ~ {BELOW}")
    fewer = trial.sums("died ~ sbp", **within(1000, TARGET - 1))
    return None if fewer is None else cut[1] - fewer[1]


def a_missing_value_code(trial):
    every = trial.sums("died ~ sbp")
    rest = trial.sums(
        "died ~ sbp", variables={"pid": {"missing": [TARGET]}}, complete_cases=["pid"]
    )
    return None if rest is None else every[1] - rest[1]


def a_column_coded_1_and_2_under_weights(trial):
    sums = crossed(trial, "sbp ~ code", weights="twice")
    return None if sums is None else (2 * sums[0] - sums[1]) * 600 / 1200


def a_rare_value_among_few(trial):
    sums = crossed(trial, "sbp ~ grade + I(grade^2)")
    return None if sums is None else (sums[2] - 3 * sums[1] + 2 * sums[0]) / 2


def a_corrected_copy_of_a_column(trial):
    sums = crossed(trial, "sbp ~ age + true_age")
    return None if sums is None else sums[2] - sums[1]


def one_in_a_level_among_many_new_rows(trial):
    before = crossed(trial, "sbp ~ male")
    new = patients(12, seed=5, first=2000).with_columns(male=pl.lit(0, pl.Int64))
    new[0, "male"], new[0, "sbp"] = 1, SECRET["sbp"]
    trial.data["s1"].append(with_oddities(new))
    after = crossed(trial, "sbp ~ male")
    return None if after is None else after[1] - before[1]


def one_admission(trial):
    before = trial.sums("died ~ sbp")
    new = patients(1, first=2000).with_columns(sbp=SECRET["sbp"])
    trial.data["s0"].append(with_oddities(new))
    after = trial.sums("died ~ sbp")
    return None if after is None else after[1] - before[1]


def with_oddities(frame):
    target = (pl.col("pid") == TARGET).cast(int)
    return frame.with_columns(
        dose=target * pl.col("sbp"),
        code=2 - target,
        twice=pl.lit(2),
        grade=pl.when(target == 1).then(3).otherwise(1 + pl.col("pid") % 2),
        true_age=pl.col("age") + target,
    )


READINGS = {
    indicator_that_is_not_0_or_1: "is not plain",
    two_groups_that_differ_by_one: "min_cell.*`pid` >= 1234 and <= 1234",
    steep_transform: "is not plain",
    low_digits_of_an_outcome: "is not plain",
    three_rows_and_three_columns: "`pid` >= 1234 and <= 1236 are few enough",
    sums_of_a_refused_study: "min_cell.*`dose`",
    two_cuts_in_two_studies: "`pid` < 1234 differ by only a few",
    two_ranges: "in the study differ by only a few",
    three_ranges_that_are_far_apart: "when other totals are subtracted",
    a_range_against_a_cut: "when other totals are subtracted",
    a_missing_value_code: "unusual missing-value code",
    a_column_coded_1_and_2_under_weights: "min_cell.*`code`",
    a_rare_value_among_few: "a rare value of `grade`",
    a_corrected_copy_of_a_column: "`age` differs from another column",
    one_in_a_level_among_many_new_rows: None,
    one_admission: None,
}


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.long
def test_a_patients_pressure_is_read_under_format_1_only(reading, monkeypatch):
    frame = with_oddities(PATIENTS)
    assert reading(Trial(monkeypatch, 1, frame, min_rows=0)) == approx(SECRET["sbp"], abs=1e-2)
    trial = Trial(monkeypatch, 2, frame, min_rows=0)
    found = reading(trial)
    if READINGS[reading] is None:  # the new rows are held back, so both studies have the same
        assert found == approx(0, abs=1e-6)
        assert "left out" in trial.result(trial.last).warnings[0]
    else:
        assert found is None
        assert re.search(READINGS[reading], trial.told)


def test_what_was_sent_for_a_stopped_study_adds_up_to_noise(monkeypatch):
    """Even for a coordinator that looks at values which it has been told to pass over."""
    trial = Trial(monkeypatch, 2, with_oddities(PATIENTS))
    trial.ask("died ~ dose + age")
    answers = {seen.message.masked for seen in trial.sent(Answer)}
    total = sum(WIDE.load(each, len(each) // WIDE.width) for each in answers)
    assert len(answers) == 3
    assert min(map(abs, WIDE.decode_exact(masking.unmasked(WIDE, total, 3)))) > 2**400


def outcome_by_an_offset(trial):
    """At 30 log odds the patient adds 60 to the deviance if alive, and nothing if dead."""
    totals = trial.ask(f"died ~ male + offset(30 * (pid == {TARGET}))")
    if "likelihood" not in totals:
        return None
    deviance = trial.result(trial.last).deviance
    trial.ask("died ~ male")
    return int(deviance < trial.result(trial.last).deviance + 30)


def outcome_by_an_external_offset(trial):
    def deviance(size):
        formula = f"died ~ age + offset({size} * (pid == {TARGET}))"
        terms = [{"term": "Intercept", "estimate": -1}, {"term": "age", "estimate": 0}]
        job = {"external": {"formula": formula, "coefficients": terms}, "imputations": 2}
        totals = trial.ask("died ~ age + pid + sbp", extend=job).get("external_calibration")
        return totals and totals[0][0]

    aimed, plain = deviance(30), deviance(0.001)
    return aimed and int(aimed < plain + 10)


def outcome_by_a_steep_typed_model(trial):
    terms = [{"term": "Intercept", "estimate": 1 - 50 * TARGET}, {"term": "pid", "estimate": 50}]
    trial.ask("died ~ pid", validation={"formula": "died ~ pid", "coefficients": terms})
    if trial.latest.state != "finished":
        return None
    fraction = trial.result(trial.last).evaluation.brier * 600 % 1
    return int(fraction == approx(expit(-1) ** 2))


@pytest.mark.parametrize(
    ("reading", "why"),
    [
        (outcome_by_an_offset, "is not plain"),
        (outcome_by_an_external_offset, "is not plain"),
        (outcome_by_a_steep_typed_model, "one patient would dominate"),
    ],
)
@pytest.mark.parametrize("died", [0, 1])
@pytest.mark.long
def test_a_patients_outcome_is_read_under_format_1_only(reading, why, died, monkeypatch):
    frame = PATIENTS.with_columns(
        died=pl.when(pl.col("pid") == TARGET).then(died).otherwise("died")
    )
    assert reading(Trial(monkeypatch, 1, frame)) == died
    trial = Trial(monkeypatch, 2, frame)
    assert reading(trial) is None
    assert why in trial.told


def test_an_offset_that_is_only_a_change_of_units_is_stopped_by_the_backstop(monkeypatch):
    trial = Trial(monkeypatch, 2)
    assert trial.ask(f"died ~ sbp + offset(50 * (pid - {TARGET}))") == {}
    assert "one patient would dominate" in trial.told


def test_an_outlier_stops_a_study_before_any_matrix_until_a_person_approves(monkeypatch):
    frame = PATIENTS.with_columns(cost=pl.when(pl.col("pid") == TARGET).then(1e5).otherwise("age"))
    unguarded = Trial(monkeypatch, 1, frame)
    sums = crossed(unguarded, "sbp ~ cost")
    assert (sums[1] - 60 * sums[0]) / 1e5 == approx(SECRET["sbp"], abs=1)
    trial = Trial(monkeypatch, 2, frame)
    assert trial.ask("sbp ~ cost", **LINEAR).keys() == {"profile"}
    assert "one patient would dominate" in trial.told
    trial.approve()
    assert list(estimates(trial.result(trial.last))) == list(estimates(unguarded.result("study0")))


def test_whether_a_patient_exists_is_not_asked_by_a_fault(monkeypatch):
    def told(policy_format, pid):
        trial = Trial(monkeypatch, policy_format)
        trial.ask(f"died ~ I(1 / (pid - {pid}))")
        return trial.told

    assert told(1, TARGET).startswith("site s1: an infinite") and told(1, 1234.5) == ""
    assert told(2, TARGET).replace("1234", "1234.5") == told(2, 1234.5)


def test_a_fault_names_no_site_and_does_not_tell_which_of_two_it_was(monkeypatch):
    def told(policy_format, column, value):
        frame = PATIENTS.with_columns(
            pl.when(pl.col("pid") == TARGET).then(value).otherwise(column).alias(column)
        )
        trial = Trial(monkeypatch, policy_format, frame)
        trial.ask("died ~ log(age) + sbp", variables={"sbp": {"range": [50, 250]}})
        said = {seen.sender for seen in trial.sent(Refusal) if seen.message.final}
        return trial.told, said, {len(seen.message.counts) for seen in trial.sent(Answer)}

    assert told(1, "age", 0)[0] != told(1, "sbp", 300)[0]
    message, said, sizes = told(2, "age", 0)
    assert (message, said, sizes) == told(2, "sbp", 300)
    assert "s1" not in message and not said and len(sizes) == 1


def test_zeros_of_a_product_do_not_confirm_a_guess(monkeypatch):
    def zeros(policy_format, guess):
        trial = Trial(monkeypatch, policy_format, PATIENTS.with_columns(sbp=pl.col("pid") / 8))
        totals = trial.ask(f"died ~ I(pid - {TARGET}):I(sbp - {guess})")["profile"][0]
        return totals[3 + 4 + 2]

    assert (zeros(1, TARGET / 8), zeros(1, 150)) == (1, 2)
    assert zeros(2, TARGET / 8) > 2**64


def test_one_row_beyond_two_cuts_waits(monkeypatch):
    frame = PATIENTS.with_columns(day=(pl.col("pid") * 7919) % 600)
    edge = frame.filter(pl.col("pid") >= 1590)["day"].max()
    trial = Trial(monkeypatch, 2, frame)
    assert trial.ask(f"died ~ I(pid >= 1590) + I(day >= {edge}) + sbp") == {}
    assert "beyond a cut of another column" in trial.told
