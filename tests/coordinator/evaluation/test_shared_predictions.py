"""Algorithms 1 and 2 of Wu et al. (2012)."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import fedlogit
from fedlogit.common.errors import FedlogitError, MessageError, PolicyError
from fedlogit.common.wire.messages import Answer
from fedlogit.common.wire.packing import unpack
from fedlogit.coordinator.analyses.evaluation import measures as evaluation
from fedlogit.worker.disclosure.policy import Policy
from support import performance
from support.cohorts import FORMULA, cohort, dealt
from support.data import shared
from support.performance import EDINBURGH, PANCREAS, predictions
from support.simulation import Faults, World
from support.totals import answer, record_totals

WILLING = Policy(allow_shared_predictions=True)


@pytest.mark.parametrize(
    ("name", "formula", "first", "published"),
    [
        ("edinburgh_mi", EDINBURGH, 627, [8.036, 0.430, 0.965]),
        ("pancreas", PANCREAS, 71, [3.510, 0.898, 0.891]),
    ],
)
def test_the_papers_figures(name, formula, first, published):
    frame = shared(name)
    found = fedlogit.fit(formula, {"a": frame[:first], "b": frame[first:]}, share_predictions=True)
    test = found.hosmer_lemeshow
    assert [round(value, 3) for value in (test.statistic, test.p_value, found.auc)] == published
    assert found.evaluation.shared_predictions and found.evaluation.auc_error_bound == 0
    assert found.exchanges == found.rounds + 3


@pytest.mark.parametrize(("n", "sites", "groups"), [(1007, 4, 10), (300, 1, 10), (37, 3, 7)])
def test_ties_across_sites_are_ranked_as_in_one_file(n, sites, groups, monkeypatch):
    seen, frame = record_totals(monkeypatch), cohort(n).with_columns(pl.col("x1") // 4)
    found = fedlogit.fit("y ~ x1 + x3", dealt(frame, sites), share_predictions=True)
    y, eta = predictions(found, frame)
    labels = np.empty(n, int)
    labels[np.argsort(eta, stable=True)] = np.minimum(np.arange(n) // (n // groups), groups - 1)
    assert found.auc == approx(performance.auc(y, eta), rel=1e-14)
    assert found.hosmer_lemeshow.statistic == approx(performance.hosmer_lemeshow(y, eta, labels))
    assert found.hosmer_lemeshow.df == groups - 2
    performance.assert_on_roc_curve(found.evaluation.roc, y, eta)
    (total,) = [total for ask, total in seen if ask.function == "ranked_outcomes"]
    sizes = total[:200] + total[200:400]
    assert sizes[sizes > 0].min() >= 5


def test_only_the_other_sites_can_read_the_predictions_and_nobody_an_outcome():
    sites = dealt(cohort(300), 3)
    world = World(sites, policy=WILLING)
    found = world.outcome(share_predictions=True)
    readable = [seen for seen in world.sent(Answer) if seen.message.open]
    assert sorted(seen.sender for seen in readable) == list(sites)
    for seen in readable:
        (envelopes,) = seen.message.open
        assert envelopes.keys() == sites.keys() - {seen.sender}
        for peer, envelope in envelopes.items():
            _, sent = unpack(world.keys[peer].open(envelope, "relay").payload)
            assert sent == approx(np.sort(predictions(found, sites[seen.sender])[1]), abs=1e-9)
            assert sent[0].tobytes() not in envelope
            with pytest.raises(MessageError):
                world.keys["coordinator"].open(envelope, "relay")


def test_crashes_change_nothing():
    sites = dealt(cohort(200), 3)
    world = World(sites, policy=WILLING, faults=Faults(duplicate=0.1, crash=0.015), seed=1)
    found = world.outcome(share_predictions=True)
    assert world.crashes >= 5
    assert found == World(sites, policy=WILLING).outcome(share_predictions=True)


def test_one_unwilling_site_stops_the_study_before_any_prediction_is_sent():
    world = World(dealt(cohort(200), 3), policy=WILLING)
    world.policies["s2"] = Policy()
    with pytest.raises(FedlogitError, match=r"s2.*allow_shared_predictions"):
        world.outcome(share_predictions=True)
    assert not any(seen.message.open for seen in world.sent(Answer))


def test_a_site_refuses_predictions_that_the_study_did_not_ask_for(monkeypatch):
    sharing = evaluation.by_shared_predictions
    monkeypatch.setattr(evaluation, "by_masked_sums", lambda *given: sharing(*given[:3]))
    world = World(dealt(cohort(200), 2), policy=WILLING)
    assert "sealed_predictions may not be asked for" in world.outcome().warnings[-1]
    assert not any(seen.message.open for seen in world.sent(Answer))


def test_a_site_refuses_groups_below_its_own_minimum():
    request = {"coefficients": np.array([0.0, 1]), "min_group": 4, "relayed": {}}
    with pytest.raises(PolicyError, match="min_group"):
        answer("ranked_outcomes", cohort(50), {"formula": "y ~ x1"}, **request)


def test_beyond_the_limit_the_model_is_evaluated_by_masked_sums(monkeypatch):
    monkeypatch.setattr(evaluation, "MAX_SHARED_PREDICTIONS", 399)
    found = fedlogit.fit(FORMULA, dealt(cohort(200), 2), share_predictions=True)
    assert not found.evaluation.shared_predictions
    assert any("were not shared" in warning for warning in found.warnings)


def test_a_site_keeps_to_the_limit_on_shared_predictions_itself(monkeypatch):
    monkeypatch.setattr("fedlogit.worker.queries.shared_predictions.MAX_SHARED_PREDICTIONS", 99)
    found = World(dealt(cohort(100), 2), policy=WILLING).outcome(share_predictions=True)
    assert "too many predictions to share" in found.warnings[-1]
