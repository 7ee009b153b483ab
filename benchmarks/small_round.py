"""How long a small model's round lasts, beside the release, and how soon the command starts.

Each federation has four worker processes, quorum queues and stores on disk. They take turns to
run a study, so that a busy host slows them alike. The release has only policy format 1.
"""

import statistics
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from support.broker import Node
from support.cohorts import dealt
from support.data import FEDLOGIT
from support.processes import Parties, eventually

from beside import Version
from rig import Figures, cohort, formula, race

STUDIES = 20


class _Federation(ExitStack):
    def __init__(self, folder: Path, url: str, version: Version, *, guarded: bool = False) -> None:
        super().__init__()
        frames = dealt(cohort(2000, 9), 4)
        version("command", "init", folder, "--sites", ",".join(frames), "--broker", url)
        for site in frames if guarded else ():
            version("command", "policy", "upgrade", folder / site)
        self._version, self._parties = version, self.enter_context(Parties(folder, frames))

    def start(self) -> None:
        version, parties = self._version, self._parties
        version("coordinate", parties.hub)
        command = [*version.python, "-m", "fedlogit"]
        parties.start(*parties.sites, command=command, env=version.environment)
        eventually(lambda: all("is connected" in parties.log(site) for site in parties.sites))
        version("settle", 1)

    def rounds(self, name: str) -> list[float]:
        path = self._parties.folder / f"{name}.toml"
        path.write_text(f"formula = '{formula(9)}'\nstart = 'zero'\nevaluate = false\n")
        self._version("command", "submit", self._parties.hub, path)
        return self._version("rounds", name)


def _round_seconds() -> dict[str, list[float]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = stack.enter_context(Node()).start().url
        federations = {}
        for name in "the release", "policy format 1", "policy format 2":
            version = stack.enter_context(Version(release=name == "the release"))
            federation = _Federation(folder / name, url, version, guarded=name.endswith("2"))
            federations[name] = stack.enter_context(federation)
        for federation in federations.values():
            federation.start()
            federation.rounds("warm-up")
        rounds: dict[str, list[float]] = {name: [] for name in federations}
        for number in range(STUDIES):
            for name, federation in federations.items():
                rounds[name] += federation.rounds(f"study-{number}")
        return rounds


def measure() -> Figures:
    rounds, figures = _round_seconds(), {}
    for name, seconds in rounds.items():
        figures[f"{name}: median milliseconds"] = 1000 * statistics.median(seconds)
        figures[f"{name}: 90th percentile"] = 1000 * statistics.quantiles(seconds, n=10)[-1]
        if name != "the release":
            ratio = statistics.median(seconds) / statistics.median(rounds["the release"])
            figures[f"{name}: over the release (target: at most 0.7)"] = ratio
    start, _ = race({"help": lambda: subprocess.check_output([*FEDLOGIT, "--help"])}, runs=11)
    return figures | {"seconds for --help": start["help"]}
