"""Simulated patients at centres that differ, and statsmodels' fits to them."""

import numpy as np
import polars as pl
import statsmodels.api as sm
from scipy.special import expit

from fedlogit.common.studies.study import Study
from support.cohorts import matrices
from support.direct import run_directly

OUTCOMES = {"binomial": "y", "gaussian": "z", "poisson": "k"}


def centres(sizes, sd=0.7, seed=0):
    """`y` is binary, `z` normal and `k` a count over the time `t`. A site of 3 has no event."""
    # This generator's stream is frozen, and values from R depend on it.
    random = np.random.RandomState(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    n, eventful = len(site), np.array(sizes)[site] > 3
    x = random.normal(size=n) + random.normal(0, sd, len(sizes))[site]
    b, t = (random.rand(n) < 0.4) * 1, random.uniform(0.5, 4, n)
    eta = random.normal(0, sd, len(sizes))[site] + 0.5 * x - 0.6 * b - 0.4
    return pl.DataFrame(
        {
            "site": site, "x": x, "b": b, "t": t,
            "y": (random.rand(n) < expit(eta)) * eventful * 1,
            "z": 10 + 3 * eta + random.normal(size=n) * t,
            "k": random.poisson(t * np.exp(eta)) * eventful,
            "ward": random.randint(0, 12, n),
            "w": random.randint(1, 4, n),
        }
    )  # fmt: skip


def fit(formula, frame, **options):
    """By plain addition over the frame's sites."""
    parts = frame.partition_by("site", maintain_order=True)
    return run_directly(Study(formula=formula, **options), *(part.to_dict() for part in parts))


def glm(formula, frame, family="binomial", offset=None, **options):
    y, x, names = matrices(formula, frame)
    model = sm.GLM(y, x, getattr(sm.families, family.capitalize())(), offset=offset)
    # The covariance is that of the last step but one, so the fit is started again from its end.
    start = model.fit(tol=1e-13).params
    found = model.fit(start, tol=1e-13, **options)
    found.names = names
    return found


def gap(rows, reference, factor=1.0):
    """In standard errors, over these coefficients. `factor` is on the reference's variances."""
    at = [reference.names.index(row.term) for row in rows]
    beta, se = reference.params[at], reference.bse[at] * factor**0.5
    ours = np.array([(row.estimate, row.std_error) for row in rows]).T
    return np.abs([(ours[0] - beta) / se, ours[1] / se - 1]).max()
