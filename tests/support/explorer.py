"""Live EXPLORER studies, and what their coordinator really opens."""

import numpy as np
import polars as pl

from fedlogit.common.wire.ring import WIDE
from fedlogit.coordinator.explorer.batches import Batches
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from fedlogit.worker.explorer.held import held_change
from support.cohorts import FORMULA, distance
from support.simulation import UnsealedWorld, World


def live(frames, formula=FORMULA, *, policy=None, **study):
    world = World(frames, policy=policy or Policy(format=2))
    world.outcome(formula, method="explorer", **study)
    return world


def record_batches(monkeypatch):
    """A list that fills with the profile in each batch that the coordinator opens."""
    seen, original = [], Batches.open

    def recording(self, turn, sizes):
        if opened := original(self, turn, sizes):
            seen.append(np.array([float(each) for each in WIDE.decode_exact(opened[0].profile)]))
        return opened

    monkeypatch.setattr(Batches, "open", recording)
    return seen


def column_sums(world, profile):
    """By each term's name, and `y` for the outcome. The intercept's is the number of rows."""
    names = [*(row.term for row in world.result().coefficients), "y"]
    return dict(zip(names, profile[3::4], strict=False))


def held(world, site, name="study"):
    return held_change(world.stores[site], world.record(name).run)


def assert_rows(world, *frames):
    """It has settled with these rows: by default, all that the sites have."""
    result, rows = world.result(), pl.concat(frames or [d.frame for d in world.data.values()])
    outcome = rows[result.formula.split()[0]]
    assert (result.converged, result.n, result.events) == (True, rows.height, outcome.sum())


def assert_fits(world, *frames):
    """It has settled on the model of these rows: by default, all that the sites have."""
    result, rows = world.result(), pl.concat(frames or [d.frame for d in world.data.values()])
    expected = World({"all": rows}, policy=UNRESTRICTED).outcome(result.formula, method="explorer")
    assert (result.converged, result.n) == (True, expected.n)
    assert distance(result, expected) < 1e-4


def today(world):
    return int(world.now // 86_400)


def dated(frame, last, span, seed=0):
    """With a column `seen` of dates in the `span` days up to the day numbered `last`."""
    days = last - np.random.default_rng(seed).integers(0, span, frame.height)
    return frame.with_columns(seen=pl.Series(days.astype(np.int32)).cast(pl.Date))


def fresh_fit(world, formula=FORMULA, frames=None, **study):
    """A study that begins today, on the rows that the sites have."""
    frames = frames or {site: data.frame for site, data in world.data.items()}
    fresh = UnsealedWorld(frames)
    fresh.now = world.now
    return fresh.outcome(formula, method="explorer", **study)
