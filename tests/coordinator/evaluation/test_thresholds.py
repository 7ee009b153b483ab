"""Net benefit, sensitivity and specificity, against the pooled rows."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.special import expit

import fedlogit
from fedlogit.common.errors import PolicyError
from support.cohorts import FORMULA, cohort, dealt
from support.performance import assert_decision, decile_groups, predictions, typed
from support.totals import answer, record_totals


def test_the_curve_and_a_threshold_are_those_of_the_pooled_rows():
    frame = cohort(1500).with_columns(w=np.random.default_rng(1).integers(1, 4, 1500))
    found = fedlogit.fit(FORMULA, dealt(frame, 3), threshold=0.333, weights="w")
    y, eta = predictions(found, frame[np.repeat(np.arange(1500), frame["w"])])
    detail = found.evaluation
    assert len(detail.decision_curve) == 23 and detail.at_threshold.threshold == 0.333
    for point in detail.decision_curve:
        assert point.exact
        assert_decision(point, y, expit(eta) >= point.threshold)
    assert "At a risk of 0.333:" in found.summary()


def test_a_risk_that_equals_the_threshold_is_treated():
    frame = cohort(200)
    model = typed("y ~ x3", Intercept=np.log(0.1), x3=np.log(2.5))
    found = fedlogit.validate(model, dealt(frame, 2), threshold=0.2)
    assert_decision(
        found.evaluation.at_threshold, frame["y"].to_numpy(), frame["x3"].to_numpy() == 1
    )


def test_no_slice_between_thresholds_and_groups_is_thin(monkeypatch):
    seen = record_totals(monkeypatch)
    found = fedlogit.fit(FORMULA, dealt(cohort(300), 2))
    asked = {ask.function: ask.arguments for ask, _ in seen}
    groups = np.cumsum(asked["grouped_outcomes"]["rows"])[asked["grouped_outcomes"]["groups"] - 1]
    cuts = np.union1d([0, *groups], np.cumsum(asked["events_between"]["rows"]))
    assert np.diff(cuts).min() >= 5 and 8 <= len(found.evaluation.decision_curve) < 22


def test_a_threshold_beside_a_decile_is_moved_to_it():
    frame = cohort(300).with_columns(x=pl.col("x1").rank() / 100)
    model, y = typed("y ~ x", Intercept=-2, x=1), frame["y"].to_numpy()
    found = fedlogit.validate(model, dealt(frame, 2), threshold=expit(-2 + 1.515))
    assert not found.evaluation.at_threshold.exact and "by whole deciles" in found.summary()
    assert_decision(found.evaluation.at_threshold, y, decile_groups(frame["x"].to_numpy()) >= 5)


def test_a_site_checks_the_slices():
    request = {"coefficients": np.array([-50.0, 1]), "bounds": np.array([0.0])}
    frame, study = cohort(50), {"formula": "y ~ x1"}
    total = answer("events_between", frame, study, **request, rows=np.array([500, 500]))
    assert total.sum() == approx(frame["y"].sum())
    with pytest.raises(PolicyError, match="min_group"):
        answer("events_between", frame, study, **request, rows=np.array([4, 500]))
