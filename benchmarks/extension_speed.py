"""`extend` against R's mice with glm: n = 400, S = 8, M = 50, scenario 3 of Gu et al. (2019).

Both sides are timed with their data loaded and after one untimed run. Ours is the whole of
`fedlogit.extend` on two sites, masked and encrypted, with the direct fit and the calibration check.
mice makes one pass (maxit = 1), which is all that one marker needs. Ours on one site, ours with
the evaluation, and mice with its default of 5 passes are timed as well.
"""

import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fedlogit
from fedlogit.common.base.schema import Floats
from support.scenarios import SCENARIOS, X, design, halves

RUNS = 9
MICE = r"""
suppressMessages(library(mice))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
runs <- as.integer(arguments[2]); passes <- as.integer(arguments[3])
real <- data[names(data) != "risk"]; real$b <- factor(real$b)
extend <- function() {
  copies <- real[rep(seq_len(nrow(real)), 8), ]
  copies$y <- rbinom(nrow(copies), 1, rep(data$risk, 8)); copies$b[] <- NA
  imputed <- mice(rbind(real, copies), m = 50, maxit = passes, method = "logreg", printFlag = FALSE)
  fits <- with(imputed, glm(y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + b, binomial))
  summary(pool(fits))
}
set.seed(1); invisible(extend())
for (run in seq_len(runs)) {
  seconds <- system.time(pooled <- extend())[["elapsed"]]
  cat(seconds, pooled$estimate, pooled$std.error, "\n")
}
"""


def _mice(columns: dict[str, Floats], external: dict[str, Any], runs: int, passes: int) -> Floats:
    """A row for each run: its seconds, estimates and standard errors."""
    eta = [row["estimate"] for row in external["coefficients"]] @ design(columns, X)
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "mice.R")
        pl.DataFrame(columns | {"risk": 1 / (1 + np.exp(-eta))}).write_csv(data)
        script.write_text(MICE)
        command = ["Rscript", str(script), str(data), str(runs), str(passes)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(printed.splitlines())


def _ours(
    tables: list[dict[str, Floats]], external: dict[str, Any], evaluate: bool = False
) -> Floats:
    sites, runs = [pl.DataFrame(table) for table in tables], []
    options = {"external": external, "replicates": 8, "imputations": 50, "evaluate": evaluate}
    for seed in range(RUNS + 1):
        start = time.perf_counter()
        table = fedlogit.extend(
            f"y ~ {' + '.join(X)} + b", sites, seed=seed, **options
        ).coefficients
        seconds = time.perf_counter() - start
        runs.append([seconds, *(row.estimate for row in table), *(row.std_error for row in table)])
    return np.array(runs[1:])


def measure() -> dict[str, float]:
    """Median seconds, and how far apart the two are when averaged over their runs."""
    random, scenario = np.random.default_rng(3), SCENARIOS[3]
    columns, external = scenario.sample(random, 400), scenario.external(random, 10_000)
    ours, evaluated = (_ours(halves(columns), external, evaluate) for evaluate in (False, True))
    alone = _ours([columns], external)
    mice, default = _mice(columns, external, RUNS, 1), _mice(columns, external, 3, 5)
    (beta, se), (mice_beta, mice_se) = (np.split(r[:, 1:].mean(axis=0), 2) for r in (ours, mice))
    figures = {
        "fedlogit_seconds": statistics.median(ours[:, 0]),
        "fedlogit_with_evaluation_seconds": statistics.median(evaluated[:, 0]),
        "fedlogit_one_site_seconds": statistics.median(alone[:, 0]),
        "mice_seconds": statistics.median(mice[:, 0]),
        "mice_default_seconds": statistics.median(default[:, 0]),
        "largest_difference_in_standard_errors": np.abs((beta - mice_beta) / mice_se).max(),
        "largest_relative_difference_of_standard_errors": np.abs(se / mice_se - 1).max(),
    }
    figures["speed_up"] = figures["mice_seconds"] / figures["fedlogit_seconds"]
    # Each run draws its own outcomes, which moves an X term by up to one standard error.
    if figures["largest_difference_in_standard_errors"] > 3.5 * (2 / RUNS) ** 0.5:
        raise AssertionError(f"the estimates disagree with mice: {figures}")
    if figures["largest_relative_difference_of_standard_errors"] > 0.15:
        raise AssertionError(f"the standard errors disagree with mice: {figures}")
    return {name: float(value) for name, value in figures.items()}
