"""What differential privacy costs in accuracy, and whether the intervals still cover."""

import numpy as np

import fedlogit
from support.data import shared
from support.private import GUSTO, TRUTH, accuracy, by_region, seeded_noise, simulated

from rig import Figures

RUNS, SITES = 200, 4


def _gusto() -> Figures:
    """With the real sampler, at each of the 16 regions."""
    regions, figures = by_region(shared("gusto")), {}
    for epsilon in 1, 3:
        found = accuracy(GUSTO, lambda: regions, epsilon, RUNS)
        name = f"GUSTO, epsilon {epsilon}"
        figures[f"{name}: whole error, median"] = np.median(found.whole_error)
        figures[f"{name}: whole error, largest"] = found.whole_error.max()
        figures[f"{name}: stopped or warned"] = found.refused
    return figures


def _simulated(rows: int, epsilon: float) -> Figures:
    random, name = np.random.default_rng(rows), f"{rows:,} rows, epsilon {epsilon}"
    with seeded_noise(rows):
        found = accuracy(GUSTO, lambda: simulated(rows, SITES, random), epsilon, RUNS, TRUTH)
    plan = fedlogit.plan(rows=rows, event_rate=0.07, coefficients=8, sites=SITES, epsilon=epsilon)
    return {
        f"{name}: whole error, median": np.median(found.whole_error),
        f"{name}: planned": plan.inflation or np.nan,
        f"{name}: coverage": found.coverage,
        f"{name}: stopped or warned": found.refused,
    }


def measure() -> Figures:
    figures = _gusto()
    for rows in 3000, 10_000, 30_000, 100_000:
        for epsilon in 0.5, 1, 3:
            figures |= _simulated(rows, epsilon)
    return figures
