"""Another unit or other value labels at one site of a live model."""

import polars as pl
import pytest

from fedlogit.common.errors import InputError
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import cohort, dealt
from support.explorer import assert_rows, live
from support.simulation import UnsealedWorld as World

FRAMES = dealt(cohort(450), 3)


def in_months(frame):
    return frame.with_columns(pl.col("x1") * 12)


@pytest.mark.parametrize("policy", [Policy(), Policy(format=2)], ids=["format 1", "format 2"])
def test_another_unit_is_seen_in_the_first_model(policy, caplog):
    world = live(FRAMES | {"s1": in_months(FRAMES["s1"])}, policy=policy)
    assert_rows(world)
    assert world.result().inconsistent == {"x1": 1}
    assert any("`x1` at one site looks unlike" in each for each in world.result().warnings)
    assert "site s1: `x1` has mean" in caplog.text


def test_a_late_site_is_compared_too():
    world = live(FRAMES, policy=Policy())
    assert (world.result().inconsistent, world.result().warnings) == ({}, [])
    world.add_site("late", in_months(cohort(100, 1)))
    world.run()
    assert_rows(world)
    assert world.result().inconsistent == {"x1": 1}


def label(world, site, *labels):
    world.data[site].labels = lambda: {"x3": dict(zip("01", labels, strict=True))}


def test_labels_on_other_codes_stop_the_start_and_warn_of_a_late_site():
    world = World(FRAMES)
    label(world, "s0", "female", "male")
    label(world, "s1", "male", "female")
    with pytest.raises(InputError, match="same value labels for `x3`, but on different codes"):
        world.outcome(method="explorer")
    label(world, "s1", "female", "male")
    assert world.outcome(method="explorer", name="again").warnings == []
    world.add_site("late", cohort(100, 1))
    label(world, "late", "male", "female")
    world.run()
    assert any("on different codes" in each for each in world.result("again").warnings)
