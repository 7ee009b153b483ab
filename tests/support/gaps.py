"""Simulated sites with missing values, where a fit to the complete rows goes wrong."""

from dataclasses import dataclass, field

import numpy as np

from fedlogit.common.stats.logistic import expit
from fedlogit.common.studies.study import Study


@dataclass(frozen=True)
class Case:
    formula: str
    #: By coefficient.
    truth: dict
    options: dict = field(default_factory=dict)

    def study(self, **more):
        return Study(formula=self.formula, **self.options, **more)


LEVELS = {"variables": {"g": {"levels": ["a", "b", "c"]}}}
CASES = {
    "at random": Case(
        "y ~ z + x + b + g",
        {"Intercept": -0.5, "z": 0.5, "x": 0.7, "b": 0.6, "g[T.b]": 0.4, "g[T.c]": -0.5},
        LEVELS,
    ),
    "absent at a site": Case("y ~ z + x", {"Intercept": -0.5, "z": 0.5, "x": 0.7}),
    "absent, with site effects": Case("y ~ z + x", {"z": 0.5, "x": 0.7}, {"site_effects": "fixed"}),
    "curved": Case(
        "y ~ z + x + I(x^2) + z:x",
        {"Intercept": -0.5, "z": 0.5, "x": 0.7, "I(x ^ 2)": 0.4, "z:x": -0.4},
        {"family": "gaussian"},
    ),
    "counts": Case(
        "y ~ z + log(x)", {"Intercept": -0.5, "z": 0.5, "log(x)": 0.7}, {"family": "poisson"}
    ),
}


def sites_of(case, seed, rows=250, count=4):
    """Whether a value is missing depends on the outcome, and on `z`, which is always known."""
    random = np.random.default_rng([seed, list(CASES).index(case)])
    return [_site(case, random, rows, number) for number in range(count)]


def _site(case, random, n, number):
    own = random.normal(0, 0.5, 2) * ("site effects" in case)
    z, b, g = random.normal(size=n), np.zeros(n), np.zeros(n)
    if case == "at random":
        b = 1.0 * (random.random(n) < expit(0.5 * z - 0.5))
        g = np.argmax(random.gumbel(size=(3, n)) + np.outer([0, 0.4, -0.4], z), axis=0) * 1.0
    x = own[0] + 0.5 * z + 0.4 * b + 0.3 * (g == 1) + random.normal(0, 0.8, n)
    eta = own[1] - 0.5 + 0.5 * z + 0.7 * x + 0.6 * b + 0.4 * (g == 1) - 0.5 * (g == 2)
    if case == "curved":
        y = eta + 0.4 * x * x - 0.4 * z * x + random.normal(size=n)
    elif case == "counts":
        y, x = 1.0 * random.poisson(np.exp(eta)), np.exp(x)
    else:
        y = 1.0 * (random.random(n) < expit(eta))
    columns = {"y": y, "z": z, "x": x} | ({"b": b, "g": g} if case == "at random" else {})
    for name, usual in {"x": -1.5, "b": -2.2, "g": -2.2}.items():
        if name in columns:
            lost = random.random(n) < expit(usual + (y > 0.5) * (1 + z))
            columns[name] = np.where(lost, np.nan, columns[name])
    if "absent" in case and number == 0:
        columns["x"] = np.full(n, np.nan)
    return columns
