"""What the coordinator can open, where ordinary studies come close to a site or a patient."""

import polars as pl
import pytest

from fedlogit.common.errors import FedlogitError
from fedlogit.common.studies.profile import Profile
from fedlogit.common.wire.messages import Upload
from fedlogit.common.wire.ring import WIDE
from fedlogit.coordinator.explorer.batches import Batches
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import FORMULA, cohort, dealt
from support.simulation import World

METHODS = pytest.mark.parametrize("method", ["glore", "explorer"])
FRAME, MORE = cohort(240), cohort(60, seed=1)
ROW = pl.int_range(240)


@pytest.fixture
def opened(monkeypatch):
    """The rows that each EXPLORER batch adds, and whether it holds factors."""
    batches, open_ = [], Batches.open

    def spy(*arguments):
        if found := open_(*arguments):
            batches.append((int(WIDE.decode_exact(found[0].profile)[0]), found[0].sizes[1] > 0))
        return found

    monkeypatch.setattr(Batches, "open", spy)
    return batches


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1*x3"])
def test_nightly_sites_start_together_so_that_no_profile_stands_alone(opened, formula):
    world = World({"s0": FRAME[:60], "s1": FRAME[60:140], "s2": FRAME[140:]})
    world.submit(formula, method="explorer")
    for site in list(world.data) * 6:
        world.visit(site)
    assert world.result().n == 240
    assert {rows for rows, _ in opened} == {0, 240}


def test_a_site_that_is_seconds_late_is_waited_for(opened):
    world = World(dealt(FRAME, 3))
    world.leave("s2")
    world.submit(method="explorer")
    for _ in range(3):
        world.quiesce()
        world.now += 3
    world.away.clear()
    world.run()
    assert {rows for rows, _ in opened} == {0, 240}


@pytest.mark.parametrize("visiting", [False, True])
@pytest.mark.parametrize("wait_for_all", [False, True])
def test_a_site_that_never_comes_holds_up_the_start_only_if_asked(visiting, wait_for_all):
    world = World(dealt(FRAME, 3))
    world.leave("s2")
    world.submit(method="explorer", wait_for_all=wait_for_all)
    for site in ["s0", "s1"] * 4:
        world.visit(site) if visiting else world.run()
    assert (world.result() and world.result().n) == (None if wait_for_all else 160)


def test_no_factors_are_opened_without_the_site_that_made_up_a_rare_cell(opened):
    world = World(dealt(FRAME.with_columns(x3=ROW.is_in([5, 170, 171, 172, 173]).cast(int)), 3))
    world.submit(method="explorer")
    for site in [*world.data, *["s0", "s1"] * 6]:
        world.visit(site)
    assert "min_cell" in world.record().stage
    assert not any(factors for _, factors in opened)
    for site in list(world.data) * 4:
        world.visit(site)
    assert world.result().n == 240


@METHODS
def test_a_refused_study_has_not_shown_the_values_of_its_one_exposed_patient(method, monkeypatch):
    profiles, parse = [], Profile.from_totals
    monkeypatch.setattr(
        Profile, "from_totals", lambda *given: profiles.append(parse(*given)) or profiles[-1]
    )
    with pytest.raises(FedlogitError, match="min_cell"):
        World(dealt(FRAME.with_columns(x3=(ROW == 5).cast(int)), 3)).outcome(
            "y ~ x1*x3", method=method
        )
    assert [profile.mean[3] for profile in profiles] == [0]


@METHODS
@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize(("a", "b"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_every_cell_of_an_interaction_counts(method, a, b, reference):
    frame = FRAME.with_columns(a=ROW % 2, b=ROW // 2 % 2)
    frame = frame.filter((pl.col("a") != a) | (pl.col("b") != b) | (ROW < 8))
    levels = {"variables": {"a": {"levels": ["0", "1"]}}} if reference else {}
    with pytest.raises(FedlogitError, match="min_cell"):
        World(dealt(frame, 2)).outcome("y ~ x1 + a*b", method=method, **levels)


def test_a_column_of_ones_and_twos_has_two_sides():
    def outcome(ones):
        return World(dealt(FRAME.with_columns(x3=2 - (ones > ROW).cast(int)), 2)).outcome()

    with pytest.raises(FedlogitError, match="fewer than 3 rows where `x3` is 1"):
        outcome(2)
    assert outcome(12).n == 240


def settled(**options):
    world = World(dealt(FRAME, 3), **options)
    world.outcome(method="explorer")
    return world


def test_a_late_site_needs_its_min_new_rows():
    world = settled()
    world.add_site("late", MORE[:12], Policy(min_new_rows=50))
    world.run()
    assert not world.sent(Upload, "late")
    assert "min_new_rows" in world.record().waiting["late"].reason
    world.data["late"].replace(pl.concat([MORE, cohort(10, seed=2)]))
    world.run()
    assert world.result().n == 310


def test_a_stricter_late_site_counts_its_own_rows_too():
    world = World(dealt(FRAME.with_columns(x3=(ROW % 30 == 0).cast(int)), 3))
    world.outcome(method="explorer")
    world.add_site("late", MORE, Policy(min_cell=10))
    world.run()
    assert world.result().n == 300


def test_an_export_with_fewer_digits_does_not_release_a_lone_new_patient():
    world = settled()
    rounded = world.data["s0"].frame.with_columns(pl.col("x2").round(11))
    world.data["s0"].replace(pl.concat([rounded, MORE[:1]]))
    world.run()
    assert world.result().n == 240
    world.data["s0"].replace(pl.concat([rounded, MORE[:10]]))
    world.run()
    assert world.result().n == 250


@pytest.mark.parametrize("rule", ["min_rows", "min_cell", "min_sites"])
def test_a_tightened_policy_stops_a_running_sites_uploads(rule):
    world = settled()
    before = len(world.sent(Upload, "s0"))
    world.party("s0").logic.gate.policy = Policy(**{rule: 1000})
    world.data["s1"].replace(pl.concat([world.data["s1"].frame, MORE]))
    world.run()
    assert world.result().n == 300
    assert len(world.sent(Upload, "s0")) == before
    assert rule in world.record().waiting["s0"].reason
