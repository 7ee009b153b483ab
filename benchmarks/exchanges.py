"""How many exchanges a whole study takes on each data set, beside the release.

Each version has the policy that it gives a new site, and evaluates the model. The checkout also
checks the sites against each other.
"""

import tempfile
from pathlib import Path

from support.ordinary import DATA_SETS

from beside import Version, same_fit
from rig import Figures

GUSTO = "day30 ~ age*sex + Killip + sysbp + pulse + miloc + pmi + height + weight + smk + tx"
TARGETS = {"gusto": 8, "uis": 8, "heart": 9, "edinburgh": 9, "pancreas": 12}


def measure() -> Figures:
    figures = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        Version(release=False) as ours,
        Version(release=True) as release,
    ):
        for name, target in TARGETS.items():
            data, files = DATA_SETS[name], {}
            for site, frame in data.sites().items():
                files[site] = Path(folder, f"{name}-{site}.parquet")
                frame.write_parquet(files[site])
            model = GUSTO if name == "gusto" else data.formulas[0]
            now = ours("fit", model, files, {"policy": {"format": 2}})
            then = release("fit", model, files, {"policy": {}})
            figures |= {
                f"{name}: exchanges (target: at most {target})": now["exchanges"],
                f"{name}: exchanges, the release": then["exchanges"],
                f"{name}: rounds of the fit among them": now["rounds"],
                f"{name}: SEs from the release": same_fit(now, then),
            }
    return figures
