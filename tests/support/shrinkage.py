"""Patients for the lasso and ridge. glmnet's values in `fixtures/glmnet.json` are for these."""

import numpy as np
import pandas as pd

from fedlogit.common.studies.study import Study
from support.direct import run_directly

PREDICTORS = [f"x{j}" for j in range(6)]
TERMS = " + ".join(PREDICTORS)


def patients(n=300):
    # The stream of RandomState is the same in every version of NumPy.
    draw = np.random.RandomState(5)
    z = draw.normal(size=(6, n)) + 0.6 * draw.normal(size=n)
    z[2] = z[2] > 0.5
    eta, exposure = 0.8 * z[0] - 0.5 * z[1] + 0.7 * z[2], draw.uniform(0.5, 2, n)
    x = z * np.array([[10], [0.1], [1], [3], [1], [1]]) + np.array([[50], [1], [0], [0], [2], [0]])
    return pd.DataFrame({
        **dict(zip(PREDICTORS, x, strict=True)),
        "y": 1 * (draw.logistic(size=n) < eta - 0.7),
        "level": 20 + 4 * (eta + draw.normal(size=n)),
        "visits": draw.poisson(exposure * np.exp(eta / 2)),
        "stays": draw.poisson(np.exp(1 + eta / 2) * draw.gamma(2, 0.5, n)),
        "grade": np.digitize(eta + draw.logistic(size=n), [-0.5, 1]),
        "o": np.log(exposure),
        "w": draw.randint(1, 4, n),
    })  # fmt: skip


FRAME = patients()


def study_of(formula, **keys):
    graded = {"grade": {"levels": ["a", "b", "c"]}} if formula.startswith("grade") else {}
    return Study(formula=formula, variables=graded, **keys)


def tables(frame=FRAME):
    return [dict(frame.iloc[at]) for at in np.array_split(np.arange(len(frame)), 2)]


def fit(formula, frame=FRAME, **keys):
    return run_directly(study_of(formula, **keys), *tables(frame))
