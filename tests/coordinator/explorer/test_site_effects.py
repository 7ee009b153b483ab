"""A live model with a baseline for each site."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.stats import ep
from fedlogit.common.wire.messages import Bulletin
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from fedlogit.worker.explorer.baseline import own_posterior
from fedlogit.worker.explorer.ledger import Ledger
from support.cohorts import by, distance, errors, estimates, pooled
from support.data import shared
from support.explorer import fresh_fit
from support.simulation import UnsealedWorld as World

FORMULA = "y ~ a + b"
FIXED = {"method": "explorer", "site_effects": "fixed"}


def patients(n, baseline, seed, slope=1.0):
    random = np.random.default_rng(seed)
    a, b = random.normal(baseline / 2, 1, n), (random.random(n) < 0.4).astype(int)
    y = random.random(n) < expit(baseline + slope * (a - 0.5 * b))
    return pl.DataFrame({"y": y.astype(int), "a": a, "b": b})


def hospitals(n=500):
    return {f"s{i}": patients(n, baseline, i) for i, baseline in enumerate((-2, -1, 0))}


def slopes_distance(result, frames, formula):
    rows = pl.concat([frame.with_columns(at=pl.lit(site)) for site, frame in frames.items()])
    fit = pooled(f"{formula} + at", rows)
    order = [fit.names.index(row.term) for row in result.coefficients[1:]]
    beta, se = fit.params[order], fit.bse[order]
    return np.abs([(estimates(result)[1:] - beta) / se, errors(result)[1:] / se - 1]).max()


def own_intercept(world, site):
    bulletin = [seen.message for seen in world.sent(Bulletin) if seen.recipient == site][-1]
    segments = Ledger(world.stores[site], bulletin.run, bulletin.study).segments
    own = own_posterior(segments, bulletin)
    assert own.mean[1:] == pytest.approx(ep.Moments.of(bulletin.posterior.natural).mean[1:])
    return bulletin.basis.on_user_scale(own.mean, own.covariance)[0][0]


@pytest.mark.parametrize(
    ("file", "site", "formula", "bound"),
    [
        ("gusto", "regl", "day30 ~ age + sysbp + pulse", 0.1),
        ("heart_disease", "site", "disease ~ age + sex + thalach + exang + oldpeak", 0.15),
    ],
)
def test_the_slopes_are_those_of_a_fit_with_a_site_factor(file, site, formula, bound):
    rows = shared(file).select(site, *formula.replace("~", "+").split(" + ")).drop_nulls()
    frames = by(rows, site)
    result = World(frames).outcome(formula, **FIXED)
    assert slopes_distance(result, frames, formula) < bound


def test_the_intercept_is_the_pooled_one_of_glore():
    frames = hospitals()
    live = World(frames).outcome(FORMULA, **FIXED)
    glore = World(frames).outcome(FORMULA, site_effects="fixed", evaluate=False)
    assert distance(live, glore) < 0.1
    assert live.site_effects == glore.site_effects
    rows = pl.concat(frames.values())
    risks = expit(estimates(live) @ [np.ones(rows.height), rows["a"], rows["b"]])
    assert risks.sum() == pytest.approx(rows["y"].sum(), abs=1e-3)


def test_a_large_site_keeps_its_baseline_and_a_small_one_borrows():
    frames = hospitals(1500) | {"small": patients(20, -1, 5).with_columns(y=0)}
    world = World(frames)
    result = world.outcome(FORMULA, **FIXED)
    for site, baseline in ("s0", -2), ("s1", -1), ("s2", 0):
        assert own_intercept(world, site) == pytest.approx(baseline, abs=0.2)
    assert -1.5 < own_intercept(world, "small") - estimates(result)[0] < -0.2
    # A site with no event says nothing about the slopes.
    without = World(hospitals(1500)).outcome(FORMULA, **FIXED)
    assert estimates(result)[1:] == pytest.approx(estimates(without)[1:], abs=1e-5)


def test_changes_a_late_site_and_a_withdrawal_give_the_fresh_fit():
    world = World(hospitals(200))
    world.outcome(FORMULA, **FIXED)
    world.add_site("late", patients(2000, 3, 7))
    world.data["s0"].replace(pl.concat([world.data["s0"].frame[15:], patients(40, -2, 8)]))
    world.run()
    world.decide("s1", "withdraw")
    world.run()
    left = {site: data.frame for site, data in world.data.items() if site != "s1"}
    assert distance(world.result(), fresh_fit(world, FORMULA, left, site_effects="fixed")) < 1e-4


def test_a_term_that_describes_the_site_is_named():
    frames = {s: f.with_columns(beds=100 * i) for i, (s, f) in enumerate(hospitals(100).items())}
    with pytest.raises(InputError, match="`beds` does not vary within any site"):
        World(frames).outcome("y ~ a + beds", **FIXED)


def test_separation_settles_with_a_warning():
    frames = {s: f.with_columns(y=(f["y"] | f["b"])) for s, f in hospitals(100).items()}
    result = World(frames, policy=UNRESTRICTED).outcome(FORMULA, **FIXED)
    assert any("The prior, not the data, holds" in each for each in result.warnings)


def test_random_effects_and_format_2_are_refused_by_name():
    with pytest.raises(InputError, match="use fixed site effects"):
        World(hospitals(50)).submit(FORMULA, method="explorer", site_effects="random")
    with pytest.raises(FedlogitError, match="site effects in a live model"):
        World(hospitals(50), policy=Policy(format=2)).outcome(FORMULA, **FIXED)


@pytest.mark.parametrize(("effects", "alarm"), [(None, True), ("fixed", False)])
def test_a_change_in_who_sends_patients_is_no_drift(effects, alarm):
    world = World(hospitals(1500))
    world.outcome(FORMULA, method="explorer", site_effects=effects)
    for batch in range(3):
        world.data["s2"].append(patients(300, 0, 10 + batch))
        world.run()
    assert bool(world.result().posterior.drift_since) == alarm
    assert world.result().posterior.slope_drift_since is None


@pytest.mark.parametrize(
    ("baseline", "slope", "words"),
    [(1, 1, "more events than the model predicted"), (0, 0.3, "were too extreme")],
)
def test_a_drift_of_the_baseline_is_told_from_one_of_the_slope(baseline, slope, words):
    world = World(hospitals(1500))
    world.outcome(FORMULA, **FIXED)
    world.data["s2"].append(patients(600, baseline, 20, slope))
    world.run()
    result = world.result()
    (warning,) = (each for each in result.warnings if "drifted" in each)
    assert words in warning
    (period,) = result.posterior.calibration
    assert period.slope == pytest.approx(slope, abs=0.3)
