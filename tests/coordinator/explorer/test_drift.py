"""New patients are scored with the model from before they came, and drift is told."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logit

from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.messages import Bulletin
from fedlogit.common.wire.ring import STANDARD, WIDE
from fedlogit.common.wire.scores import Scores, split_scores, with_scores
from fedlogit.coordinator.explorer.drift import Drift
from fedlogit.report import page, text
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.tables.settings import DataSettings
from support.cohorts import FORMULA, LiveData, cohort, dealt, estimates
from support.explorer import assert_rows, live
from support.simulation import World

FRAME, MORE = cohort(600), cohort(200, seed=1)
pytestmark = pytest.mark.usefixtures("few_rounds")


def expected_events(result, frame, offset=0):
    x = np.column_stack([np.ones(frame.height), frame["x1", "x2", "x3"].to_numpy()])
    return expit(x @ estimates(result) + offset)


def test_scores_add_up_beside_the_count_of_rows():
    each = Scores(-3, 1e9, 0.125, -2.5, 1e-3), Scores(7, 2, 3, 4, 5), Scores()
    total = Contribution.zeros((2, 0))
    for rows, scores in zip((-5, 0, 2), each, strict=True):
        total += with_scores(
            Contribution.of(WIDE.encode_exact([rows, 1]), STANDARD.zeros(0)), scores
        )
    rest, found = split_scores(total)
    assert WIDE.decode_exact(rest.profile) == [-3, 3]
    assert found == pytest.approx(each[0].plus(each[1]), abs=1e-9)


def test_each_batch_is_scored_with_the_model_from_before_it():
    def weighted(frame):
        return frame.with_columns(w=1 + pl.int_range(frame.height) % 2)

    world = live(dealt(weighted(FRAME), 3), f"{FORMULA} + offset(0.1 * x2)", weights="w")
    assert world.result().posterior.calibration == []
    wanted = []
    for site, batch in ("s0", weighted(MORE[:100])), ("s2", weighted(MORE[100:])):
        risks = expected_events(world.result(), batch, 0.1 * batch["x2"].to_numpy())
        wanted.append(
            (150, batch["w"].dot(batch["y"]), pytest.approx(batch["w"].to_numpy() @ risks))
        )
        world.data[site].append(batch)
        world.run()
        world.kill("coordinator")
    world.decide("s2", "withdraw")
    world.add_site("late", weighted(cohort(100, seed=2)), Policy(format=2))
    world.run()
    periods = world.result().posterior.calibration
    assert [(each.n, each.observed, each.expected) for each in periods] == wanted


def test_a_change_in_baseline_risk_is_told_in_the_result_text_and_report():
    world = live(dealt(FRAME, 3))
    for seed in range(1, 5):
        batch = cohort(150, seed)
        if seed > 2:
            risk = expit(logit(expected_events(world.result(), batch)) + 1.2)
            batch = batch.with_columns(
                y=(np.random.default_rng(seed).random(150) < risk).astype(int)
            )
        assert seed > 3 or world.result().posterior.drift_since is None
        world.data[f"s{seed % 3}"].append(batch)
        world.run()
    result = world.result()
    assert result.posterior.drift_since
    assert result.posterior.calibration[-1].conf_low > 1
    assert "more events than the model predicted" in result.warnings[0]
    assert "Drift was first seen" in text.summary(result, warnings=False)
    assert 'aria-label="Calibration over time"' in page.page(result)
    assert_rows(world)


@pytest.mark.parametrize("format_", [1, 2])
def test_scores_do_not_set_one_leaver_apart_from_the_new_patients(format_):
    world = World(dealt(FRAME.with_row_index("id"), 3), policy=Policy(format=format_))
    world.data["s0"] = LiveData(world.data["s0"].frame, DataSettings(id="id"))
    before = world.outcome(method="explorer")
    world.data["s0"].replace(world.data["s0"].frame[1:].vstack(MORE.with_row_index("id", 1000)))
    world.run()
    (period,) = world.result().posterior.calibration
    assert (period.n, period.observed) == (199, world.result().events - before.events)


def test_nothing_is_scored_unless_every_site_offers_it(monkeypatch):
    world = live(dealt(FRAME, 3), policy=Policy())
    monkeypatch.setattr("fedlogit.worker.introduction.offered", tuple)
    world.add_site("old", MORE[:100])
    world.run()
    world.wire.clear()
    world.data["s0"].append(MORE[100:])
    world.run()
    assert_rows(world)
    assert world.result().posterior.calibration == []
    assert not any(seen.message.scoring for seen in world.sent(Bulletin))


def alarm(random, batch, looks, shift=0.0, rate=0.1):
    """Whether the warning ever stands, for a model of one rate that learns from each batch."""
    drift, n = Drift(), 300
    events = random.binomial(n, rate)
    for look in range(looks):
        risk, true = events / n, expit(logit(rate) + shift * (look >= looks // 2))
        observed, variance = random.binomial(batch, true), batch * risk * (1 - risk)
        model_sd = variance / (n * risk * (1 - risk)) ** 0.5
        drift.add(Scores(batch, observed, batch * risk, variance, model_sd), "now")
        n, events = n + batch, events + observed
        if drift.since:
            return True
    assert len(drift.periods) <= 24
    assert sum(each.n for each in drift.table(1)) == batch * looks
    return False


@pytest.mark.parametrize(("batch", "looks"), [(10, 100), (2000, 30)])
def test_stable_runs_seldom_raise_the_warning_however_often_it_is_looked_at(batch, looks):
    random = np.random.default_rng(0)
    assert sum(alarm(random, batch, looks) for _ in range(200)) <= 10


@pytest.mark.parametrize("shift", [-0.7, 0.7])
def test_a_shift_half_way_raises_it(shift):
    random = np.random.default_rng(0)
    assert sum(alarm(random, 100, 60, shift) for _ in range(50)) >= 48
