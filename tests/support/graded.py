"""Patients with a graded outcome and a count, and the checks that every family must pass."""

import numpy as np
import polars as pl
import pytest

import fedlogit

LEVELS = ["none", "mild", "severe"]
GRADES = {"grade": {"levels": LEVELS}}


def patients(n=420, seed=3):
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, n))
    b, t = random.integers(2, size=n), random.uniform(0.5, 2, n)
    grade = np.digitize(0.9 * x + 0.6 * b + random.logistic(size=n), [-0.4, 1.3])
    visits = random.poisson(t * np.exp(0.4 + 0.5 * x + 0.3 * b) * random.gamma(2, 0.5, n))
    return pl.DataFrame({
        "age": 60 + 10 * x, "b": b, "noise": noise, "t": t, "visits": visits,
        "grade": np.array(LEVELS)[grade], "code": grade, "w": random.integers(1, 4, n),
        "site": np.arange(n) * 3 // n, "ward": np.arange(n) // 7,
    })  # fmt: skip


FRAME = patients()


def fit(formula, family, frame=FRAME, **options):
    if formula.startswith("grade"):
        options.setdefault("variables", GRADES)
    return fedlogit.fit(formula, frame, site_column="site", family=family, **options)


def assert_agrees(rows, estimates, errors):
    assert np.abs((np.array([row.estimate for row in rows]) - estimates) / errors).max() < 1e-6
    assert [row.std_error for row in rows] == pytest.approx(list(errors), rel=1e-6)
