"""Cross-validation of a fit, against statsmodels on the pooled rows with the same folds."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy.special import expit

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError
from support import performance
from support.cohorts import FORMULA, cohort, dealt, matrices
from support.performance import dealt_folds, visits
from support.simulation import Faults, World
from support.totals import record_totals


def folds_of(sites, scheme, count=5, seed=0, outcome="y"):
    def own(i, name, part):
        classes = part[outcome].to_list() if outcome else [0] * len(part)
        return dealt_folds(name, classes, seed, count) if scheme == "rows" else [i] * len(part)

    return np.concatenate([own(i, *site) for i, site in enumerate(sites.items())])


def held_out(formula, frame, folds, family=None, offset=0):
    y, x, _ = matrices(formula, frame)
    offsets = np.zeros(len(y)) + offset
    eta = offsets.copy()
    for fold in set(folds):
        kept = folds != fold
        model = sm.GLM(y[kept], x[kept], family or sm.families.Binomial(), offset=offsets[kept])
        eta[~kept] += x[~kept] @ model.fit(tol=1e-12).params
    return y, eta


def assert_held_out(found, y, eta):
    summary, risk = found.cross_validation, expit(eta)
    assert abs(summary.auc - performance.auc(y, eta)) <= min(summary.auc_error_bound + 1e-9, 1e-3)
    assert summary.brier == approx(np.mean((y - risk) ** 2), abs=1e-7)
    assert summary.observed_over_expected == approx(y.sum() / risk.sum(), abs=1e-6)
    performance.assert_calibration(summary, y, eta)


@pytest.mark.parametrize("scheme", ["rows", "sites"])
def test_the_figures_are_those_of_the_pooled_rows(scheme):
    sites = dealt(frame := cohort(600), 3)
    found = fedlogit.fit(FORMULA, sites, cross_validate=scheme, seed=4)
    assert_held_out(found, *held_out(FORMULA, frame, folds_of(sites, scheme, seed=4)))
    assert found.cross_validation.fold_count == (5 if scheme == "rows" else 3)
    plain = fedlogit.fit(FORMULA, sites)
    assert (found.params, found.evaluation) == (plain.params, plain.evaluation)
    assert "Cross-validation:" in found.summary() and "Cross" not in plain.summary()


def test_folds_share_their_exchanges_and_outcomes_are_grouped_once(monkeypatch):
    seen, sites = record_totals(monkeypatch), dealt(cohort(600), 2)
    found = fedlogit.fit(FORMULA, sites, cross_validate="rows", cv_folds=20)
    assert found.exchanges - found.rounds - 1 <= 9
    groups = [len(ask.arguments["groups"]) for ask, _ in seen if ask.function == "grouped_outcomes"]
    assert len(groups) == 2 and min(groups) == 1


def test_pure_noise_is_no_better_than_chance():
    random = np.random.default_rng(0)
    noise = {f"x{j}": random.normal(size=600) for j in range(40)}
    frame = pl.DataFrame({"y": random.integers(0, 2, 600), **noise})
    found = fedlogit.fit(f"y ~ {' + '.join(noise)}", dealt(frame, 2), cross_validate="rows")
    summary = found.cross_validation
    assert found.evaluation.auc_conf_low > 0.58
    assert summary.auc_conf_low < 0.5 < summary.auc_conf_high and abs(summary.auc - 0.5) < 0.05
    assert summary.calibration_slope_conf_high < 0.5 and summary.brier_skill < 0


def test_weights_count_as_repeated_rows_beside_an_offset():
    frame = cohort(400).with_columns(w=np.random.default_rng(1).integers(1, 4, 400))
    sites, at = dealt(frame, 2), np.repeat(np.arange(400), frame["w"])
    found = fedlogit.fit("y ~ x1 + offset(x3)", sites, weights="w", cross_validate="rows")
    offset = frame["x3"].to_numpy()[at]
    assert "weighted row" in found.warnings[-1]
    assert_held_out(
        found, *held_out("y ~ x1", frame[at], folds_of(sites, "rows")[at], None, offset)
    )


def test_a_linear_model():
    sites = dealt(frame := cohort(300), 2)
    found = fedlogit.fit("x1 ~ y + x2", sites, family="gaussian", cross_validate="rows")
    folds = folds_of(sites, "rows", outcome=None)
    y, eta = held_out("x1 ~ y + x2", frame, folds, sm.families.Gaussian())
    summary, slope = found.cross_validation, sm.OLS(y, sm.add_constant(eta)).fit().params[1]
    expected = [np.sqrt(np.mean((y - eta) ** 2)), slope, None]
    assert [summary.rmse, summary.calibration_slope, summary.auc] == approx(expected)


def test_a_poisson_model_is_selected_and_cross_validated():
    sites = dealt(frame := visits(400), 2)
    formula, exposure = "visits ~ x2 + x1 + offset(log(years))", np.log(frame["years"].to_numpy())
    found = fedlogit.select(formula, sites, family="poisson", cross_validate="rows")
    assert found.selected[0] == "x1"
    folds, poisson = folds_of(sites, "rows", outcome=None), sm.families.Poisson()
    y, eta = held_out(f"visits ~ {' + '.join(found.selected)}", frame, folds, poisson, exposure)
    line = sm.GLM(y, sm.add_constant(eta - exposure), poisson, offset=exposure).fit()
    assert found.cross_validation.calibration_slope == approx(line.params[1], abs=1e-5)
    best = min(step.score for step in found.selection.path)
    assert best == approx(poisson.deviance(y, np.exp(eta)) / 800, abs=1e-5)


def test_after_selection_it_says_that_the_selection_was_not_repeated():
    sites = dealt(frame := cohort(400).with_columns(noise=pl.col("x1").shuffle(1)), 2)
    found = fedlogit.select("y ~ noise + x1 + x3", sites, fold_count=4, cross_validate="rows")
    assert "noise" not in found.selected
    assert_held_out(found, *held_out(found.formula, frame, folds_of(sites, "rows", 4)))
    assert found.cross_validation.selection_repeated is False
    assert any("did not repeat the selection" in warning for warning in found.warnings)


def test_a_fold_that_separates_leaves_the_fit_standing_and_firth_gets_past_it():
    frame = cohort(200)
    rare = np.zeros(200, int)
    rare[[*np.flatnonzero(frame["y"])[::9], np.flatnonzero(frame["y"] == 0)[0]]] = 1
    sites = dealt(frame := frame.with_columns(rare=rare), 2)
    found = fedlogit.fit("y ~ x1 + rare", sites, cross_validate="sites")
    assert found.auc and found.cross_validation is None
    assert any("not cross-validated: it separates" in warning for warning in found.warnings)

    found = fedlogit.fit("y ~ x1 + rare", sites, cross_validate="sites", firth=True)
    fits = [fedlogit.fit("y ~ x1 + rare", part, firth=True) for part in sites.values()]
    parts = zip(fits[::-1], sites.values(), strict=True)
    eta = np.concatenate([performance.predictions(*pair)[1] for pair in parts])
    assert found.cross_validation.brier == approx(
        np.mean((frame["y"].to_numpy() - expit(eta)) ** 2), abs=1e-4
    )


def test_the_policies_bear_on_the_folds():
    frame = cohort(300).with_columns(rare=(pl.int_range(300) % 40 == 0).cast(int))
    found = World(dealt(frame, 2)).outcome("y ~ x1 + rare", cross_validate="rows")
    assert found.cross_validation is None and "min_cell" in found.warnings[-1]
    with pytest.raises(FedlogitError, match="allow_site_folds"):
        World(dealt(frame, 2)).outcome(cross_validate="sites")


def test_crashes_change_nothing():
    sites, options = dealt(cohort(200), 2), {"cross_validate": "rows", "cv_folds": 3}
    world = World(sites, faults=Faults(delay=0.2, duplicate=0.1, crash=0.015), seed=2)
    found = world.outcome("y ~ x1", **options)
    assert world.crashes >= 5
    assert found.cross_validation and found == World(sites).outcome("y ~ x1", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cross_validate": "sites"}, "at least two sites"),
        ({"cross_validate": "rows", "method": "explorer"}, "does not go with explorer"),
        ({"cv_folds": 10}, "needs cross_validate"),
        ({"threshold": 0.2, "evaluate": False}, "needs the evaluation"),
        ({"threshold": 20}, "threshold"),
    ],
)
def test_what_cannot_be_done_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fedlogit.fit(FORMULA, {"only": cohort(100)}, **options)
