"""Simulated times to an event, with heavy ties, times of zero and late entry."""

import numpy as np
import pandas as pd


def cohort(n=600, seed=1):
    """Site `c` has no events."""
    draw = np.random.default_rng(seed)
    x, arm, grade = draw.normal(size=n), draw.integers(2, size=n), draw.integers(3, size=n)
    site = draw.choice(["a", "b", "c"], n, p=[0.5, 0.4, 0.1])
    failing = draw.exponential(20 * np.exp(-0.5 * x + 0.4 * arm - 0.3 * grade))
    censored = draw.uniform(0, 50, n)
    time = np.floor(np.minimum(failing, censored))
    return pd.DataFrame({
        "site": site, "x": x, "arm": arm, "grade": np.array(["I", "II", "III"])[grade],
        "time": time, "status": 1 * ((failing < censored) & (site != "c")),
        "start": np.floor(time * draw.uniform(0, 0.9, n)), "stop": time + 1,
        "w": draw.integers(1, 4, n), "known": draw.normal(0, 0.3, n), "pair": np.arange(n) // 6,
    })  # fmt: skip
