"""A treatment's effect, against published values, R, and a sandwich by finite differences."""

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.optimize import root
from scipy.special import expit

from fedlogit.common.errors import FedlogitError
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.effects.diagnostics import score_groups
from support.confounded import by_site, confounded
from support.direct import run_directly

NHEFS = Path(__file__).parents[4] / "shared" / "data" / "nhefs.csv"
DATA = confounded()
TIMED = "Surv(days, died) ~ age + frail"


def effect_of(formula, data=DATA, key="centre", **keys):
    study = Study(formula=formula, effect=True, **{"treatment": "arm", **keys})
    return run_directly(study, *by_site(data, key))


@cache
def nhefs():
    frame = pl.read_csv(NHEFS, null_values=["NA", ""]).drop_nulls("wt82_71")
    columns = {name: frame[name].to_numpy() for name in frame.columns}
    return columns | {"education": columns["education"] - 1, "centre": np.arange(len(frame)) % 3}


@pytest.mark.skipif(not NHEFS.exists(), reason="needs the NHEFS data")
@pytest.mark.parametrize(
    ("more", "keys", "expected"),
    [
        ("", {}, (3.440535, 0.487073)),
        ("", {"estimand": "att"}, (3.336258, 0.490959)),
        ("", {"estimand": "overlap"}, (3.461149, 0.467500)),
        (" + qsmk + qsmk:smokeintensity", {"estimator": "standardisation"}, (3.517374,)),
    ],
)
def test_nhefs(more, keys, expected):
    squared = (f"{x} + I({x}^2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71"))
    levels = {"education": "12345", "exercise": "012", "active": "012"}
    found = effect_of(
        f"wt82_71 ~ sex + race + {' + '.join([*levels, *squared])}{more}", nhefs(),
        treatment="qsmk", family="gaussian",
        variables={name: {"levels": list(own)} for name, own in levels.items()}, **keys,
    )  # fmt: skip
    own = found.effect.difference
    assert (own.estimate, own.std_error)[: len(expected)] == pytest.approx(expected, abs=1e-6)
    assert found.exchanges <= 10


def stacked(family, estimator, estimand, *, site_effects=None, cluster=None, truncate=np.inf):
    """Solves all the equations on the pooled rows, with a column for each site's intercept."""
    a, y, ones = DATA["arm"], DATA[family], np.ones(len(DATA["arm"]))
    starts = [DATA["centre"] == k for k in range(3)] if site_effects else [ones]
    z = np.array([*starts, DATA["age"], DATA["frail"]], float)
    mean = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}[family]

    def x(arm):
        return np.vstack([z, arm * ones, arm * DATA["age"]])

    def equations(theta):
        alpha, beta, (r0, r1, s0, s1) = np.split(theta, [len(z), 2 * len(z) + 2])
        e = expit(alpha @ z)
        tilt = {"ate": ones, "att": e, "overlap": e * (1 - e)}[estimand]
        w = np.minimum(tilt / np.where(a, e, 1 - e), truncate)
        m0, m1 = (mean(beta @ x(arm)) * (estimator != "weighting") for arm in (0, 1))
        g, used = a if estimand == "att" else tilt, estimator != "standardisation"
        own = [g * (m0 - r0), g * (m1 - r1)]
        own += [(1 - a) * w * ((y - m0) * used - s0), a * w * ((y - m1) * used - s1)]
        return np.vstack([z * (a - e), x(a) * (y - mean(beta @ x(a))), *own])

    def total(theta):
        return equations(theta).sum(axis=1)

    theta = root(total, np.zeros(2 * len(z) + 6), method="lm", tol=1e-14).x
    bread = np.array([total(theta + h) - total(theta - h) for h in np.eye(len(theta)) * 1e-6]).T
    influence = np.linalg.solve(bread / 2e-6, equations(theta))[-4:]
    (m0, m1), (i0, i1) = theta[-4:-2] + theta[-2:], influence[:2] + influence[2:]

    def error(values):
        if cluster:
            values = np.bincount(np.unique(DATA[cluster], return_inverse=True)[1], values)
            values *= np.sqrt(len(values) / (len(values) - 1))
        return np.linalg.norm(values)

    return m0, error(i0), m1 - m0, error(i1 - i0), m1 / m0, error(i1 / m1 - i0 / m0)


