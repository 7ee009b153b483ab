"""Simulated visits of patients at three sites, each of which numbers its own patients from 0."""

import numpy as np
import polars as pl
from scipy.special import expit


def visits(patients=150, sd=1.0, most=7, seed=0):
    """`y` is binary, `z` normal and `k` a count over the time `t`. `b` describes the patient."""
    # This generator's stream is frozen, and values from R depend on it.
    random = np.random.RandomState(seed)
    who = random.permutation(np.repeat(np.arange(patients), random.randint(1, most + 1, patients)))
    n, site = len(who), who % 3
    x = random.normal(size=n) + random.normal(size=patients)[who]
    b, t = (random.rand(patients) < 0.4)[who] * 1, random.uniform(0.5, 4, n)
    eta = sd * random.normal(size=patients)[who] + 0.5 * x - 0.6 * b - 0.6 + 0.3 * sd * site
    return pl.DataFrame(
        {
            "site": site, "patient": who // 3, "x": 50 + 10 * x, "b": b, "t": t,
            "y": (random.rand(n) < expit(eta)) * 1,
            "z": 10 + 3 * eta + 2 * random.normal(size=n),
            "k": random.poisson(t * np.exp(eta)),
            "w": random.randint(1, 4, n),
        }
    )  # fmt: skip
