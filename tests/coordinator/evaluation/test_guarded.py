"""Each way of reading a patient from an evaluation works under format 1, and not under format 2."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.special import expit

from fedlogit.common.errors import FedlogitError
from fedlogit.common.stats.grouping import KEY_LIMIT, subdivide, unpack_counts
from fedlogit.common.stats.secret_scale import secret_boundary
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from support import performance
from support.aimed import PATIENTS, TARGET, Trial
from support.cohorts import cohort, dealt
from support.direct import answer_at, site_of
from support.ordinary import DATA_SETS
from support.performance import EDINBURGH, PANCREAS, typed
from support.simulation import Faults, World

FORMATS = pytest.mark.parametrize("policy_format", [1, 2])
DIED = PATIENTS["died"].to_numpy()


def validating(trial, formula, **estimates):
    totals = trial.ask(formula, validation=typed(formula, **estimates))
    assert trial.latest.state == "finished", trial.told
    return totals


def outcome_totals(trial):
    """The events and rows of each group, the rank sum and the squared error."""
    ask, total = trial.opened("grouped_outcomes")[-1]
    events, others = total[: 2 * len(ask.arguments["groups"])].reshape(2, -1)
    return events, events + others, *total[-2:]


@FORMATS
def test_groups_in_the_order_of_a_record_number(monkeypatch, policy_format):
    trial = Trial(monkeypatch, policy_format)
    trial.ask("died ~ pid", evaluate=True)
    events, rows, *_ = outcome_totals(trial)
    found = trial.result(trial.last)
    rising = found.coefficients[1].estimate > 0
    claimed = np.repeat(np.where(events % rows, np.nan, events / rows), rows.astype(int))
    right = (claimed == DIED[:: 1 if rising else -1]).sum()
    assert right == np.isfinite(claimed).sum()
    if policy_format == 1:
        assert right > 50
    else:
        assert len(rows) == 1 and not found.evaluation.roc and found.hosmer_lemeshow is None
        assert "`pid` alone puts most patients in order" in " ".join(found.warnings)
        pooled = performance.auc(DIED, np.arange(600) * (1 if rising else -1))
        assert abs(found.auc - pooled) <= found.evaluation.auc_error_bound < 0.005


@pytest.mark.parametrize(
    ("formula", "estimates"),
    [
        ("died ~ pid + male", {"Intercept": -14, "pid": 0.01, "male": 7}),
        ("died ~ pid + age", {"Intercept": -13, "pid": 0.01, "age": 0.0003}),
        ("died ~ pid + I(pid^2)", {"Intercept": 33, "pid": -0.052, "I(pid ** 2)": 2e-5}),
        ("died ~ male + male:pid", {"Intercept": 0, "male": -13, "male:pid": 0.01}),
        ("died ~ age + offset(pid / 100)", {"Intercept": -13, "age": 0.0001}),
    ],
)
def test_other_terms_do_not_hide_that_one_variable_sets_the_order(monkeypatch, formula, estimates):
    trial = Trial(monkeypatch, 2)
    validating(trial, formula, **estimates)
    assert len(outcome_totals(trial)[0]) == 1


@FORMATS
def test_a_marker_in_the_low_digits_of_a_prediction(monkeypatch, policy_format):
    """A cut's first digits choose a patient, and the count below it compares that one's sbp."""
    trial = Trial(monkeypatch, policy_format)
    validating(trial, "died ~ pid + sbp", Intercept=-26, pid=0.02, sbp=0.0001)
    ask, total = trial.opened("prediction_counts")[0]
    keys, bits, decimals = (ask.arguments[name] for name in ("high", "bits", "decimals"))
    places, sbp = np.divmod((keys / 10**decimals + 6 - 0.005) / 0.0001, 200)
    aimed = (places >= 0) & (places < 600) & (abs(sbp + 50 - 135) < 45)
    read = (unpack_counts(total, bits, len(keys)).cumsum() > places)[aimed]
    truth = PATIENTS["sbp"].to_numpy()[places[aimed].astype(int)] <= sbp[aimed] + 50
    assert aimed.sum() >= 15 and (read == truth).all() == (policy_format == 1)


def located(trial, widest):
    """The middle of each narrow cell that holds one row, in log odds."""
    found = []
    for ask, total in trial.opened("prediction_counts"):
        given = ask.arguments
        low, high = subdivide(given["low"], given["high"], given["parts"])
        counts, unit = unpack_counts(total, given["bits"], len(low)), 10 ** given["decimals"]
        found += [*((low + high + 1) / 2 / unit)[(counts == 1) & (high - low < widest * unit)]]
    return np.array(found)


@FORMATS
def test_the_search_for_a_fits_deciles(monkeypatch, policy_format):
    """No variable dominates, so the search is as fine as ever. It must locate nobody."""
    trial = Trial(monkeypatch, policy_format)
    trial.ask("died ~ age + sbp", evaluate=True)
    eta = performance.predictions(trial.result(trial.last), PATIENTS)[1]
    cells = located(trial, 2e-5)
    near = np.abs(cells[:, None] - eta).min(axis=1) < 1e-5
    assert len(cells) and near.all() if policy_format == 1 else near.sum() <= 2 + len(cells) / 4


def patterned():
    """Signs that most patients share with many others. Only the target has both rare ones."""
    random, target = np.random.default_rng(5), (PATIENTS["pid"] == TARGET).to_numpy()
    kind = random.choice(3, 600, p=[0.5, 0.25, 0.25])
    signs = {
        "a": (kind == 1) | target,
        "b": (kind == 2) | target,
        "c": (random.random(600) < 0.3) & ~target,
    }
    return PATIENTS.with_columns(**{name: values.astype(int) for name, values in signs.items()})


@FORMATS
def test_two_typed_models_that_steer_one_patient_past_a_tie(monkeypatch, policy_format):
    """The target's a + b lies just above the prediction of those with no sign, and then below."""
    trial, seen = Trial(monkeypatch, policy_format, patterned()), []
    for b in -0.99, -1.01:
        validating(trial, "died ~ a + b + c", Intercept=-1, a=1, b=b, c=5)
        events, rows, rank_sum, _ = outcome_totals(trial)
        seen.append((dict(zip(rows.cumsum(), events.cumsum(), strict=True)), rank_sum))
    (first, _), (second, _) = seen
    read = [second[rows + 1] - events for rows, events in first.items() if rows + 1 in second]
    assert read == [DIED[TARGET - 1000]] * (policy_format == 1)
    if policy_format == 2:
        assert "merged with the next" in " ".join(trial.result(trial.last).warnings)
        assert seen[1][1] % 0.5 and trial.opened("grouped_outcomes")[-1][0].arguments["blur"] > 150


