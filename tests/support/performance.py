"""Measures of a model on pooled rows, computed the plain way."""

import hashlib

import msgpack
import numpy as np
import statsmodels.api as sm
from pytest import approx
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import chi2, mannwhitneyu, norm

from support.cohorts import cohort, matrices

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


def visits(n, seed=0):
    """A cohort with a count over each patient's years."""
    frame, random = cohort(n, seed), np.random.default_rng([3, seed])
    years = random.uniform(0.5, 4, n)
    return frame.with_columns(
        years=years, visits=random.poisson(years * np.exp(frame["x1"].to_numpy() / 25 - 2))
    )


def dealt_folds(name, classes, seed, count, deal=0):
    """The rule in docs/selection.md."""
    stream = hashlib.shake_128(msgpack.packb([seed, name, deal])).digest(8 * (len(classes) + 1))
    first, *draws = np.frombuffer(stream, "<u8").tolist()
    order = sorted(range(len(classes)), key=lambda row: (classes[row], draws[row]))
    return (np.argsort(order) + first // 4) % count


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


def assert_calibration(detail, y, eta):
    intercept, slope = calibration_line(y, eta)
    risk, quantile = expit(eta + intercept), norm.ppf(0.975)
    with np.errstate(over="ignore"):
        fit = sm.Logit(y, sm.add_constant(eta)).fit(tol=1e-12, disp=False)
    errors = {"intercept": (intercept, (risk @ (1 - risk)) ** -0.5), "slope": (slope, fit.bse[1])}
    for name, (estimate, error) in errors.items():
        key = f"calibration_{name}"
        assert getattr(detail, key) == approx(estimate, abs=1e-6)
        bounds = getattr(detail, f"{key}_conf_low"), getattr(detail, f"{key}_conf_high")
        assert bounds == approx(estimate + quantile * error * np.array([-1, 1]), abs=2e-3 * error)


def assert_decision(point, y, treated):
    odds = point.threshold / (1 - point.threshold)
    benefit = y - odds * (1 - y)
    expected = [
        np.mean(treated * benefit),
        benefit.mean(),
        treated[y == 1].mean(),
        1 - treated[y == 0].mean(),
    ]
    assert [point.net_benefit, point.treat_all, point.sensitivity, point.specificity] == approx(
        expected
    )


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
    assert detail.brier_skill == approx(1 - brier / y.var(), abs=1e-9)
    assert detail.observed_over_expected == approx(y.sum() / risk.sum())
    assert_calibration(detail, y, eta)
    for point in filter(lambda point: point.exact, detail.decision_curve):
        assert_decision(point, y, risk >= point.threshold)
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
