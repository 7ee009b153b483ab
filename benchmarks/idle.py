"""The processor time of a federation with nothing to do. Linux only, as it reads /proc."""

import os
import tempfile
import time
from pathlib import Path

from support import processes
from support.broker import Node
from support.cohorts import cohort, dealt
from support.data import FRESH

from rig import Figures

SECONDS = 60


def _used(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _percentages(state: str, parties: processes.Parties) -> Figures:
    time.sleep(15)
    began, before = time.monotonic(), {n: _used(p.pid) for n, p in parties.running.items()}
    time.sleep(SECONDS)
    used = [_used(parties.running[name].pid) - start for name, start in before.items()]
    scale = 100 / (time.monotonic() - began)
    return {
        f"% of a core, {state}, all four parties": sum(used) * scale,
        f"% of a core, {state}, the busiest": max(used) * scale,
    }


def measure() -> Figures:
    processes.FEDLOGIT = FRESH  # the parties' own processes, and no stand-ins
    with (
        tempfile.TemporaryDirectory() as folder,
        Node() as node,
        processes.Parties(Path(folder), dealt(cohort(300), 3), node.start().url) as parties,
    ):
        parties.start()
        parties.await_connected()
        figures = _percentages("no study", parties)
        parties.submit("live", "explorer")
        parties.result("live")
        return figures | _percentages("a settled EXPLORER study", parties)