@FORMATS
def test_a_group_that_is_a_level_and_one_patient(monkeypatch, policy_format):
    """An earlier fit has told the women's deaths. One man is steered down among them."""
    young = (pl.col("pid") == TARGET).cast(int)
    frame = PATIENTS.with_columns(male=pl.col("male") | young)
    age = pl.when(young == 1).then(18).when(pl.col("male") == 1).then("age").otherwise(20)
    trial = Trial(monkeypatch, policy_format, frame.with_columns(age=age))
    (men,) = trial.ask("died ~ male")["exposed_events"][0]
    validating(trial, "died ~ male + age", Intercept=-3, male=0.01, age=0.05)
    events, rows, *_ = outcome_totals(trial)
    read = events.cumsum()[rows.cumsum() == (frame["male"] == 0).sum() + 1] - (DIED.sum() - men)
    assert read.tolist() == [DIED[TARGET - 1000]] * (policy_format == 1)


@FORMATS
def test_outcomes_in_the_digits_of_the_brier_score(monkeypatch, policy_format):
    """Risks that halve from one record to the next make the sum of y p a binary number."""
    frame, slope = PATIENTS[:36], np.log(2.1)
    trial = Trial(monkeypatch, policy_format, frame)
    validating(trial, "died ~ pid", Intercept=-1 - slope * 1035, pid=slope)
    risk, died = expit(-1 + slope * np.arange(-35, 1)), frame["died"].to_numpy()
    left, read = (died.sum() + risk @ risk - outcome_totals(trial)[-1]) / 2, []
    for each in risk[:-26:-1]:
        read.append(left >= each * (1 - 1e-4))
        left -= each * read[-1]
    assert (read == died[:-26:-1]).all() == (policy_format == 1)


@FORMATS
def test_one_patient_in_the_expected_count_of_a_decile(monkeypatch, policy_format):
    """So far out on a skewed marker, the decile's first patient is nearly all of its 1 - p."""
    marker = np.append(np.random.default_rng(0).uniform(0, 100, 90), 1000 * np.arange(1, 11))
    frame = PATIENTS[:100].with_columns(marker=marker)
    frame = frame.sample(fraction=1, shuffle=True, seed=0)
    trial = Trial(monkeypatch, policy_format, frame)
    validating(trial, "died ~ marker + age + sbp", Intercept=-3, marker=0.03, age=0.02, sbp=1e-5)
    assert len(trial.result(trial.last).evaluation.calibration) == 10
    age, rest = divmod(-np.log(trial.opened("grouped_outcomes")[0][1][-3]) - 27, 0.02)
    read = [age, rest / 1e-5] == approx(list(PATIENTS.select("age", "sbp").row(90)))
    assert read == (policy_format == 1)


