"""`extend` against R's mice with glm: n = 400, S = 8, M = 50, scenario 3 of Gu et al. (2019).

The two take turns, with their data loaded and after one untimed run. Ours is the whole of
`fedlogit.extend` on two sites, masked and encrypted, with the direct fit and the calibration check.
mice makes one pass (maxit = 1), which is all that one marker needs. Ours on one site, ours with
the evaluation, and mice with its default of 5 passes are timed as well.
"""

import statistics
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fedlogit
from fedlogit.common.base.schema import Floats
from support.cohorts import errors, estimates
from support.scenarios import SCENARIOS, X, design, halves

from r_rival import r_rival

RUNS = 9
MICE = r"""
suppressMessages(library(mice))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
passes <- as.integer(arguments[2])
real <- data[names(data) != "risk"]; real$b <- factor(real$b)
run <- function() {
  copies <- real[rep(seq_len(nrow(real)), 8), ]
  copies$y <- rbinom(nrow(copies), 1, rep(data$risk, 8)); copies$b[] <- NA
  imputed <- mice(rbind(real, copies), m = 50, maxit = passes, method = "logreg", printFlag = FALSE)
  fits <- with(imputed, glm(y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + b, binomial))
  pooled <- summary(pool(fits))
  c(pooled$estimate, pooled$std.error)
}
"""


def _ours(sites: list[pl.DataFrame], seed: int, **options: Any) -> Floats:
    """Wall and CPU seconds, estimates and standard errors."""
    model, wall, cpu = f"y ~ {' + '.join(X)} + b", time.perf_counter(), time.process_time()
    fit = fedlogit.extend(model, sites, seed=seed, replicates=8, imputations=50, **options)
    taken = time.perf_counter() - wall, time.process_time() - cpu
    return np.array([*taken, *estimates(fit), *errors(fit)])


def _runs(columns: dict[str, Floats], external: dict[str, Any]) -> dict[str, Floats]:
    """For each rival, a row for each run."""
    eta = [row["estimate"] for row in external["coefficients"]] @ design(columns, X)
    one, two = [pl.DataFrame(columns)], [pl.DataFrame(half) for half in halves(columns)]
    with ExitStack() as stack:
        data = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data.csv")
        pl.DataFrame(columns | {"risk": 1 / (1 + np.exp(-eta))}).write_csv(data)
        rivals = {
            "fedlogit": partial(_ours, two, external=external, evaluate=False),
            "mice": stack.enter_context(r_rival(MICE, data, 1)),
            "fedlogit_with_evaluation": partial(_ours, two, external=external, evaluate=True),
            "fedlogit_one_site": partial(_ours, one, external=external, evaluate=False),
        }
        turns = np.array([[run(seed) for run in rivals.values()] for seed in range(RUNS + 1)])
        default = stack.enter_context(r_rival(MICE, data, 5))
        slow = np.array([default(seed) for seed in range(4)])
    return dict(zip(rivals, turns[1:].swapaxes(0, 1), strict=True)) | {"mice_default": slow[1:]}


def measure() -> dict[str, float]:
    """Median seconds, and how far apart the two are when averaged over their runs."""
    random, scenario = np.random.default_rng(3), SCENARIOS[3]
    runs = _runs(scenario.sample(random, 400), scenario.external(random, 10_000))
    beta, se = np.split(runs["fedlogit"][:, 2:].mean(axis=0), 2)
    mice_beta, mice_se = np.split(runs["mice"][:, 2:].mean(axis=0), 2)
    figures = {f"{name}_seconds": statistics.median(own[:, 0]) for name, own in runs.items()}
    figures |= {
        "largest_difference_in_standard_errors": np.abs((beta - mice_beta) / mice_se).max(),
        "largest_relative_difference_of_standard_errors": np.abs(se / mice_se - 1).max(),
    }
    figures["speed_up"] = figures["mice_seconds"] / figures["fedlogit_seconds"]
    cpu = {name: statistics.median(own[:, 1]) for name, own in runs.items()}
    figures["speed_up_in_cpu_time"] = cpu["mice"] / cpu["fedlogit"]
    # Each run draws its own outcomes, which moves an X term by up to one standard error.
    if figures["largest_difference_in_standard_errors"] > 3.5 * (2 / RUNS) ** 0.5:
        raise AssertionError(f"the estimates disagree with mice: {figures}")
    if figures["largest_relative_difference_of_standard_errors"] > 0.15:
        raise AssertionError(f"the standard errors disagree with mice: {figures}")
    return {name: float(value) for name, value in figures.items()}
