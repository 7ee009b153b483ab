"""A study for each kind and option of version 0.2.0, and the rows and policies that they run on.

The fixtures of that release were recorded from these, so change none of them.
"""

import numpy as np
import polars as pl
from scipy.special import expit

from support.data import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "release-0.2.0"
SITES = "s0", "s1", "s2"

_ALLOWED = {"allow_shared_predictions": True, "allow_site_folds": True, "epsilon_budget": 1e12}
_NO_LIMITS = {"min_sites": 1, "min_cell": 0, "min_rows_per_term": 0, "min_rows": 0}
#: The first is what a fit on one machine runs under when it is given no policy.
POLICIES = {"no-policy": _ALLOWED | _NO_LIMITS, "format-2": _ALLOWED | {"format": 2}}


def _model(formula, **terms):
    coefficients = [{"term": term, "estimate": value} for term, value in terms.items()]
    return {"formula": formula, "coefficients": coefficients}


def _fit(formula, **options):
    """Without the evaluation, which takes most of the exchanges and has its own studies."""
    return {"formula": formula, "evaluate": False, **options}


_RISK = _model("y ~ age", Intercept=-3.0, age=0.06)
_MEAN = _model("score ~ age", Intercept=0.5, age=0.1) | {"residual_sd": 2.0}
_RATE = _model("visits ~ age", Intercept=-0.5, age=0.02) | {"family": "poisson"}
_WARD = {"ward": {"levels": ["a", "b", "c"]}}
_RANGES = {"age": {"range": [10, 90]}, "sex": {"levels": [0, 1]}}
_LOGISTIC, _LINEAR = "y ~ age + sex", "score ~ age + sex"
_POISSON = "visits ~ age + sex + offset(log(years))"
_GAUSSIAN, _COUNTS = {"family": "gaussian"}, {"family": "poisson"}

STUDIES = {
    "logistic": {"formula": "y ~ age * sex + ward", "variables": _WARD, "threshold": 0.4},
    "linear": {"formula": _LINEAR, **_GAUSSIAN},
    "poisson": {"formula": _POISSON, **_COUNTS},
    "from-zero": _fit(_LOGISTIC, start="zero"),
    "weights": {"formula": _LOGISTIC, "weights": "w"},
    "cbind": _fit("cbind(visits, w) ~ age"),
    "offset": _fit("y ~ age + offset(years)"),
    "firth": _fit(_LOGISTIC, firth=True),
    "fixed-sites": {"formula": _LOGISTIC, "site_effects": "fixed"},
    "fixed-sites-linear": _fit(_LINEAR, site_effects="fixed", **_GAUSSIAN),
    "random-sites": _fit("y ~ age + (1 | site)"),
    "random-sites-poisson": _fit(_POISSON, site_effects="random", **_COUNTS),
    "robust": _fit(_LOGISTIC, robust=True),
    "robust-linear": _fit(_LINEAR, robust=True, weights="w", **_GAUSSIAN),
    "cluster": _fit(_POISSON, cluster="family", **_COUNTS),
    "crude": _fit(_LOGISTIC, crude=True),
    "splines": _fit("y ~ rcs(age, 3) + sex"),
    "include": _fit("y ~ age + lab", include=["age >= 42", "sex == 1"]),
    "impute": {"formula": "y ~ age + lab", "impute": 2},
    "impute-linear": _fit("score ~ age + lab", impute=2, robust=True, **_GAUSSIAN),
    "shared-predictions": {"formula": _LOGISTIC, "share_predictions": True},
    "cross-validate-rows": {"formula": _LOGISTIC, "cross_validate": "rows", "cv_folds": 2},
    "cross-validate-sites": {"formula": _LINEAR, "cross_validate": "sites", **_GAUSSIAN},
    "select": _fit(_LOGISTIC, select={"fold_count": 2}),
    "describe": {"formula": "y ~ age + lab + ward", "variables": _WARD, "describe": True},
    "validate": {"validation": _RISK},
    "validate-poisson": {"validation": _RATE, **_COUNTS},
    "synthetic": _fit(_LOGISTIC, extend={"external": _RISK, "imputations": 2, "replicates": 2}),
    "synthetic-linear": _fit(
        "score ~ age + years",
        extend={"external": _MEAN, "imputations": 2, "replicates": 2},
        **_GAUSSIAN,
    ),
    "cspml": _fit(_LOGISTIC, extend={"external": _RISK, "estimator": "cspml"}),
    "cml": _fit(_LOGISTIC, extend={"external": _RISK, "estimator": "cml"}),
    "private-fit": {"formula": _LOGISTIC, "variables": _RANGES, "epsilon": 1e6},
    "private-table": {"formula": _LOGISTIC, "variables": _RANGES, "epsilon": 1e6, "describe": True},
}


def frames():
    """They are stored, since numpy does not promise the same draws in every version."""
    return {site: pl.read_csv(FIXTURE / "homes" / f"{site}.csv") for site in SITES}


def draw_rows(seed, n=80):
    random = np.random.default_rng(seed)
    age, sex, shift = random.normal(50, 10, n).round(1), random.integers(2, size=n), seed - 1
    years, lab = random.uniform(0.5, 2, n).round(2), random.normal(size=n).round(2)
    risk = expit(0.06 * (age - 50) + 0.6 * sex + 0.5 * lab + 0.8 * shift - 0.3)
    columns = {
        "y": (random.random(n) < risk).astype(int),
        "score": (0.1 * age + sex + lab + shift + random.normal(size=n)).round(2),
        "visits": random.poisson(years * np.exp(0.02 * (age - 30) + 0.4 * shift)),
        "age": age,
        "sex": sex,
        "ward": random.choice(["a", "b", "c"], n),
        "lab": np.where(random.random(n) < 0.25, np.nan, lab),
        "years": years,
        "w": random.integers(1, 4, n),
        "family": 100 * seed + np.arange(n) // 4,
    }
    return pl.DataFrame(columns).fill_nan(None)
