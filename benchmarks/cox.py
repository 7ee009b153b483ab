"""Cox models beside R's `coxph`: the speed of a stratified fit, and the accuracy of one baseline.

`COX_ROWS=50000 python benchmarks/run.py cox` is a short run.
"""

import os
import statistics
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl

import fedlogit
from fedlogit.common.models.base import Sample, get_family
from support.broker import Node
from support.cohorts import errors, estimates

from r_rival import r_rival
from rig import Figures, agree, cohort

ROWS, TERMS, SITES, RUNS = int(os.environ.get("COX_ROWS", 1_000_000)), 20, 4, 3
FORMULA = f"Surv(time, status) ~ {' + '.join(f'x{j}' for j in range(TERMS))} + strata(site)"

_COXPH = """
library(survival)
given <- commandArgs(TRUE)
columns <- strsplit(given[2], ",")[[1]]
values <- readBin(given[1], "double", file.size(given[1]) / 8)
rows <- setNames(as.data.frame(matrix(values, ncol = length(columns), byrow = TRUE)), columns)
run <- function() format(coef(coxph(as.formula(given[3]), rows)), digits = 15)
"""
_REFERENCE = """
library(survival)
given <- commandArgs(TRUE)
rows <- eval(parse(text = given[1]))
write.csv(rows, given[3], row.names = FALSE)
fit <- coxph(as.formula(given[2]), rows)
cat(coef(fit), sqrt(diag(vcov(fit))))
"""
#: Data sets of the survival package, each as an expression in R and with a model.
REAL = {
    "veteran": ("veteran", "Surv(time, status) ~ trt + karno + age + prior"),
    "pbc": ("pbc", "Surv(time, status == 2) ~ age + log(bili) + albumin + edema"),
    "lung": ("lung", "Surv(time, status) ~ age + sex + ph.ecog"),
    "gbsg": ("gbsg", "Surv(rfstime, status) ~ age + log1p(nodes) + log1p(pgr) + hormon"),
    "colon": ("subset(colon, etype == 2)", "Surv(time, status) ~ age + sex + node4 + obstruct"),
    "nwtco": ("nwtco", "Surv(edrel, rel) ~ histol + stage + age"),
    "mgus2": ("mgus2", "Surv(futime, death) ~ age + sex + hgb + creat"),
    "rotterdam": ("rotterdam", "Surv(dtime, death) ~ age + log1p(nodes) + grade + hormon"),
    "flchain": ("flchain", "Surv(futime, death) ~ age + sex + kappa + lambda"),
}


def _timed(rows: int) -> pl.DataFrame:
    """Times are whole days, so that many are tied. About half of the patients have the event."""
    frame, random = cohort(rows, TERMS).drop("y"), np.random.default_rng(1)
    eta = frame.to_numpy() @ np.resize([0.2, -0.2, 0.1, -0.1, 0.0], TERMS)
    failing, censored = random.exponential(2000 * np.exp(-eta)), random.uniform(0, 3650, rows)
    return frame.with_columns(
        time=np.ceil(np.minimum(failing, censored)),
        status=1.0 * (failing < censored),
        site=1.0 * (np.arange(rows) % SITES),
    )


def _speed(url: str, folder: Path) -> Figures:
    frame, ours, theirs = _timed(ROWS), [], []
    sites = {f"s{i}": frame.filter(site=i).drop("site") for i in range(SITES)}
    frame.to_numpy(order="c").tofile(folder / "rows")
    with r_rival(_COXPH, folder / "rows", ",".join(frame.columns), FORMULA) as coxph:
        for run in range(RUNS):
            seconds, _, *reference = coxph(run)
            start = time.perf_counter()
            fit = fedlogit.fit(FORMULA, sites, broker=url)
            ours.append(time.perf_counter() - start)
            theirs.append(seconds)
    agree("the stratified fit", np.abs((estimates(fit) - reference) / errors(fit)).max(), 1e-4)
    return {
        f"seconds, fedlogit with its tests, {ROWS:,} rows": statistics.median(ours),
        "seconds, coxph without cox.zph": statistics.median(theirs),
        "fedlogit over coxph (target: at most 0.5)": statistics.median(ours)
        / statistics.median(theirs),
        "exchanges": fit.exchanges,
    }


def _bytes_for_each_row(rows: int) -> float:
    """The most that a site's heaviest sums allocate, where no two times are tied."""
    random, ones = np.random.default_rng(0), np.ones(rows)
    z, times = random.normal(size=(TERMS + 1, rows)), np.array([-ones, random.random(rows)])
    tracemalloc.start()
    get_family("cox").closing_sums(Sample(z, ones, ones, 0 * ones, times), np.full(TERMS, 0.1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / rows


def accuracy(folder: Path) -> Figures:
    """The furthest coefficient from that of `coxph`, in standard errors, over three sites."""
    figures, path = {}, folder / "real.csv"
    for name, (data, formula) in REAL.items():
        said = subprocess.check_output(["Rscript", "-e", _REFERENCE, data, formula, path])
        beta, se = np.array(said.split(), float).reshape(2, -1)
        frame = pl.read_csv(path, null_values="NA", infer_schema_length=None)
        sites = [frame.gather_every(3, offset) for offset in range(3)]
        for label, policy in ("no policy", None), ("min_cell 3", {"format": 3}):
            fit = fedlogit.fit(formula, sites, policy=policy)
            key = f"one baseline, {name} ({fit.events:,} events), {label}"
            figures[key] = np.abs((estimates(fit) - beta) / se).max()
    return figures


def measure() -> Figures:
    sizes = ROWS // 16, ROWS // 4
    memory = {f"bytes for each of {rows:,} rows": _bytes_for_each_row(rows) for rows in sizes}
    with tempfile.TemporaryDirectory() as folder, Node() as node:
        return _speed(node.start().url, Path(folder)) | memory | accuracy(Path(folder))
