"""The million rows on 4 sites with NVIDIA FLARE, which sends each site's sums unmasked.

Both run as whole processes, from files. FLARE is installed in an environment of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from support.broker import Node
from support.cohorts import dealt, pooled
from support.data import FEDLOGIT, ROOT

from rig import Figures, agree, cohort, formula, race

#: FLARE has no stopping rule. Plain Newton from zero needs this many steps on these data.
ROUNDS = 6


def _python() -> Path:
    environment = ROOT / ".venv-peer"
    if not (environment / "bin" / "nvflare").exists():
        subprocess.check_call([sys.executable, "-m", "venv", environment])
        subprocess.check_call([environment / "bin" / "pip", "install", "--quiet", "nvflare==2.9.0"])
    return environment / "bin" / "python"


def measure() -> Figures:
    frame, model = cohort(1_000_000, 50), formula(50)
    job = [_python(), Path(__file__).with_name("nvflare_job") / "job.py"]
    with tempfile.TemporaryDirectory() as folder, Node() as node:
        for number, rows in enumerate(dealt(frame, 4).values(), 1):
            rows.write_parquet(Path(folder, f"site-{number}.parquet"))
            np.save(Path(folder, f"site-{number}.npy"), rows.to_numpy(order="c"))
        command = [*FEDLOGIT, "fit", *Path(folder).glob("*.parquet"), "--formula", model]
        command += ["--json", "--no-evaluate", "--broker", node.start().url]

        def ours() -> list[float]:
            printed = json.loads(subprocess.check_output(command))
            return [row["estimate"] for row in printed["coefficients"]]

        def flare() -> list[float]:
            threads = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            arguments = folder, "4", "50", str(ROUNDS)
            subprocess.run(
                [*job, *arguments], cwd=folder, env=threads, capture_output=True, check=True
            )
            return list(np.load(next(Path(folder, "work").rglob("weights.npy")))[:, 0])

        seconds, answers = race({"fedlogit": ours, "NVIDIA FLARE": flare}, runs=3)
    reference, figures = pooled(model, frame), {}
    for name, beta in answers.items():
        gap = np.abs((beta - reference.params) / reference.bse).max()
        figures[f"seconds, {name}"] = seconds[name]
        figures[f"SEs from the pooled fit, {name}"] = agree(name, gap, 0.01)
    return figures
