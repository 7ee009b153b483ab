"""Private fits, many times over, against the exact fit and against the truth."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import beta, norm

from fedlogit.common.errors import FitError
from fedlogit.common.privacy.accounting import site_scale
from fedlogit.common.studies.study import Study
from support.direct import run_directly

GUSTO = {
    "formula": "day30 ~ age + sex + pulse + sysbp + dia + ant + htn",
    "variables": {
        "age": {"range": (18, 110)},
        "sex": {"levels": ("male", "female")},
        "pulse": {"range": (0, 250)},
        "sysbp": {"range": (0, 300)},
        "dia": {"range": (0, 1)},
        "ant": {"range": (0, 1)},
        "htn": {"range": (1, 2)},
    },
}
TERMS = "age", "sex", "pulse", "sysbp", "dia", "ant", "htn"
#: Near GUSTO's own.
TRUTH = np.array([-7.65, 0.08, 0.26, 0.024, -0.0225, 0.36, 0.55, 0.24])


def by_region(frame):
    coded = frame.with_columns(sex=frame["sex"] == "female")
    parts = coded.partition_by("regl")
    return [{name: part[name].to_numpy() for name in ("day30", *TERMS)} for part in parts]


def simulated(rows, sites, random):
    """Patients like GUSTO's, of whom about 7% die."""
    age = random.normal(61, 12, rows).clip(18, 110)
    columns = {
        "age": age,
        "sex": random.random(rows) < expit(-1.2 + 0.05 * (age - 61)),
        "pulse": random.gamma(18, 75 / 18, rows).clip(0, 250),
        "sysbp": random.normal(129, 24, rows).clip(0, 300),
        "dia": random.random(rows) < 0.15,
        "ant": random.random(rows) < 0.39,
        "htn": 1 + (random.random(rows) < 0.38),
    }
    risk = expit(TRUTH[0] + TRUTH[1:] @ np.array([columns[name] for name in TERMS], float))
    columns["day30"] = random.random(rows) < risk
    return [{name: own[i::sites] for name, own in columns.items()} for i in range(sites)]


def estimates(result):
    return np.array([[row.estimate, row.std_error] for row in result.coefficients]).T


@dataclass
class Accuracy:
    #: By coefficient: the root of its exact variance and the noise's mean square, over its SE.
    whole_error: np.ndarray
    #: Of the 95% intervals, where the truth is known.
    coverage: float
    #: The part of the runs that stopped or warned. The figures above are of the others.
    refused: float


def accuracy(study, tables, epsilon, runs, truth=None):
    """`tables()` gives the sites' columns for one run."""
    exact_study, private = Study(**study), Study(**study, epsilon=epsilon)
    errors, covered, last = [], [], None
    for _ in range(runs):
        if (own := tables()) is not last:
            (exact, se), last = estimates(run_directly(exact_study, *own)), own
        try:
            result = run_directly(private, *own)
        except FitError:
            continue
        if any("standard error is" in each or "not settled" in each for each in result.warnings):
            continue
        found, stated = estimates(result)
        errors.append((found - exact) / se)
        covered.append(np.abs(found - (exact if truth is None else truth)) < 1.96 * stated)
    if not errors:
        return Accuracy(np.array([np.nan]), np.nan, 1.0)
    whole = np.sqrt(1 + np.mean(np.square(errors), axis=0))
    return Accuracy(whole, float(np.mean(covered)), 1 - len(errors) / runs)


def seeded_noise(seed=0):
    """A patch for simulations, which need speed and a seed, and no guarantee."""
    random = np.random.default_rng(seed)

    def with_noise(found, rho, sites):
        drawn = random.normal(0, site_scale(rho, sites), len(found.values))
        return (found.values + np.rint(drawn).astype(np.int64)).tolist()

    return mock.patch("fedlogit.worker.privacy.release.with_noise", with_noise)


def least_shift(without, within):
    """A lower bound, wrong once in a million, on how many SDs apart two Gaussians are.

    It comes from the errors of a guess at which sample a value is from (Nasr et al. 2023).
    """
    cut = (np.median(without) + np.median(within)) / 2
    side = np.sign(np.median(within) - cut) or 1
    mistakes = np.sum(side * (without - cut) >= 0), np.sum(side * (within - cut) < 0)
    rates = (beta.ppf(1 - 5e-7, k + 1, max(len(without) - k, 1e-9)) for k in mistakes)
    return max(-sum(map(norm.ppf, rates)), 0.0)


def epsilon_of_shift(shift, delta=1e-6):
    """The Gaussian mechanism's exact loss (Balle and Wang 2018)."""

    def excess(epsilon):
        tail = np.exp(epsilon + norm.logcdf(-shift / 2 - epsilon / shift))
        return norm.cdf(shift / 2 - epsilon / shift) - tail - delta

    return brentq(excess, 0, 1e5) if shift > 0 and excess(0) > 0 else 0.0