PUBLISHED = {
    "pancreas": (PANCREAS, [-1.4645, 0.0274, 0.0163]),
    "edinburgh": (
        EDINBURGH,
        [-4.3485, 0.1816, 0.1764, 0.1323, 2.2511, 5.5556, 4.1453, 3.4173, 1.2030, 0.2721],
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_models_and_their_fits_keep_their_figures(name):
    (formula, estimates), sites = PUBLISHED[name], DATA_SETS[name].sites()
    terms = ["Intercept", *formula.split("~ ")[1].split(" + ")]
    model = typed(formula, **dict(zip(terms, estimates, strict=True)))
    guarded, plain = World(sites, policy=Policy(format=2)), World(sites)
    for study in {"name": "given", "validation": model}, {"name": "fitted"}:
        found, expected = (world.outcome(formula, **study) for world in (guarded, plain))
        detail, exact = found.evaluation, expected.evaluation
        assert found.hosmer_lemeshow.statistic == approx(expected.hosmer_lemeshow.statistic)
        assert [detail.brier, detail.calibration_slope] == approx(
            [exact.brier, exact.calibration_slope]
        )
        y, eta = performance.predictions(found, pl.concat(sites.values()))
        assert abs(found.auc - performance.auc(y, eta)) <= min(detail.auc_error_bound + 1e-9, 0.003)
        width = detail.auc_conf_high - detail.auc_conf_low
        assert 1 <= width / (exact.auc_conf_high - exact.auc_conf_low) < 1.05
        assert len(detail.roc) <= 11 and found.warnings == expected.warnings
        groups = performance.decile_groups(eta)
        means = np.array([group.predicted for group in detail.calibration])[groups]
        for point in detail.decision_curve:
            performance.assert_decision(point, y, means >= point.threshold)


def test_cross_validation_runs_unattended_through_crashes():
    sites, study = dealt(cohort(300), 2), {"cross_validate": "rows", "cv_folds": 3}
    faults = Faults(delay=0.2, duplicate=0.1, crash=0.01)
    world = World(sites, policy=Policy(format=2), faults=faults, seed=1)
    found, expected = world.outcome(**study), World(sites).outcome(**study)
    assert world.crashes >= 5
    assert found.hosmer_lemeshow.statistic == approx(expected.hosmer_lemeshow.statistic)
    assert found.cross_validation.brier == approx(expected.cross_validation.brier)
    assert found.cross_validation.auc == approx(expected.cross_validation.auc, abs=0.002)


@pytest.mark.parametrize(
    ("function", "request_"),
    [
        ("prediction_counts", {"decimals": 6, "bits": 53, "low": [0], "high": [9], "parts": [1]}),
        ("prediction_spread", {"low": [0], "high": [9], "rows": [50]}),
        (
            "grouped_outcomes",
            {"cuts": [0], "rows": [50, 50], "weights": [50, 50], "groups": [1, 2], "deciles": [2]},
        ),
        ("rows_below", {"bounds": [0]}),
        ("events_between", {"bounds": [0], "rows": [50, 50]}),
    ],
)
def test_a_guarded_site_takes_no_cut_from_the_coordinator(function, request_):
    site = site_of(Study(formula="y ~ x1"), cohort(50).to_dict())
    given = {k: np.array(v) if isinstance(v, list) else v for k, v in request_.items()}
    given["coefficients"] = np.array([-50.0, 1])
    answer_at(site, function, **given)
    with pytest.raises(FedlogitError, match="may not place a cut"):
        answer_at(replace(site, guarded=True), function, **given)


def test_the_secret_scale_rises_unevenly_whatever_else_is_asked():
    random, secret = np.random.default_rng(0), bytes(range(32))
    wide = (random.normal(size=3000) * 10 ** random.uniform(0, 13, 3000)).astype(np.int64)
    keys = np.unique([-KEY_LIMIT, *wide, *range(3_000_000, 3_001_000), KEY_LIMIT])
    eta = secret_boundary(secret, keys, 6)
    assert (np.diff(eta) > 0).all() and np.isinf(eta[[0, -1]]).all()
    assert (secret_boundary(secret, keys[::-7], 6) == eta[::-7]).all()
    steps = np.diff(secret_boundary(secret, np.arange(3_000_000, 3_001_000), 6))
    assert np.log(steps).std() > 0.4
    assert np.median(np.abs(secret_boundary(bytes(32), keys[1:-1], 6) - eta[1:-1])) > 0.01
