"""Patients whose treatment depends on their age and frailty, as their outcomes do."""

import numpy as np
from scipy.special import expit


def confounded(n=600, seed=1, sites=3):
    random = np.random.default_rng(seed)
    age, frail = random.normal(size=n), 1.0 * (random.random(n) < 0.4)
    site = np.arange(n) % sites
    arm = 1.0 * (random.random(n) < expit(0.7 * age + 0.6 * frail + 0.3 * site - 0.7))
    eta = 0.5 * age + 0.5 * frail + arm * (0.3 * age - 0.5) + 0.2 * site
    times = random.exponential(300 * np.exp(-eta)), random.uniform(100, 900, n)
    return {
        "age": age, "frail": frail, "arm": arm, "centre": site,
        "ward": site * 100.0 + random.integers(0, 15, n),
        "gaussian": 20 + 5 * (eta + random.normal(size=n)),
        "binomial": 1.0 * (random.random(n) < expit(eta)),
        "poisson": 1.0 * random.poisson(np.exp(eta)),
        "days": np.ceil(np.minimum(*times)), "died": 1.0 * (times[0] < times[1]),
    }  # fmt: skip


def by_site(columns, key="centre"):
    return [
        {name: values[columns[key] == site] for name, values in columns.items()}
        for site in np.unique(columns[key])
    ]
