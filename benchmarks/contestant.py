"""What the release and the checkout are each asked to do, in a process that `beside.py` starts.

Each line of stdin names a method of `Contestant`. This file must work under the release too.
"""

import json
import sys
import time
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path
from typing import Any

import polars as pl

import fedlogit
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Keyring
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.federation.home import Home
from fedlogit.federation.service.process import life_of

from rig import cohort, formula

_STUDY_SECONDS = 120


def coordinator_here(path: Path) -> Party:
    """The home's real coordinator, with its store on disk, for a caller who takes its steps."""
    home = Home.open(path)
    keys = Keyring(home.identity, home.roster())
    store = Store(home.state_path)
    life = life_of(home, keys, store)
    party = Party(keys, store, home.transport(), CoordinatorLogic(keys), life=life)
    party.connect()
    return party


def _table(result: fedlogit.Result) -> list[list[float]]:
    return [[row.estimate, row.std_error] for row in result.coefficients]


def _shares(rows: int, predictors: int, sites: int) -> dict[str, pl.DataFrame]:
    shares = cohort(rows, predictors).iter_slices(rows // sites)
    return {f"s{i}": frame for i, frame in enumerate(shares)}


class Contestant(ExitStack):
    def command(self, *arguments: str) -> None:
        import typer.testing

        from fedlogit.cli import build

        done = typer.testing.CliRunner().invoke(build(), arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output

    def fit(self, model: str, files: dict[str, str], options: dict[str, Any]) -> dict[str, Any]:
        frames = {site: pl.read_parquet(path) for site, path in files.items()}
        result = fedlogit.fit(model, frames, **options)
        assert result.auc is not None, result.warnings
        return {"exchanges": result.exchanges, "rounds": result.rounds, "table": _table(result)}

    def timed_fit(self, url: str, rows: int, predictors: int, sites: int) -> dict[str, Any]:
        """The coordinator works in the caller's thread, from the first stage that it reports."""
        frames = _shares(rows, predictors, sites)
        stages: list[float] = []
        wall, cpu = time.perf_counter(), time.process_time()
        result = fedlogit.fit(
            formula(predictors),
            frames,
            broker=url,
            evaluate=False,
            progress=lambda _: stages.append(time.thread_time()),
        )
        return {
            "wall": time.perf_counter() - wall,
            "cpu": time.process_time() - cpu,
            "coordinator": time.thread_time() - stages[0],
            "table": _table(result),
        }

    def deal(self, rows: int, predictors: int, sites: int) -> None:
        """Ahead of `estimates`, which the caller times."""
        self._frames = _shares(rows, predictors, sites)

    def estimates(self, model: str, options: dict[str, Any]) -> list[float]:
        return [row.estimate for row in fedlogit.fit(model, self._frames, **options).coefficients]

    def coordinate(self, home: str) -> None:
        self._hub = self.enter_context(closing(coordinator_here(Path(home))))

    def settle(self, seconds: float) -> None:
        """Answer the sites' greetings."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._hub.step(0.05)

    def rounds(self, name: str) -> list[float]:
        """Seconds from each task of a submitted study to the next, after the profile."""
        begun: dict[str, float] = {}
        deadline = time.monotonic() + _STUDY_SECONDS
        while "finished" not in begun:
            self._hub.step(0.05)
            record = self._hub.store.get(f"study/{name}")
            begun.setdefault(record["stage"], time.perf_counter())
            assert not record["error"] and time.monotonic() < deadline, record
        return [end - start for start, end in pairwise(list(begun.values())[1:])]


if __name__ == "__main__":
    with Contestant() as contestant:
        for method, arguments in map(json.loads, sys.stdin):
            print(json.dumps(getattr(contestant, method)(*arguments)), flush=True)
