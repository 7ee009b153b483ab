"""A million rows by 50 predictors on 4 sites, against fits to the pooled rows."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import fedlogit
from fedlogit.common.base.schema import Floats
from support.broker import Node
from support.cohorts import dealt, errors, estimates
from support.data import FEDLOGIT

from beside import RELEASE, Version
from rig import Figures, agree, cohort, formula, race

RELEASED = f"GLORE {RELEASE}"
SCRIPT = """
import json, sys
import polars as pl
from sklearn.linear_model import LogisticRegression
rows = pl.read_parquet(sys.argv[1:])
model = LogisticRegression(C=float("inf"), solver="newton-cholesky")
model.fit(rows.drop("y").to_numpy(), rows["y"].to_numpy())
print(json.dumps([*model.intercept_, *model.coef_[0]]))
"""


def bare_newton(x: Floats, y: Floats) -> Floats:
    """From zero, in blocks of 2,048 rows, on two threads."""
    beta = np.zeros(x.shape[1])

    def sums(starts: range) -> Floats:
        total = np.zeros((len(beta) + 1, len(beta)))
        for start in starts:
            block = x[start : start + 2048]
            mu = expit(block @ beta)
            total[0] += (y[start : start + 2048] - mu) @ block
            scaled = block * np.sqrt(mu * (1 - mu))[:, None]
            total[1:] += scaled.T @ scaled
        return total

    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        while True:
            total = sum(pool.map(sums, [range(at, len(y), 4096) for at in (0, 2048)]))
            step = np.linalg.solve(total[1:], total[0])
            beta += step
            if step @ total[0] < 1e-16:
                return beta


def _scikit(solver: str, x: Floats, y: Floats) -> Floats:
    model = LogisticRegression(C=np.inf, solver=solver).fit(x, y)
    return np.r_[model.intercept_, model.coef_[0]]


def _glum(x: Floats, y: Floats) -> Floats:
    model = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(x, y)
    return np.r_[model.intercept_, model.coef_]


def measure() -> Figures:
    frame, model = cohort(1_000_000, 50), formula(50)
    sites = dealt(frame, 4)
    x, y = frame.drop("y").to_numpy(order="c"), frame["y"].to_numpy().astype(float)
    design = np.column_stack([np.ones(len(y)), x])
    with Node() as node, Version(release=True) as release:
        release("deal", len(y), x.shape[1], len(sites))
        options = {"broker": node.start().url, "evaluate": False}
        rivals = {
            "GLORE": lambda: fedlogit.fit(model, sites, **options),
            RELEASED: lambda: release("estimates", model, options),
            "EXPLORER": lambda: fedlogit.fit(model, sites, method="explorer", **options),
            "statsmodels": lambda: sm.Logit(y, design, check_rank=False).fit(disp=False).params,
            "glum": lambda: _glum(x, y),
            "newton-cholesky": lambda: _scikit("newton-cholesky", x, y),
            "L-BFGS": lambda: _scikit("lbfgs", x, y),
            "bare NumPy": lambda: bare_newton(design, y),
        }
        seconds, answers = race(rivals, runs=5)
    ours = answers.pop("GLORE")
    answers["EXPLORER"] = estimates(answers["EXPLORER"])

    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{name}.parquet") for name in sites]
        for file, rows in zip(files, sites.values(), strict=True):
            rows.write_parquet(file)
        commands = {
            "fit process": [*FEDLOGIT, "fit", *files, "--formula", model, "--json"],
            "script process": [sys.executable, "-c", SCRIPT, *files],
        }
        runs = {
            name: lambda c=c: json.loads(subprocess.check_output(c)) for name, c in commands.items()
        }
        whole, printed = race(runs, runs=5)
    assert printed["fit process"]["auc"]
    answers["fit process"] = [row["estimate"] for row in printed["fit process"]["coefficients"]]
    answers["script process"] = printed["script process"]

    figures = {f"seconds, {name}": value for name, value in (seconds | whole).items()}
    for name, beta in answers.items():
        exact = name in (RELEASED, "statsmodels", "bare NumPy", "fit process")
        gap = np.abs((beta - estimates(ours)) / errors(ours)).max()
        figures[f"SEs from GLORE, {name}"] = agree(name, gap, 1e-8 if exact else 1)
    fastest = min(seconds[name] for name in ("statsmodels", "glum", "newton-cholesky"))
    peers = {"fastest Newton peer": fastest} | {n: seconds[n] for n in ("L-BFGS", "bare NumPy")}
    for peer, taken in peers.items():
        figures |= {f"{name} / {peer}": seconds[name] / taken for name in ("GLORE", RELEASED)}
    return figures | {
        f"GLORE / {RELEASED} (target: at most 1)": seconds["GLORE"] / seconds[RELEASED],
        "GLORE rounds": ours.rounds,
        "EXPLORER / GLORE": seconds["EXPLORER"] / seconds["GLORE"],
        "fit process / script process": whole["fit process"] / whole["script process"],
    }
