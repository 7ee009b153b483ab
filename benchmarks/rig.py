"""What the benchmarks share: data, a stopwatch, and the tests' private broker and processes."""

import statistics
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))

Figures = dict[str, float]


def cohort(rows: int, predictors: int, seed: int = 0) -> pl.DataFrame:
    """Normal predictors with correlation 0.3, a fifth of them cut to 0/1. About 20% are events."""
    random = np.random.default_rng(seed)
    common, eta, columns = random.normal(size=rows), np.full(rows, -1.6), {}
    for j, effect in enumerate(np.resize([1.0, -1.0, 0.5, -0.5, 0.0], predictors)):
        x = 0.3**0.5 * common + 0.7**0.5 * random.normal(size=rows)
        columns[f"x{j}"] = x = (x > 0.5).astype(float) if j % 5 == 1 else x
        eta += effect * x * (4 / predictors) ** 0.5
    return pl.DataFrame({"y": (random.random(rows) < expit(eta)).astype(np.int8), **columns})


def formula(predictors: int) -> str:
    return "y ~ " + " + ".join(f"x{j}" for j in range(predictors))


def race(rivals: Mapping[str, Callable[[], Any]], runs: int) -> tuple[Figures, dict[str, Any]]:
    """Median wall seconds and the last answer of each. They take turns, after one to warm up.

    The order is shuffled: on a virtual machine, memory that the previous rival has just freed
    comes much faster than new memory.
    """
    times: dict[str, list[float]] = {name: [] for name in rivals}
    answers, random = dict.fromkeys(rivals), np.random.default_rng(0)
    for _ in range(runs + 1):
        for name in random.permutation(list(rivals)).tolist():
            time.sleep(0.2)  # BLAS threads spin for a while after their last job
            start = time.perf_counter()
            answers[name] = rivals[name]()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}, answers


def agree(name: str, distance: float, tolerance: float) -> float:
    if not distance < tolerance:
        raise AssertionError(f"{name} is {distance:.1e} standard errors from the reference")
    return distance
