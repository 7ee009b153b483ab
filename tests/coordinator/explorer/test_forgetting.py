"""A live model with a half-life."""

import datetime
import os
import random

import polars as pl
import pytest
import statsmodels.api as sm

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin, Upload
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.held import source_fault
from support.checks import assert_audited, assert_private
from support.cohorts import FORMULA, cohort, dealt, distance, matrices
from support.explorer import dated, fresh_fit, held, today
from support.plans import run_plan
from support.simulation import Faults
from support.simulation import UnsealedWorld as World

SCHEDULES = int(os.environ.get("FEDLOGIT_SCHEDULES", 2))
DAY, START = 86_400, today(World({}))
BOTH = {"half_life": 100, "date": "seen", "site_effects": "fixed"}


def started(n=300, span=200, policy=None, **study):
    world = World(dealt(dated(cohort(n), START, span), 3), policy=policy)
    world.submit(method="explorer", **BOTH | study)
    world.run()
    for site in world.data if policy and policy.format == 3 else ():
        world.decide(site, "approve")
    world.run()
    assert world.record().state == "settled", world.record()
    return world


def arrive(world, site, n=40, seed=1):
    world.data[site].append(dated(cohort(n, seed), today(world), 2))


def test_the_fit_is_the_weighted_glm():
    rows = dated(cohort(20_000), START, 1500)
    result = World(dealt(rows, 2)).outcome(method="explorer", half_life=200, date="seen")
    y, x, names = matrices(FORMULA, rows)
    weights = 2 ** ((rows["seen"].cast(pl.Int32).to_numpy() - START) / 200)
    fit = sm.GLM(y, x, sm.families.Binomial(), var_weights=weights).fit()
    fit.names = names
    assert distance(result, fit) < 0.15
    assert result.n == 20_000
    assert result.posterior.forgetting.effective_n == pytest.approx(weights.sum(), rel=3e-4)


def test_an_absent_site_fades_and_sends_nothing():
    world = started(1500)
    before = world.result().posterior.forgetting
    world.leave("s2")
    sent = len(world.sent(Upload, "s2"))
    world.now += 100 * DAY
    world.run()
    after = world.result().posterior.forgetting
    assert after.effective_n == pytest.approx(before.effective_n / 2, rel=1e-3)
    assert (after.as_of, len(world.sent(Upload, "s2"))) == ("2027-04-25", sent)
    assert distance(world.result(), fresh_fit(world, **BOTH)) < 0.05


@pytest.mark.parametrize("policy", [Policy(), Policy(format=3)], ids=["format 1", "format 3"])
def test_corrections_a_late_site_and_a_withdrawal_give_the_fresh_fit(policy):
    world = started(600, policy=policy)
    world.now += 30 * DAY
    world.add_site("late", dated(cohort(150, 3), today(world), 90), policy)
    rows = world.data["s0"].frame
    # A corrected date is a change of the row like any other.
    moved = rows[:3].with_columns(pl.col("seen") - datetime.timedelta(50))
    world.data["s0"].replace(pl.concat([moved, rows[3:]]))
    arrive(world, "s0", 80)
    world.run()
    world.decide("late", "approve")
    world.run()
    world.now += 30 * DAY
    world.decide("s1", "withdraw")
    world.run()
    left = {site: data.frame for site, data in world.data.items() if site != "s1"}
    assert world.result().n == 630
    assert distance(world.result(), fresh_fit(world, frames=left, **BOTH)) < 1e-4


def test_the_weights_never_outgrow_the_sums():
    """A site sleeps through 200 half-lives, with an upload that was on its way."""
    world = started(span=4, half_life=2)
    arrive(world, "s2")
    world.step("s2"), world.step("s2")
    world.now += 2
    world.step("s2")
    delayed, world.queues[COORDINATOR] = world.queues[COORDINATOR], []
    assert world.sent(Upload)[-1].sender == "s2"
    world.leave("s2")
    for turn in range(2):
        world.now += 200 * DAY
        for seed, site in enumerate(["s0", "s1"]):
            arrive(world, site, 60, 10 + 2 * turn + seed)
        world.run()
    world.queues[COORDINATOR] += delayed
    world.away.clear()
    world.run()
    assert world.sent(Bulletin)[-1].message.calendar.era == 6
    assert (world.result().n, world.result().converged) == (580, True)
    assert distance(world.result(), fresh_fit(world, **BOTH | {"half_life": 2})) < 1e-4


