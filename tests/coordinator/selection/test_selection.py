"""Forward selection, against cross-validation by statsmodels on the pooled rows."""

import runpy

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pytest import approx

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError, PolicyError
from fedlogit.common.studies.study import Selection
from support.cohorts import FORMULA, cohort, dealt, distance, matrices, pooled
from support.data import ROOT
from support.performance import assert_as_pooled, dealt_folds, predictions
from support.simulation import Faults, World
from support.totals import answer, record_totals


def patients(n=400, seed=0):
    random = np.random.default_rng([7, seed])
    stage, noise = random.choice(list("abc"), n), random.normal(size=n)
    frame = cohort(n, seed).with_columns(stage=stage, noise=noise, w=random.integers(1, 4, n))
    return frame.with_columns(level=pl.col("x1") / 5 + 2 * (stage == "b") + random.normal(size=n))


def held_out(formula, frame, folds, score="log_loss", family="binomial", weights=None, offset=None):
    y, x, _ = matrices(formula, frame)
    w = frame[weights].to_numpy() if weights else np.ones(len(y))
    eta = frame[offset].to_numpy().astype(float) if offset else np.zeros(len(y))
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Gaussian()
    offsets = eta.copy()
    for fold in set(folds):
        kept = folds != fold
        fit = sm.GLM(y[kept], x[kept], kind, offset=offsets[kept], freq_weights=w[kept]).fit()
        eta[~kept] += x[~kept] @ fit.params
    if family == "gaussian":
        return np.log(2 * np.pi * np.e * np.average((y - eta) ** 2, weights=w)) / 2
    each = (eta > 0) == y if score == "accuracy" else np.logaddexp(0, eta) - y * eta
    return np.average(each, weights=w)


def assert_path(found, outcome, scorer, better=min):
    chosen = list(found.selection.forced)
    start, *steps = found.selection.path
    best = scorer(f"{outcome} ~ {' + '.join(['1', *chosen])}")
    assert start.score == approx(best, abs=1e-5)
    for step in steps:
        scores = {t: scorer(f"{outcome} ~ {' + '.join([*chosen, t])}") for t in step.candidates}
        assert step.candidates == approx(scores, abs=1e-5)
        assert step.term == better(scores, key=scores.get)
        assert step.accepted == (better(best, scores[step.term]) != best)
        best = scores[step.term]
        chosen += [step.term] * step.accepted
    assert found.selected == chosen


@pytest.mark.parametrize("score", ["log_loss", "accuracy"])
@pytest.mark.parametrize("scheme", ["rows", "sites"])
def test_the_path_is_that_of_pooled_cross_validation(scheme, score):
    frame = patients()
    sites = dealt(frame, 3)
    folds = np.concatenate(
        [
            dealt_folds(name, part["y"].to_list(), 11, 4) if scheme == "rows" else [i] * len(part)
            for i, (name, part) in enumerate(sites.items())
        ]
    )
    options = {"folds": scheme, "score": score, "fold_count": 4, "seed": 11}
    found = fedlogit.select("y ~ noise + x1 + stage + x3", sites, **options)
    better = max if score == "accuracy" else min
    assert_path(found, "y", lambda formula: held_out(formula, frame, folds, score), better)
    assert found.selected[0] == "x1"
    assert distance(found, pooled(found.formula, frame)) < 1e-6
    assert_as_pooled(found, *predictions(found, frame))


@pytest.mark.parametrize(("outcome", "family"), [("y", "binomial"), ("level", "gaussian")])
def test_weights_an_offset_and_a_forced_term(outcome, family):
    frame, folds = patients(), np.repeat([0, 1], 200)
    options = {"family": family, "weights": "w"}
    formula = f"{outcome} ~ noise + x1 + stage + x2 + offset(x3)"
    found = fedlogit.select(formula, dealt(frame, 2), folds="sites", force="noise", **options)
    assert_path(found, outcome, lambda f: held_out(f, frame, folds, offset="x3", **options))
    assert found.selected[:2] == ["noise", "x1"] and "offset(x3)" in found.formula
    if family == "gaussian":
        assert {"stage[T.b]", "stage[T.c]"} <= {row.term for row in found.coefficients}


def test_an_interaction_waits_for_its_main_effects_and_brings_them_when_forced():
    sites = dealt(patients(1500), 2)
    found = fedlogit.select("y ~ x1 * x3", sites, evaluate=False)
    offered = [set(step.candidates) for step in found.selection.path[1:]]
    assert offered == [{"x1", "x3"}, {"x3"}, {"x1:x3"}]
    found = fedlogit.select("y ~ x1 * stage + x2", sites, force="stage:x1", evaluate=False)
    assert found.selection.forced == ["x1", "stage", "x1:stage"]


def test_without_an_intercept_the_start_is_the_empty_model():
    found = fedlogit.select("y ~ 0 + x2 + x3", dealt(patients(), 2), evaluate=False)
    assert found.selection.path[0].score == approx(np.log(2))
    assert found.selected[0] == "x2" and "Intercept" not in [r.term for r in found.coefficients]


