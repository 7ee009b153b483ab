"""Measures of a model on pooled rows, computed the plain way."""

import numpy as np
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import mannwhitneyu

from support.cohorts import matrices


def predictions(found, frame):
    """The outcome and the linear predictor, summed so that equal rows stay equal."""
    y, x, names = matrices(found.formula, frame)
    estimates = {row.term: row.estimate for row in found.coefficients}
    return y, sum(estimates[name] * column for name, column in zip(names, x.T, strict=True))


def auc(y, eta):
    return mannwhitneyu(eta[y == 1], eta[y == 0]).statistic / (y.sum() * (1 - y).sum())


def decile_groups(eta, min_group=5):
    labels, current = np.zeros(len(eta), int), 0
    for quantile in np.quantile(eta, np.arange(1, 10) / 10):
        above = eta > quantile
        if min((~above & (labels == current)).sum(), above.sum()) >= min_group:
            labels[above] = current = current + 1
    return labels


def hosmer_lemeshow(y, eta, labels):
    total = 0.0
    for observed, expected in (y, expit(eta)), (1 - y, expit(-eta)):
        observed, expected = np.bincount(labels, observed), np.bincount(labels, expected)
        total += ((observed - expected) ** 2 / expected).sum()
    return total


def calibration_line(y, eta):
    family = sm.families.Binomial()
    intercept = sm.GLM(y, np.ones(len(y)), family, offset=eta).fit(tol=1e-12).params[0]
    return intercept, sm.GLM(y, sm.add_constant(eta), family).fit(tol=1e-12).params[1]
