"""How many days each method takes when every site connects once a night, and misses some.

The real coordinator and workers run on a simulated clock, under the default policy. A study is
submitted at noon, and has taken one day if it is done by the next noon.
"""

import random
from typing import Any

import numpy as np
import polars as pl

from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import dealt
from support.simulation import World

from rig import Figures, cohort, formula

RUNS, ROWS, PREDICTORS = 20, 2000, 5
#: When each of the sites connects, in hours after noon.
HOURS = (10, 12, 14, 16)
MISSED = 0.1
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


def measure() -> Figures:
    return {key: value for method in METHODS for key, value in figures(method).items()}
