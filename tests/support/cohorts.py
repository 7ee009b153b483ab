"""Simulated patients, and pooled fits by other means to hold the product against."""

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import statsmodels.api as sm
from scipy.special import expit

from fedlogit.worker.reading.sources import open_source

FORMULA = "y ~ x1 + x2 + x3"


def cohort(n, seed=0):
    random = np.random.default_rng(seed)
    x1, x2, x3 = random.normal(50, 10, n), random.lognormal(size=n), random.random(n) < 0.4
    y = random.random(n) < expit(0.08 * (x1 - 50) - 0.3 * x2 + 0.7 * x3)
    return pl.DataFrame({"y": y.astype(int), "x1": x1, "x2": x2, "x3": x3.astype(int)})


def dealt(frame, count):
    """Consecutive shares of the rows, as evenly as they go."""
    ends = np.linspace(0, frame.height, count + 1).round().astype(int)
    return {f"s{i}": frame[ends[i] : ends[i + 1]] for i in range(count)}


def by(frame, column):
    return {str(key): part for (key,), part in frame.partition_by(column, as_dict=True).items()}


def matrices(formula, frame):
    y, x = formulaic.model_matrix(formula, pd.DataFrame(frame.to_dict(as_series=False)))
    return np.asarray(y, float)[:, -1], np.asarray(x, float), list(x.columns)


def pooled(formula, frame, **options):
    """statsmodels' fit to all the rows."""
    y, x, names = matrices(formula, frame)
    with np.errstate(over="ignore"):
        fit = sm.Logit(y, x, **options).fit(method="newton", tol=1e-12, maxiter=100, disp=False)
    fit.names = names
    return fit


def estimates(result):
    return np.array([row.estimate for row in result.coefficients])


def errors(result):
    return np.array([row.std_error for row in result.coefficients])


def distance(result, reference):
    """The largest difference of an estimate or a standard error, in standard errors."""
    if hasattr(reference, "bse"):
        order = [reference.names.index(row.term) for row in result.coefficients]
        assert len(order) == len(reference.names)
        beta, se = reference.params[order], reference.bse[order]
    else:
        beta, se = estimates(reference), errors(reference)
    return np.abs([(estimates(result) - beta) / se, errors(result) / se - 1]).max()


class LiveData:
    """A source whose frame a test may replace."""

    def __init__(self, frame, settings=None):
        self._version, self._settings = 0, settings
        self._last_read = None
        self.replace(frame)

    def replace(self, frame):
        self.frame, self._source = frame, open_source(frame, self._settings)
        self._version += 1

    def append(self, rows):
        self.replace(pl.concat([self.frame, rows]))

    def parts(self):
        return dict.fromkeys(self._source.parts(), str(self._version))

    def read(self, part, needs):
        self._last_read = self._source
        return self._source.read(part, needs)

    def twin(self):
        return self._source.twin()

    def keys(self, part):
        return (self._last_read or self._source).keys(part)

    def labels(self):
        return self._source.labels()

    def ids(self, part):
        return (self._last_read or self._source).ids(part)
