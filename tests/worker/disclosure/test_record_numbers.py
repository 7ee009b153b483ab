"""A study that names a record number waits under a format 2 policy."""

import numpy as np
import pytest

from fedlogit.common.wire.messages import Answer, Upload
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.record_numbers import why_issued
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.settings import DataSettings
from support.aimed import Trial


def test_issued_numbers_are_recognised():
    random = np.random.default_rng(0)
    assert "evenly spaced" in why_issued(random.permutation(30) * 5.0)
    assert "evenly spaced" in why_issued(random.permutation(900)[:300] * 1.0)
    assert "rise" in why_issued(random.integers(1, 40, 30).cumsum() * 1.0)
    assert "five digits" in why_issued(random.integers(10**5, 10**6, 30) * 1.0)


@pytest.mark.parametrize("n", [30, 100, 1000])
def test_measurements_pass(n):
    random = np.random.default_rng(n)
    for _ in range(200):
        days, grams = random.exponential(900, n), random.normal(3300, 550, n)
        platelets = random.normal(250, 70, n).round() * 1000
        for values in days, grams, platelets, random.uniform(18, 95, n), random.uniform(0, 365, n):
            assert why_issued(values.round()) is None


@pytest.mark.parametrize(
    ("formula", "fields"),
    [
        ("died ~ log(pid) + pid + sqrt(pid)", {"describe": True}),
        (
            "died ~ offset(-0.8 * pmin(pmax(pid - 1200, 0), 55))",
            {"family": "poisson", "robust": True},
        ),
        ("died ~ I(pid > 1200)", {"cluster": "pid"}),
        ("died ~ male * I(pid > 1200)", {"site_effects": "fixed"}),
        ("died ~ age", {"include": ["male == 1", "pid != 1234"]}),
        ("died ~ pid", {"variables": {"pid": {"range": [1001, 1020], "out_of_range": "missing"}}}),
        ("died ~ pid", {"method": "explorer"}),
    ],
)
def test_a_study_that_names_one_waits(monkeypatch, formula, fields):
    trial = Trial(monkeypatch, 2, not_record_numbers=())
    trial.ask(formula, **fields)
    assert "`pid` looks like a record number" in trial.told and not trial.sent(Answer | Upload)


def test_the_id_column_is_one_whatever_its_values(monkeypatch):
    trial = Trial(monkeypatch, 2)
    rows = trial.data["s0"].frame.unique("sbp", maintain_order=True)
    trial.data["s0"] = open_source(rows, DataSettings(id="sbp"))
    trial.ask("died ~ sbp")
    assert "`id` column" in trial.told and list(trial.latest.waiting) == ["s0"]


def test_a_cluster_an_approval_and_an_exemption_let_it_through(monkeypatch):
    trial = Trial(monkeypatch, 2, not_record_numbers=())
    assert trial.ask("died ~ age", cluster="pid")
    assert not trial.ask("died ~ pid")
    trial.decide("s0", "approve")
    for site in "s1", "s2":
        trial.party(site).logic.gate.policy = Policy(format=2, not_record_numbers=["PID"])
    trial.run()
    assert trial.latest.state == "finished"
