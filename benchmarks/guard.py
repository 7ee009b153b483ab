"""What disclosure control costs on a million rows: time, and the size of a site's memory."""

import time

import numpy as np

import fedlogit
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.packing import pack
from fedlogit.worker.disclosure.counting import Counter
from fedlogit.worker.disclosure.format2.release_history import ReleaseHistory, number_rows
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import dealt
from support.simulation import World

from rig import Figures, cohort, formula, race

ROWS = 1_000_000


def _times() -> Figures:
    sites, model = dealt(cohort(ROWS, 50), 4), formula(50)

    def fit(policy_format: int) -> object:
        return fedlogit.fit(model, sites, policy={"format": policy_format}, evaluate=False)

    seconds, _ = race({"1": lambda: fit(1), "2": lambda: fit(2)}, runs=5)
    found = {"on one machine, format 2 over format 1": seconds["2"] / seconds["1"]}
    worlds = {number: World(sites, policy=Policy(format=number)) for number in (1, 2)}
    ratios = []
    for study in range(4):
        taken = {}
        for number, world in worlds.items():
            start = time.process_time()
            world.outcome(model, name=f"m{study}", evaluate=False)
            taken[number] = time.process_time() - start
        ratios.append(taken[2] / taken[1])
    found["with stores and memory, CPU time of the first study on new data"] = ratios[0]
    found["the same, of later studies"] = float(np.median(ratios[1:]))
    return found


def _memory() -> Figures:
    """Each study has a new cut-off, and so two new sets."""
    random, store, memory, found = np.random.default_rng(0), Store(), ReleaseHistory(), {}
    columns = {"y": 1.0 * (random.random(ROWS) < 0.2), "x": random.random(ROWS)}
    for number in range(1, 1001):
        turn, study = Turn(store, number), Study(formula=f"y ~ I(x > {number / 1001})")
        if number == 1:
            numbers = number_rows(turn, bytes(32), np.arange(ROWS, dtype=np.uint64))
        counter = Counter(turn, f"{number:032}", study, columns, numbers, memory)
        counter.remember(turn, counter.study_sets())
        store.commit(turn, {}, None)
        if number in (1, 600, 1000):
            size = sum(len(pack(store.get(key))) for key in store.keys("memory/"))
            found[f"memory after {number} studies, MB"] = size / 1e6
    return found


def measure() -> Figures:
    return _times() | _memory()
