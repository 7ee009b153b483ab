"""A plan of ten logistic models on a million rows by 50, against glum on the pooled rows.

`PLAN_ROWS=100000 python benchmarks/run.py plan` is a short run. Linux only.
"""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from glum import GeneralizedLinearRegressor

import fedlogit
from fedlogit.common.base.schema import Floats
from support.broker import Node
from support.cohorts import dealt, errors, estimates
from support.enrolment import run
from support.processes import Parties

from rig import Figures, agree, cohort, race

ROWS, PREDICTORS, SITES, RUNS = int(os.environ.get("PLAN_ROWS", 1_000_000)), 50, 4, 3
#: The whole model, and nine that each leave out another predictor. No two have the same sums.
MODELS = {f"m{k}": [f"x{j}" for j in range(PREDICTORS) if j != k - 1] for k in range(10)}


def _plan(models: dict[str, list[str]]) -> dict[str, Any]:
    analyses = {name: {"formula": f"y ~ {' + '.join(terms)}"} for name, terms in models.items()}
    heading = {"name": "ten", "purpose": "A benchmark", "defaults": {"evaluate": False}}
    return heading | {"analyses": analyses}


def _glum(x: Floats, y: Floats) -> Floats:
    model = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(x, y)
    return np.r_[model.intercept_, model.coef_]


def _speed(url: str, frame: pl.DataFrame) -> Figures:
    sites, y = dealt(frame, SITES), frame["y"].to_numpy().astype(float)
    # glum is not charged for making its arrays.
    arrays = [frame.select(terms).to_numpy(order="c") for terms in MODELS.values()]
    rivals = {
        "the plan": lambda: fedlogit.run(_plan(MODELS), sites, broker=url),
        "glum": lambda: [_glum(x, y) for x in arrays],
    }
    seconds, answers = race(rivals, RUNS)
    paper = answers["the plan"]
    gap = max(
        np.abs((beta - estimates(paper[name])) / errors(paper[name])).max()
        for name, beta in zip(MODELS, answers["glum"], strict=True)
    )
    return {f"seconds, {name}": taken for name, taken in seconds.items()} | {
        "the plan over glum (target: at most 0.33)": seconds["the plan"] / seconds["glum"],
        "exchanges": paper.exchanges,
        "SEs from glum": agree("glum", gap, 0.1),
    }


def _peak_megabytes(url: str, data: Path, models: dict[str, list[str]]) -> float:
    """Of a worker process that holds all of `data`."""
    frames = {"large": cohort(100, PREDICTORS), "small": cohort(1000, PREDICTORS, seed=1)}
    with tempfile.TemporaryDirectory() as folder:
        run("init", folder, "--sites", ",".join(frames), "--broker", url, "--policy-format", 1)
        with Parties(Path(folder), frames) as parties:
            parties.data["large"] = data
            parties.start()
            paper = fedlogit.connect(parties.hub).run(_plan(models))
            assert all(paper[name].n > 1000 for name in models)
            status = Path(f"/proc/{parties.running['large'].pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


def _memory(url: str, frame: pl.DataFrame) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        frame.write_parquet(data := Path(folder, "rows.parquet"))
        one, ten = (_peak_megabytes(url, data, own) for own in ({"m0": MODELS["m0"]}, MODELS))
    copy = frame.height * frame.width * 8 / 1e6
    return {
        "MB, one copy of the rows": copy,
        "a worker's peak MB, a plan of one model": one,
        "a worker's peak MB, the plan of ten": ten,
        "copies that nine more models add (target: none)": (ten - one) / copy,
    }


def measure() -> Figures:
    frame = cohort(ROWS, PREDICTORS)
    with Node() as node:
        url = node.start().url
        return _speed(url, frame) | _memory(url, frame)
