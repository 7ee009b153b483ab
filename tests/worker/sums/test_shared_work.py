"""The short cuts of large studies give the numbers of the long way."""

import numpy as np
import pytest

import fedlogit
from fedlogit.common.models.base import Sample, get_family
from fedlogit.worker.engine import plan_rows
from fedlogit.worker.sums import profile
from support.cohorts import cohort, dealt, distance


@pytest.mark.parametrize("weighted", [False, True])
def test_separate_columns_have_the_sums_of_their_matrix(weighted, monkeypatch):
    monkeypatch.setattr(profile, "_STRETCH", 64)
    random = np.random.default_rng(0)
    x = np.array([np.ones(300), 1e9 + random.normal(size=300), random.integers(0, 3, 300)])
    columns, weights = list(x), 1.0 * random.integers(1, 5, 300) if weighted else None
    shared = dict.fromkeys(map(profile.address, columns[1:]))
    profile.shifted_sums(columns, None, shared)
    found = profile.shifted_sums(columns, weights, shared)
    assert found == pytest.approx(profile.shifted_sums(x, weights), rel=1e-12)
    assert len(shared) == 2 and all(sums is not None for sums in shared.values())


def test_analyses_that_share_columns_keep_their_own_rows_and_weights(monkeypatch):
    monkeypatch.setattr(plan_rows, "_BORROWED_VALUES", 1)
    frame = cohort(400)
    sites = dealt(frame.with_columns(w=1 + frame["x3"]), 2)
    analyses = {
        "whole": {"formula": "y ~ x1 + x2"},
        "fewer": {"formula": "y ~ x2"},
        "weighted": {"formula": "y ~ x1 + x2", "weights": "w"},
        "some": {"formula": "y ~ x1 + x2", "include": ["x3 == 0"]},
    }
    plan = {"name": "p", "purpose": "A test", "defaults": {"evaluate": False}}
    paper = fedlogit.run(plan | {"analyses": analyses}, sites)
    for name, keys in analyses.items():
        alone = fedlogit.fit(sites=sites, evaluate=False, **keys)
        assert distance(paper[name], alone) < 1e-8, name
        assert paper[name].null_deviance == pytest.approx(alone.null_deviance, rel=1e-12)


def test_a_cox_score_alone_is_that_of_the_whole_sums():
    random, cox = np.random.default_rng(0), get_family("cox")
    z, start = random.normal(size=(3, 200)), 1.0 * random.integers(0, 5, 200)
    outcome = np.array([start, start + random.integers(1, 9, 200), random.integers(0, 2, 200)])
    events, weights = 1.0 * (random.random(200) < 0.6), 1.0 * random.integers(0, 3, 200)
    sample, beta = Sample(z, events, weights, np.zeros(200), outcome), np.array([0.3, -0.2])
    assert cox.score(sample, beta) == pytest.approx(cox.sums(sample, beta).score, rel=1e-12)