ESTIMATORS = "weighting", "standardisation", "doubly-robust"
CASES = [
    *(("binomial", how, whom, {}) for how in ESTIMATORS for whom in ("ate", "att", "overlap")),
    *(("gaussian", how, "ate", {"site_effects": "fixed"}) for how in ESTIMATORS),
    ("binomial", "doubly-robust", "overlap", {"site_effects": "fixed", "cluster": "ward"}),
    ("poisson", "doubly-robust", "att", {"site_effects": "fixed"}),
    ("gaussian", "weighting", "ate", {"truncate": 4, "cluster": "ward"}),
]


@pytest.mark.parametrize(("family", "estimator", "estimand", "keys"), CASES)
def test_errors_are_those_of_the_whole_sandwich(family, estimator, estimand, keys):
    own = {"family": family, "estimator": estimator, "estimand": estimand, **keys}
    found = effect_of(f"{family} ~ age * arm + frail", **own).effect
    ours = [found.control.mean.estimate, found.control.mean.std_error]
    ours += [found.difference.estimate, found.difference.std_error]
    ours += [found.ratio.estimate, found.ratio.log_std_error]
    assert ours == pytest.approx(stacked(family, estimator, estimand, **keys), rel=1e-6)


@pytest.mark.parametrize("keys", [{}, {"site_effects": "fixed"}])
def test_overlap_weights_balance_every_term_exactly(keys):
    found = effect_of("binomial ~ age * frail + I(age^2)", estimand="overlap", **keys)
    assert len(found.balance) == 4
    assert max(abs(row.after) for row in found.balance) < 1e-10
    treated, control = (DATA["age"][DATA["arm"] == arm] for arm in (1, 0))
    spread = np.sqrt((treated.var(ddof=1) + control.var(ddof=1)) / 2)
    assert found.balance[0].before == pytest.approx((treated.mean() - control.mean()) / spread)


# From R: coxph(Surv(days, died) ~ arm + strata(centre), weights = w, robust = TRUE).
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, (-0.49232440434, 0.09827861231)),
        ({"estimand": "att"}, (-0.46406282735, 0.09219893504)),
        ({"estimand": "overlap"}, (-0.50731109179, 0.09654268079)),
        ({"cluster": "ward"}, (-0.4923244043, 0.1197422292)),
        ({"site_effects": "fixed"}, (-0.50232956164, 0.09876123512)),
    ],
)
def test_the_weighted_cox_model_is_coxph(keys, expected):
    found = effect_of(f"{TIMED} + strata(site)", **keys)
    ratio = found.effect.hazard_ratio
    assert (np.log(ratio.estimate), ratio.log_std_error) == pytest.approx(expected, abs=1e-7)
    assert found.exchanges <= 16


def test_an_external_control_has_one_baseline_and_weighted_curves():
    found = effect_of(TIMED, key="arm", times=[100, 300]).effect
    ratio = found.hazard_ratio
    # From R's coxph without strata, and its survfit with the same weights.
    assert np.log(ratio.estimate) == pytest.approx(-0.47649828090, abs=0.005)
    assert ratio.log_std_error == pytest.approx(0.09774100042, rel=0.01)
    curves = [point.survival for arm in (found.control, found.treated) for point in arm.at]
    assert curves == pytest.approx([0.5396846, 0.2315128, 0.7191561, 0.3964065], abs=0.002)


