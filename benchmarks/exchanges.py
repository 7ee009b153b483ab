"""How many exchanges a study takes, how long a small one lasts, and how soon the command starts."""

import statistics
import subprocess
import tempfile
import time
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pytest

import fedlogit
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Keyring
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.federation.home import Home
from support.broker import Node
from support.cohorts import by, dealt
from support.data import FEDLOGIT, shared
from support.processes import Parties

from rig import Figures, cohort, formula, race

GUSTO = "day30 ~ age*sex + Killip + sysbp + pulse + miloc + pmi + height + weight + smk + tx"


def coordinator_here(path: Path) -> Party:
    """The home's real coordinator, with its store on disk, for a caller who takes its steps."""
    home = Home.open(path)
    keys = Keyring(home.identity, home.roster())
    party = Party(keys, Store(home.state_path), home.transport(), CoordinatorLogic(keys))
    party.connect()
    return party


def _round_seconds() -> list[float]:
    """From one Newton task to the next, with four worker processes, quorum queues and stores."""
    rounds = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Node() as node,
        Parties(Path(folder), dealt(cohort(2000, 9), 4), node.start().url) as parties,
        closing(coordinator_here(parties.hub)) as hub,
    ):
        parties.start(*parties.sites)
        parties.await_connected()
        for name in map(str, range(21)):
            parties.submit(name, formula=formula(9), more="start = 'zero'\nevaluate = false")
            begun: dict[str, float] = {}
            while "finished" not in begun:
                hub.step(0.05)
                begun.setdefault(hub.store.get(f"study/{name}")["stage"], time.perf_counter())
            times = list(begun.values())
            rounds += [end - start for start, end in pairwise(times[1:])]
    return rounds[len(rounds) // 21 :]


def measure() -> Figures:
    rounds = _round_seconds()
    start, _ = race({"help": lambda: subprocess.check_output([*FEDLOGIT, "--help"])}, runs=11)
    figures = {
        "milliseconds for a round, median": 1000 * statistics.median(rounds),
        "milliseconds for a round, 90th percentile": 1000 * statistics.quantiles(rounds, n=10)[-1],
        "seconds for --help": start["help"],
    }
    try:
        result = fedlogit.fit(GUSTO, by(shared("gusto"), "regl"))
    except pytest.skip.Exception as reason:
        print(f"  GUSTO is left out: {reason}")
        return figures
    return figures | {"GUSTO rounds": result.rounds, "GUSTO exchanges in all": result.exchanges}
