"""How many days each method takes when every site connects once a night, and misses some.

The real coordinator and workers run on a simulated clock, under the default policy. A study is
submitted at noon, and has taken one day if it is done by the next noon. A plan runs under
policy format 3, and its days are counted from the noon at which every site has approved it.
"""

import random
import tomllib
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import pytest

from fedlogit.common.transport.base import Parcel
from fedlogit.federation.service.units import STAY_SECONDS
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import by, dealt
from support.data import shared, shared_file
from support.plans import decide_plan, outcome_of, submit_plan
from support.simulation import World

from rig import Figures, cohort, formula

RUNS, ROWS, PREDICTORS = 20, 2000, 5
#: When each of the sites connects, in hours after noon.
HOURS = (10, 12, 14, 16)
MISSED = 0.1
PLAN_RUNS = 5
_MOST_DAYS = 200

_PUBLISHED = {
    "formula": formula(3),
    "coefficients": [
        {"term": term, "estimate": estimate}
        for term, estimate in (("Intercept", -1.6), ("x0", 0.8), ("x1", -1.0), ("x2", 0.4))
    ],
}
METHODS: dict[str, dict[str, Any]] = {
    "GLORE": {},
    "describe": {"describe": True},
    "select": {"select": {}},
    "extend": {"extend": {"external": _PUBLISHED}},
    "validate": {"formula": _PUBLISHED["formula"], "validation": _PUBLISHED},
    "impute": {"impute": 10},
    "EXPLORER": {"method": "explorer"},
}


def _world(seed: int, *, gaps: bool) -> World:
    frame = cohort(ROWS, PREDICTORS, seed)
    if gaps:
        frame = frame.with_columns(pl.when(pl.int_range(ROWS) % 5 > 0).then("x2").alias("x2"))
    return World(dealt(frame, len(HOURS)), policy=Policy(format=2), seed=seed)


def _night(world: World, chance: random.Random) -> None:
    noon = world.now
    for site, hour in zip(world.data, HOURS, strict=True):
        if chance.random() >= MISSED:
            world.now = noon + 3600 * hour
            world.visit(site)
            world.quiesce()  # the coordinator stays up, and its waits run out
    world.now = noon + 24 * 3600


def _study(seed: int, fields: dict[str, Any]) -> dict[str, int]:
    world, chance = _world(seed, gaps="impute" in fields), random.Random(seed)
    world.submit(**{"formula": formula(PREDICTORS), **fields})
    found: dict[str, int] = {}
    for day in range(1, _MOST_DAYS):
        _night(world, chance)
        record = world.record()
        if record.error:
            raise record.as_error()
        if record.study.is_online and world.result():
            found.setdefault("days to a first model", day)
        if record.state == "finished":
            return {"days": day, "exchanges": world.result().exchanges}
        if record.state == "settled":
            return found | {"days": day}
    raise AssertionError(f"the study is still at {record.stage}")


def figures(method: str) -> Figures:
    runs, found = [_study(seed, METHODS[method]) for seed in range(RUNS)], {}
    for what in runs[0]:
        values = [run[what] for run in runs]
        found[f"{method}: {what}, median"] = float(np.median(values))
        found[f"{method}: {what}, 90th percentile"] = float(
            np.quantile(values, 0.9, method="higher")
        )
    return found


class _Metered(World):
    """Counts the bytes of envelopes, without signs of life or the framing of AMQP and TLS."""

    in_pieces = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.bytes_from: Counter[str] = Counter()
        self.bytes_to: Counter[str] = Counter()

    def post(self, sender: str, parcel: Parcel) -> None:
        super().post(sender, parcel)
        self.bytes_from[sender] += len(parcel.body)
        self.bytes_to[parcel.recipient] += len(parcel.body)


def _shared_window(world: World, _: random.Random) -> None:
    """The sites come ten minutes apart, and stay as `worker --once --stay` does."""
    noon = world.now
    world.now = opens = noon + 3600 * HOURS[0]
    for site in world.data:
        world.away.discard(site)
        world.run()
        world.now += 600
    assert world.now < opens + STAY_SECONDS
    for site in world.data:
        world.leave(site)
    world.now = noon + 24 * 3600


def _plan(seed: int, night: Callable[[World, random.Random], None]) -> Figures:
    plan = tomllib.loads((shared_file("opt").parents[1] / "opt-plan.toml").read_text())
    world = _Metered(by(shared("opt"), "clinic"), policy=Policy(format=3), seed=seed)
    submit_plan(world, **plan)
    for site in [*world.data] * 2:  # each says what it can do, and then gets the plan
        world.visit(site)
    decide_plan(world)
    chance = random.Random(seed)
    for day in range(1, _MOST_DAYS):
        night(world, chance)
        if (outcome := outcome_of(world, plan["name"])).state == "finished":
            assert all(each.result for each in outcome.analyses.values())
            return {
                "days": day,
                "exchanges": outcome.exchanges,
                "MB that a site sends": max(world.bytes_from[site] for site in world.data) / 1e6,
                "MB that a site receives": max(world.bytes_to[site] for site in world.data) / 1e6,
            }
    raise AssertionError("the plan is still running")


def plan_figures() -> Figures:
    apart = [_plan(seed, _night) for seed in range(PLAN_RUNS)]
    days, together = [run["days"] for run in apart], _plan(0, _shared_window)
    assert together["days"] == 1, together
    return {
        "OPT plan, sites that never meet: days, median": float(np.median(days)),
        "OPT plan, sites that never meet: days, most": max(days),
    } | {f"OPT plan, a shared window: {what}": value for what, value in together.items()}


def measure() -> Figures:
    found = {key: value for method in METHODS for key, value in figures(method).items()}
    try:
        return found | plan_figures()
    except pytest.skip.Exception as reason:
        print(f"  the plan is left out: {reason}")
        return found