def test_all_candidates_use_the_same_rows():
    frame = patients().with_columns(noise=pl.when(pl.int_range(400) >= 50).then("noise"))
    found = fedlogit.select("y ~ x1 + noise", dealt(frame, 2), evaluate=False)
    assert found.n == 350
    assert distance(found, pooled(found.formula, frame[50:])) < 1e-6


def test_a_steps_candidates_and_folds_share_their_exchanges():
    sites = dealt(
        patients().with_columns(pl.col("noise").shuffle(i).alias(f"n{i}") for i in (1, 2)), 2
    )
    found = fedlogit.select("y ~ x1 + noise + n1 + n2", sites, fold_count=8, evaluate=False)
    steps = len(found.selection.path) - 1
    assert found.exchanges - found.rounds - 2 <= 5 * steps


def test_a_candidate_that_separates_or_repeats_another_is_skipped():
    rare = (pl.col("y") == 1) & (pl.int_range(400) % 20 == 0)
    frame = patients().with_columns(twice=2 * pl.col("x1"), tell=rare.cast(int), copy="y")
    found = fedlogit.select("y ~ x1 + twice + tell + copy", dealt(frame, 2), evaluate=False)
    assert found.selected == ["x1"]
    assert sorted(found.warnings) == [
        "Selection skipped `copy`: with it the model separates the outcome in a fold.",
        "Selection skipped `tell`: with it the model separates the outcome in a fold.",
        "Selection skipped `twice`: with it the model has aliased terms in a fold.",
    ]


def test_no_fold_is_summed_with_a_small_cell(monkeypatch):
    """Of 8 rows, some fold would have one or two. Another deal can spread 20."""
    row = pl.int_range(400)
    frame = patients().with_columns(rare=(row % 50 == 0).cast(int), few=(row % 20 == 1).cast(int))
    seen, world = record_totals(monkeypatch), World(dealt(frame, 2))
    found = world.outcome("y ~ x1 + rare + few", select=Selection(), evaluate=False)
    assert "few" in found.selection.path[1].candidates
    (warning,) = found.warnings
    assert "skipped `rare`" in warning and "min_cell" in warning
    fits = [ask.arguments for ask, _ in seen if ask.function == "training_likelihood"]
    assert not any(2 in arguments["columns"] for arguments in fits)
    counts = {ask.arguments["deal"]: t for ask, t in seen if ask.function == "fold_counts"}
    assert fits[0]["deal"] > 0 and counts[fits[0]["deal"]].reshape(5, -1)[:, -2].min() >= 3


def test_too_few_events_for_the_folds_is_refused_with_advice():
    frame = patients(100).with_columns(y=(pl.int_range(100) % 15 == 0).cast(int))
    with pytest.raises(FedlogitError, match=r"min_cell.*`y`.*use fewer folds"):
        World(dealt(frame, 2)).outcome("y ~ x1", select=Selection())


def test_a_site_checks_the_folds_for_itself():
    smallest = {"rows": 50, "terms": 1, "smallest_cell": 2, "smallest_cell_name": "somewhere"}
    request = {"deal": 0, "smallest": smallest, "columns": [0], "fold": 0, "beta": np.zeros(1)}
    with pytest.raises(PolicyError, match="min_cell"):
        answer("training_likelihood", cohort(50), {"formula": "y ~ x1", "select": {}}, **request)


def test_leaving_out_a_site_needs_the_sites_consent():
    with pytest.raises(FedlogitError, match="allow_site_folds"):
        World(dealt(cohort(200), 2)).outcome(select=Selection(folds="sites"))


def test_crashes_change_nothing():
    sites, options = dealt(cohort(300), 2), {"select": Selection(fold_count=3), "evaluate": False}
    world = World(sites, faults=Faults(delay=0.2, duplicate=0.1, crash=0.015), seed=2)
    found = world.outcome("y ~ x1 + x3", **options)
    assert world.crashes >= 5
    assert found == World(sites).outcome("y ~ x1 + x3", **options)


def test_explorer_carries_on_with_the_chosen_terms():
    frame = patients()
    found = fedlogit.select("y ~ x1 + noise", dealt(frame, 2), method="explorer")
    assert (found.method, found.selected) == ("explorer", ["x1"])
    assert_as_pooled(found, *predictions(found, frame))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"folds": "sites"}, "at least two sites"),
        ("x1 ~ x2", {"family": "gaussian", "score": "accuracy"}, "needs the binomial family"),
    ],
)
def test_impossible_selections_are_named(formula, options, message):
    with pytest.raises(InputError, match=message):
        fedlogit.select(formula, {"only": cohort(100)}, **options)


@pytest.fixture(scope="module")
def experiments():
    return runpy.run_path(ROOT / "benchmarks" / "selection_experiments.py")


@pytest.mark.parametrize(("folds", "score"), [("rows", "log_loss"), ("sites", "accuracy")])
def test_the_papers_selection_experiment(experiments, folds, score):
    assert {"x1", "x3", "x5"} <= set(experiments["selection_trial"](0, folds, score))


def test_the_papers_interaction_experiment(experiments):
    found = experiments["interaction_trial"](0)
    assert found["with"][0] > found["without"][0]
