"""How many exchanges a whole study takes on each data set, beside the release.

Each has a policy of format 2, evaluates the model and checks the sites against each other.
"""

import tempfile
from pathlib import Path

from support.ordinary import DATA_SETS, EXCHANGE_TARGETS, target_model

from beside import Version, same_fit
from rig import Figures

# Each has another secret scale, on which the search for deciles may take longer.
RUNS = 10


def measure() -> Figures:
    figures = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        Version(release=False) as ours,
        Version(release=True) as release,
    ):
        for name, target in EXCHANGE_TARGETS.items():
            data, files = DATA_SETS[name], {}
            for site, frame in data.sites().items():
                files[site] = Path(folder, f"{name}-{site}.parquet")
                frame.write_parquet(files[site])
            model = target_model(name)
            runs = [ours("fit", model, files, {"policy": {"format": 2}}) for _ in range(RUNS)]
            counts, now = [run["exchanges"] for run in runs], runs[0]
            then = release("fit", model, files, {"policy": {"format": 2}})
            figures |= {
                f"{name}: exchanges, fewest": min(counts),
                f"{name}: exchanges, most (target: at most {target})": max(counts),
                f"{name}: of {RUNS} runs, those with the most": counts.count(max(counts)),
                f"{name}: exchanges, the release": then["exchanges"],
                f"{name}: rounds of the fit among them": now["rounds"],
                f"{name}: SEs from the release": same_fit(now, then),
            }
    return figures
