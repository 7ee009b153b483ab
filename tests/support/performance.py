"""Measures of a model on pooled rows, computed the plain way."""

import numpy as np
import statsmodels.api as sm
from pytest import approx
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import chi2, mannwhitneyu

from support.cohorts import matrices

PANCREAS = "status ~ ca199 + ca125"
EDINBURGH = (
    "mi ~ pain_left_arm + pain_right_arm + nausea + hypoperfusion + st_elevation + new_q_waves"
    " + st_depression + t_wave_inversion + sweating"
)


def typed(formula, **estimates):
    rows = [{"term": term, "estimate": estimate} for term, estimate in estimates.items()]
    return {"formula": formula, "coefficients": rows}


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
    intercept = brentq(lambda shift: (y - expit(eta + shift)).sum(), -50, 50)
    with np.errstate(over="ignore"):
        return intercept, sm.Logit(y, sm.add_constant(eta)).fit(tol=1e-12, disp=False).params[1]


def assert_as_pooled(found, y, eta, *, fitted=True):
    detail, risk, labels = found.evaluation, expit(eta), decile_groups(eta)
    assert abs(found.auc - auc(y, eta)) <= min(detail.auc_error_bound + 1e-12, 1e-3)

    sizes = np.bincount(labels)
    table = [sizes, np.bincount(labels, risk) / sizes, np.bincount(labels, y) / sizes]
    groups = [[group.n, group.predicted, group.observed] for group in detail.calibration]
    assert np.array(groups) == approx(np.transpose(table), rel=1e-9)
    if (df := len(sizes) - 2 * fitted) > 0:
        statistic, test = hosmer_lemeshow(y, eta, labels), found.hosmer_lemeshow
        expected = [statistic, df, chi2.sf(statistic, df)]
        assert [test.statistic, test.df, test.p_value] == approx(expected, rel=1e-8)

    brier = np.mean((y - risk) ** 2)
    assert [detail.brier, detail.scaled_brier] == approx([brier, brier / y.var()], rel=1e-9)
    line = detail.calibration_intercept, detail.calibration_slope
    assert line == approx(calibration_line(y, eta), abs=1e-6)
    assert_on_roc_curve(detail.roc, y, eta)


def assert_on_roc_curve(roc, y, eta):
    thresholds = np.append(np.unique(eta.round(10)), np.inf)
    classes = [np.sort(eta.round(10)[y == value]) for value in (0, 1)]
    above = (len(each) - each.searchsorted(thresholds) for each in classes)
    curve = set(zip(*above, strict=True))
    sizes = [len(each) for each in classes]
    points = [
        (round(point.false_positive_rate * sizes[0]), round(point.true_positive_rate * sizes[1]))
        for point in roc
    ]
    assert set(points) <= curve and len(points) <= 201
    assert (points[0], points[-1]) == ((0, 0), tuple(sizes))
