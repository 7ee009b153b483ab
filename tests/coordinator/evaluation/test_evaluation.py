"""Evaluation by masked sums, against the same measures on the pooled rows."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.special import expit
from scipy.stats import chi2

import fedlogit
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.stats.performance import chi_squared_tail
from fedlogit.common.wire.messages import Answer
from fedlogit.worker.disclosure.policy import Policy
from support import performance
from support.cohorts import FORMULA, cohort, dealt
from support.data import shared
from support.performance import EDINBURGH, PANCREAS, assert_as_pooled, predictions
from support.simulation import Faults, World
from support.totals import answer, record_totals

# The lower limit, AUC and upper limit from ci.auc(method = "delong") of pROC 1.18.0, on R's glm.
PROC = {
    "pancreas": (PANCREAS, 0.839027, 0.890632, 0.942236),
    "edinburgh_mi": (EDINBURGH, 0.954479, 0.965405, 0.976331),
    "heart_disease": ("disease ~ age + sex + C(cp)", 0.818710, 0.844488, 0.870265),
    "gusto": ("day30 ~ age + sex + sysbp + pulse", 0.783419, 0.791899, 0.800379),
    "uis": ("dfree ~ age + beck + ndrugtx + race + treat", 0.596204, 0.645519, 0.694835),
    "mammography": ("screened ~ SYMPT + PB + HIST + BSE", 0.720917, 0.766326, 0.811734),
}


def measures(found):
    detail = found.evaluation
    return [
        found.auc, found.hosmer_lemeshow.statistic, found.hosmer_lemeshow.df, detail.brier,
        detail.scaled_brier, *(value for group in detail.calibration for _, value in group),
    ]  # fmt: skip


@pytest.mark.parametrize("name", PROC)
def test_the_reference_data_evaluate_as_if_pooled(name):
    (formula, low, auc, high), frame = PROC[name], shared(name)
    if name == "mammography":
        frame = frame.with_columns(screened=(pl.col("ME") != "Never").cast(int))
    found = fedlogit.fit(formula, dealt(frame, 2))
    assert_as_pooled(found, *predictions(found, frame))
    detail = found.evaluation
    assert [detail.auc_conf_low, found.auc, detail.auc_conf_high] == approx(
        [low, auc, high], abs=1e-3
    )
    assert found.exchanges - found.rounds - 1 <= 4


def test_nothing_depends_on_the_split():
    frame = shared("edinburgh_mi")
    splits = [{"all": frame}, dealt(frame.sort("mi"), 2), dealt(frame.reverse(), 5)]
    first, *others = (fedlogit.fit(EDINBURGH, sites) for sites in splits)
    for other in others:
        assert measures(other) == approx(measures(first), rel=1e-9)
        assert other.auc == first.auc
        assert other.evaluation.roc == first.evaluation.roc
        assert other.evaluation.auc_error_bound == first.evaluation.auc_error_bound


@pytest.mark.parametrize(("levels", "df"), [(2, None), (3, 1), (6, 4)])
def test_few_distinct_predictions_give_few_groups(levels, df):
    frame = cohort(600).with_columns(dose=pl.col("x1").rank("ordinal") * levels // 601)
    found = fedlogit.fit("y ~ dose", dealt(frame, 3))
    assert len(found.evaluation.calibration) == levels
    assert found.evaluation.auc_error_bound == 0
    assert_as_pooled(found, *predictions(found, frame))
    assert (found.hosmer_lemeshow and found.hosmer_lemeshow.df) == df
    assert any("no Hosmer-Lemeshow" in warning for warning in found.warnings) == (df is None)


def test_weights_count_as_repeated_rows_and_the_offset_is_in_the_prediction():
    frame = cohort(900).with_columns(w=np.random.default_rng(1).integers(0, 5, 900))
    repeated = frame[np.repeat(np.arange(900), frame["w"])]
    found = fedlogit.fit("y ~ x1 + offset(x3)", dealt(frame, 3), weights="w")
    intercept, slope = (row.estimate for row in found.coefficients)
    eta = repeated.select(intercept + slope * pl.col("x1") + pl.col("x3")).to_series()
    assert_as_pooled(found, repeated["y"].to_numpy(), eta.to_numpy())


def test_a_heavy_row_is_not_a_group():
    sites = dealt(cohort(23).with_columns(w=100), 2)
    found = fedlogit.fit("y ~ x1", sites, weights="w", policy={})
    assert min(group.n for group in found.evaluation.calibration) >= 5 * 100


def test_constant_predictions_leave_the_fit_standing():
    found = fedlogit.fit("y ~ 1", dealt(cohort(100), 2))
    assert (found.auc, found.hosmer_lemeshow) == (0.5, None)
    assert found.evaluation.calibration_slope is None
    assert found.evaluation.scaled_brier == approx(1)
    assert any("no calibration slope" in warning for warning in found.warnings)


def test_too_few_rows_leave_the_fit_standing():
    frame = pl.DataFrame({"y": [0, 1, 0, 1, 1, 0, 1, 0, 1], "x": range(9)})
    found = fedlogit.fit("y ~ x", dealt(frame, 2))
    assert found.converged and (found.auc, found.evaluation) == (None, None)
    assert any("not evaluated" in warning for warning in found.warnings)


def test_evaluation_is_optional_and_is_not_counted_in_the_rounds():
    sites = dealt(cohort(300), 2)
    plain, judged = fedlogit.fit(FORMULA, sites, evaluate=False), fedlogit.fit(FORMULA, sites)
    assert plain.auc is None and plain.exchanges == plain.rounds + 1
    assert judged.rounds == plain.rounds and judged.exchanges > plain.exchanges


def test_crashes_change_nothing():
    sites = dealt(cohort(300), 3)
    world = World(sites, faults=Faults(delay=0.2, duplicate=0.1, crash=0.015), seed=3)
    found, calm = world.outcome(), World(sites).outcome()
    assert world.crashes >= 5
    assert found.evaluation and found == calm


def test_the_fit_can_be_read_while_a_site_holds_up_the_evaluation():
    world = World(dealt(cohort(300), 2))
    world.submit()
    while not (world.record() and world.record().stage.startswith("evaluating")):
        for party in world.stores:
            world.step(party)
    assert world.result().converged and world.result().auc is None


def test_no_answer_can_be_read_and_no_total_is_of_a_small_group(monkeypatch):
    seen, sites = record_totals(monkeypatch), dealt(cohort(600), 3)
    world = World(sites)
    world.policies["s1"] = Policy(min_group=12)
    world.outcome()
    answers = [each.message for each in world.sent(Answer)]
    assert not any(message.open for message in answers)
    # Unmasked, the top bytes of every count and sum would be all zeros or all ones.
    assert not any(run * 8 in m.masked for m in answers for run in (b"\x00", b"\xff"))
    assert all({each.sender, each.recipient} & {"coordinator"} for each in world.wire)
    ((ask, total),) = [pair for pair in seen if pair[0].function == "grouped_outcomes"]
    events, others = total[: 2 * len(ask.arguments["groups"])].reshape(2, -1)
    assert (events + others).sum() == 600 and (events + others).min() >= 12


def test_the_search_does_not_see_outcomes():
    frame, coefficients = cohort(200), np.array([-4, 0.08, -0.3, 0.7])
    cells = {"low": np.array([-9_000_000]), "high": np.array([9_000_000]), "parts": np.array([500])}
    request = {"coefficients": coefficients, "decimals": 6, "bits": 53, **cells}
    counts, flipped = (
        answer("prediction_counts", rows, {"formula": FORMULA}, **request)
        for rows in (frame, frame.with_columns(y=1 - pl.col("y")))
    )
    assert counts.sum() == 200 and (counts == flipped).all()


def test_the_extreme_predictions_are_not_narrowed_down(monkeypatch):
    seen, frame = record_totals(monkeypatch), cohort(200)
    _, eta = predictions(fedlogit.fit(FORMULA, dealt(frame, 2)), frame)
    searches = [ask.arguments for ask, _ in seen if ask.function == "prediction_counts"]
    for extreme in eta.min(), eta.max():
        key = extreme * 10 ** searches[0]["decimals"]
        widths = np.concatenate(
            [((s["high"] - s["low"]) / s["parts"])[(s["low"] < key) & (key <= s["high"])]
             for s in searches]
        )  # fmt: skip
        assert widths.min() > 0.1 * 10 ** searches[0]["decimals"]


def test_a_lone_row_beside_a_tie_does_not_show_in_the_rank_sum():
    """Swapping its outcome with that of a tied row of its group must change nothing."""
    x = np.repeat([0.0, 1.0, 1.2, 2.0], [60, 60, 1, 60])
    y = np.arange(181) % 2
    model = performance.typed("y ~ x", Intercept=-1, x=1)
    swapped = y.copy()
    swapped[[120, 121]] = y[[121, 120]]
    first, second = (
        fedlogit.validate(model, dealt(pl.DataFrame({"y": each, "x": x}), 2))
        for each in (y, swapped)
    )
    assert performance.auc(y, x) != performance.auc(swapped, x)
    assert first.auc == second.auc


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rows": np.array([4, 996])}, PolicyError, "min_group"),
        ({"rows": np.array([5, 995])}, FedlogitError, "do not fit"),
        ({"groups": np.array([2, 1])}, FedlogitError, "malformed"),
    ],
)
def test_a_site_checks_the_groups(change, error, message):
    both = np.array([500, 500])
    request = {"coefficients": np.array([-50.0, 1]), "cuts": np.array([0.0]), "weights": both}
    request |= {"rows": both, "groups": np.array([1, 2]), "deciles": np.array([2])}
    assert answer("grouped_outcomes", cohort(50), {"formula": "y ~ x1"}, **request)[:4].sum() == 50
    with pytest.raises(error, match=message):
        answer("grouped_outcomes", cohort(50), {"formula": "y ~ x1"}, **request | change)


@pytest.mark.parametrize("seed", range(12))
def test_awkward_predictions_keep_exact_deciles_and_a_true_bound(seed):
    random = np.random.default_rng(seed)
    n = int(random.choice([30, 150, 2000]))
    x = [
        random.standard_cauchy(n),
        random.normal(0, 0.01, n).round(5),
        random.poisson(1.5, n) / 3,
        np.where(random.random(n) < 0.6, 0, random.normal(size=n).round(2)),
    ][seed % 4]
    y = (random.random(n) < expit(x)).astype(int)
    model = performance.typed("y ~ x", Intercept=0, x=1)
    found = fedlogit.validate(model, dealt(pl.DataFrame({"y": y, "x": x}), 2))
    sizes = np.bincount(performance.decile_groups(x)).tolist()
    assert [group.n for group in found.evaluation.calibration] == sizes
    assert abs(found.auc - performance.auc(y, x)) <= found.evaluation.auc_error_bound + 1e-12


def test_the_chi_squared_tail_is_scipys():
    for df in range(1, 11):
        for statistic in 0, 1e-9, 0.5, 8, 60, 900, 1e30:
            assert chi_squared_tail(statistic, df) == approx(chi2.sf(statistic, df), 1e-11, 0)