@pytest.mark.parametrize("formula", ["binomial ~ age * {arm}", "Surv(days, died) ~ age + {arm}"])
def test_the_coding_of_the_arms_changes_nothing(formula):
    def figures(arm, data, **keys):
        how = {} if "Surv" in formula else {"estimator": "doubly-robust"}
        found = effect_of(formula.format(arm=arm), data, estimand="att", **how, **keys).effect
        ratio = found.ratio or found.hazard_ratio
        return [ratio.estimate, ratio.std_error, *(p.survival for p in found.treated.curve)]

    plain, levels = figures("arm", DATA), {"arm": {"levels": ["new", "old"]}}
    assert figures("arm", DATA | {"arm": DATA["arm"] + 1}) == pytest.approx(plain)
    flipped = DATA | {"arm": 1 - DATA["arm"]}
    assert figures("relevel(arm, ref = 'old')", flipped, variables=levels) == pytest.approx(plain)


def test_the_number_needed_to_treat_inverts_the_difference():
    found = effect_of("binomial ~ age + frail").effect
    needed, difference = found.number_needed_to_treat, found.difference
    assert (needed.estimate, needed.events) == (pytest.approx(-1 / difference.estimate), "fewer")
    assert needed.conf_low == pytest.approx(-1 / difference.conf_low)


@pytest.mark.parametrize(
    ("formula", "changes", "keys", "message"),
    [
        ("binomial ~ age", {"arm": DATA["ward"]}, {}, "`arm` must have two levels"),
        ("binomial ~ age", {"arm": 0 * DATA["arm"]}, {}, "`arm` must have two levels"),
        ("binomial ~ age", {}, {"variables": {"arm": {"levels": list("abc")}}}, "it has 3"),
        ("binomial ~ frail", {"frail": DATA["frail"] * DATA["arm"]}, {}, "perfectly.*`frail`"),
        ("binomial ~ frail", {"frail": DATA["arm"]}, {}, "`arm` is predicted perfectly.*`frail`"),
        ("binomial ~ age", {"arm": 1.0 * (DATA["age"] > 0)}, {}, "`arm` is predicted perfectly"),
        ("binomial ~ age", {"centre": DATA["arm"]}, {"site_effects": "fixed"}, "the site predicts"),
        (f"{TIMED} + strata(site)", {"centre": DATA["arm"]}, {}, r"Leave out strata\(site\)"),
        ("binomial ~ age", {}, {"treatment": None}, "effect needs a treatment"),
        ("binomial ~ age", {}, {"treatment": "binomial"}, "`binomial` is"),
        ("binomial ~ age + age:arm", {}, {}, "a term by itself"),
        ("binomial ~ age", {}, {"firth": True}, "effect does not go with firth"),
        ("binomial ~ age", {}, {"site_effects": "random"}, "not go with a random intercept"),
        (TIMED, {}, {"estimator": "doubly-robust"}, "use weighting"),
    ],
)
def test_bad_input_names_its_cause(formula, changes, keys, message):
    for more in {}, {"estimator": "doubly-robust"} if "binomial" in formula else {}:
        with pytest.raises(FedlogitError, match=message):
            effect_of(formula, DATA | changes, **more | keys)


def test_poor_overlap_and_imbalance_are_warned_of():
    assert not effect_of("binomial ~ age + frail").warnings
    noise = np.random.default_rng(2).logistic(size=600)
    apart = DATA | {"arm": 1.0 * (4 * DATA["age"] + noise > 0)}
    said = " ".join(effect_of("binomial ~ age", apart).warnings)
    assert "Poor overlap" in said and "Imbalance remains" in said
    assert not effect_of("binomial ~ age", apart, estimand="overlap").warnings


def test_tenths_with_few_patients_are_joined():
    counts = np.array([[9, 9, 9, 9, 2, 0, 0, 0, 0, 0], [1, 0, 4, 9, 9, 9, 0, 0, 0, 1]], float)
    groups = [(g.low, g.control, g.treated) for g in score_groups(counts, 5)]
    assert groups == [(0, 27, 5), (0.3, 11, 18), (0.5, 0, 10)]
