"""The four simulation scenarios of Gu et al. (2019), with their outcome coefficients and sizes.

The generators of X and B are our own. X is nine normals with correlation 0.2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fedlogit.common.studies.study import Study
from support.direct import run_directly
from support.markers import printed

X = [f"x{j}" for j in range(1, 10)]


@dataclass(frozen=True)
class Scenario:
    family: str
    rows: int
    replicates: int
    x_sd: float
    #: From a generator and X to each marker's values.
    markers: Callable
    #: The intercept, X, then the markers.
    truth: tuple

    def sample(self, random, n):
        common, own = random.normal(size=n), random.normal(size=(9, n))
        x = self.x_sd * (np.sqrt(0.2) * common + np.sqrt(0.8) * own)
        columns = dict(zip(X, x, strict=True)) | self.markers(random, x)
        # The draws are keyed by the rows, whose last bits would differ between machines.
        columns = {name: values.round(6) for name, values in columns.items()}
        eta = self.truth @ design(columns, list(columns))
        if self.family == "gaussian":
            return columns | {"y": (eta + random.normal(size=n)).round(6)}
        return columns | {"y": _coin(random, eta)}

    def external(self, random, n):
        """Y on X alone, as a large study would publish it."""
        study = Study(formula=f"y ~ {' + '.join(X)}", family=self.family)
        found = run_directly(study, self.sample(random, n))
        return printed(found)

    def study(self, columns, seed, **extend):
        formula = f"y ~ {' + '.join(name for name in columns if name != 'y')}"
        if extend.get("estimator") != "cspml":
            extend = {"replicates": self.replicates} | extend
        return Study(formula=formula, family=self.family, seed=seed, extend=extend)


def design(columns, names):
    return np.array([np.ones(len(columns[names[0]])), *(columns[name] for name in names)])


def halves(columns):
    return [{name: values[i::2] for name, values in columns.items()} for i in (0, 1)]


def _coin(random, eta):
    return 1.0 * (random.random(len(eta)) < expit(eta))


def _normal(slope, sd):
    return lambda random, x: {"b": random.normal(slope * x.sum(axis=0), sd)}


def _binary(random, x):
    return {"b": _coin(random, 0.2 + [0.4, 0.4, 0.4, 0.4, 0.4, -0.7, -0.7, -0.7, -0.7] @ x)}


def _mixed(random, x):
    b1 = _coin(random, 0.2 + [0.5, 0.5, -0.3, -0.3, 0.5, 0.5, 0.5, -0.5, -0.5] @ x)
    mean = 0.1 * b1 + [0.25, 0.25, -0.15, -0.15, 0.4, 0.35, 0.35, -0.5, -0.5] @ x
    return {"b1": b1, "b2": random.normal(mean, 0.3)}


SCENARIOS = {
    1: Scenario("gaussian", 200, 10, 0.6, _normal(0.2, 0.6), (0, *[0.5] * 9, 1)),
    2: Scenario("binomial", 400, 10, 0.6, _normal(0.5, 0.33), (1, *[2] * 9, -3)),
    3: Scenario("binomial", 400, 8, 1, _binary, (-1, *[0.2] * 4, *[-0.2] * 3, -0.5, -0.5, 1.5)),
    4: Scenario(
        "binomial", 400, 8, 1, _mixed, (-0.2, -0.2, 0.2, 0.2, 0.1, 0.1, -0.1, -0.3, 0.3, 0.3, 1, 2)
    ),
}
