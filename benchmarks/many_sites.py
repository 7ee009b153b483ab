"""100,000 rows by 20 predictors on 100 sites over RabbitMQ, beside the release.

All sites share this machine, as real ones do not, so the coordinator's time is given apart.
"""

import statistics

from support.broker import Node

from beside import Version, same_fit
from rig import Figures

ROWS, PREDICTORS, SITES = 100_000, 20, 100
RUNS = 3


def measure() -> Figures:
    with Node() as node, Version(release=False) as ours, Version(release=True) as release:
        url, runs = node.start().url, {ours: [], release: []}
        for version in runs:
            version("timed_fit", url, 1000, PREDICTORS, 2)  # to load the libraries
        for _ in range(RUNS):
            for version, done in runs.items():
                done.append(version("timed_fit", url, ROWS, PREDICTORS, SITES))
    now, then = (
        {key: statistics.median(run[key] for run in done) for key in ("wall", "cpu", "coordinator")}
        for done in runs.values()
    )
    return {
        "seconds": now["wall"],
        "seconds, the release": then["wall"],
        "over the release (target: at most 0.5)": now["wall"] / then["wall"],
        "CPU seconds, without the broker": now["cpu"],
        "CPU seconds, without the broker, the release": then["cpu"],
        "the coordinator's CPU seconds": now["coordinator"],
        "the coordinator's CPU seconds, the release": then["coordinator"],
        "the coordinator's share of the CPU time": now["coordinator"] / now["cpu"],
        "the coordinator's share of the CPU time, the release": then["coordinator"] / then["cpu"],
        "SEs from the release": same_fit(runs[ours][-1], runs[release][-1]),
    }