@pytest.mark.parametrize(
    ("value", "words"),
    [(None, "a missing date"), ("2031-02-03", "in the future"), ("soon", "is not a date")],
)
def test_a_bad_date_leaves_the_model_as_it_was(value, words):
    world = started(120)
    before, rows = world.result(), world.data["s0"].frame
    new = dated(cohort(20, 1), START, 5)
    bad = pl.concat([rows, new]).with_columns(pl.col("seen").cast(pl.String))
    bad[50, "seen"] = value
    world.data["s0"].replace(bad)
    world.run()
    assert words in source_fault(world.stores["s0"], world.record().run)
    assert world.result().coefficients == before.coefficients
    assert any("s0 cannot take in its newest data" in each for each in world.result().warnings)
    world.data["s0"].replace(pl.concat([rows, new]))
    world.run()
    assert world.result().n == 140


@pytest.mark.parametrize("days", [400, -400])
@pytest.mark.parametrize("party", [COORDINATOR, "s0"])
def test_a_wrong_clock_leaves_the_model_as_it_was(party, days):
    world = started(120)
    before = world.result()
    world.skew[party] = days * DAY
    world.run()
    assert world.result().coefficients == before.coefficients
    assert any("clock says" in each for each in world.result().warnings)
    world.skew.clear()
    arrive(world, "s0")
    world.run()
    assert world.result().n == 160
    assert not any("clock" in each for each in world.result().warnings)


def test_a_coordinator_whose_clock_is_wrong_from_the_start_gets_no_rows():
    world = World(dealt(dated(cohort(120), START, 200), 3))
    world.skew[COORDINATOR] = 400 * DAY
    world.submit(method="explorer", **BOTH)
    world.run()
    assert not world.sent(Upload)
    world.skew.clear()
    world.run()
    assert distance(world.result(), fresh_fit(world, **BOTH)) < 1e-4


@pytest.mark.parametrize("policy", [Policy(), Policy(format=3)], ids=["format 1", "format 3"])
def test_a_newest_row_may_not_dominate_a_change(policy):
    world = started(600, policy=policy)
    world.data["s0"].append(dated(cohort(60, 1), START - 1500, 30))
    arrive(world, "s0", 1, 2)
    world.run()
    assert world.result().n == 600
    assert "newest patient" in held(world, "s0").reason
    arrive(world, "s0", 60, 3)
    world.run()
    assert world.result().n == 721


def test_both_options_work_in_a_plan_beside_frozen_rows():
    world = World(dealt(dated(cohort(450), START, 200), 3), policy=Policy(format=3))
    live = {"formula": FORMULA, "method": "explorer", **BOTH}
    found = run_plan(world, {"main": {"formula": FORMULA}, "live": live}).analyses
    assert found["main"].result.n == found["live"].result.n == 450
    world.now += 30 * DAY
    arrive(world, "s0", 80)
    world.run()
    assert world.result("paper.live").n == 530
    assert distance(world.result("paper.live"), fresh_fit(world, **BOTH)) < 1e-4


def test_what_cannot_work_is_refused_by_name():
    frames = dealt(dated(cohort(120), START - 3000, 200), 2)
    with pytest.raises(InputError, match="longer half-life"):
        World(frames).outcome(method="explorer", **BOTH)
    with pytest.raises(FedlogitError, match="a half-life"):
        World(frames, policy=Policy(format=2)).outcome(method="explorer", half_life=9, date="seen")
    for study, words in (
        ({"half_life": 9, "date": "seen"}, "needs the method explorer"),
        ({"method": "explorer", "half_life": 9}, "needs `date`"),
        ({"method": "explorer", "date": "seen"}, "needs half_life"),
        ({"method": "explorer", "half_life": 9, "date": "x1"}, "another use"),
    ):
        with pytest.raises(InputError, match=words):
            World(frames).submit(**study)


@pytest.mark.parametrize("seed", range(SCHEDULES))
@pytest.mark.long
def test_a_random_schedule_with_both_options(seed):
    """Rows come and go and an era ends, among delays, duplicates, crashes and lost connections."""
    draw, study = random.Random(seed).uniform, BOTH | {"half_life": 3}
    faults = Faults(draw(0, 0.7), draw(0, 0.4), crash=draw(0, 0.04), disconnect=draw(0, 0.04))
    world = World(dealt(dated(cohort(120), START, 3), 3), faults=faults, seed=seed)

    def a_season_passes():
        world.now += 100 * DAY
        arrive(world, "s0", 50, 2)
        arrive(world, "s2", 50, 3)

    events = [
        a_season_passes,
        lambda: world.data["s1"].replace(world.data["s1"].frame[10:]),
        lambda: arrive(world, "s0", 15),
    ]

    def happen(chance=0.03):
        while events and world.chance(chance) and (len(events) > 1 or world.record().version):
            events.pop()()

    world.submit(method="explorer", **study)
    world.run(lambda: world.record() and happen())
    happen(1)
    world.run()
    assert_private(world)
    assert_audited(world)
    assert (world.record().state, world.result().n) == ("settled", 225)
    assert distance(world.result(), fresh_fit(world, **study)) < 1e-4
