"""Cross-validation that repeats the imputation, or the site effects, without each fold."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import mannwhitneyu

import fedlogit
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.errors import PolicyError
from fedlogit.common.queries.view import View
from fedlogit.common.studies.imputation import Coded, Completion, Plan
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.engine.views import resolved
from fedlogit.worker.queries.folds import folds_of
from support.cohorts import estimates
from support.direct import answer_at, run_directly, site_of


def patients(n=360, seed=0):
    draw = np.random.default_rng(seed)
    site, (x, noise) = np.arange(n) * 3 // n, draw.normal(size=(2, n))
    z = 0.6 * x + 0.8 * noise
    eta = 0.5 * x + z + 0.8 * (site - 1)
    return pd.DataFrame({
        "site": site, "x": x, "z": z, "y": 1.0 * (draw.logistic(size=n) < eta),
        "level": eta + draw.normal(size=n), "visits": draw.poisson(np.exp(eta / 2)),
        "smoker": 1.0 * (draw.logistic(size=n) < x), "drinks": draw.poisson(np.exp(x / 2)),
        "aid": z + draw.normal(size=n),
    })  # fmt: skip


def with_gaps(frame, *names, share=0.3):
    draw = np.random.default_rng(1)
    return frame.assign(**{n: frame[n].mask(draw.random(len(frame)) < share) for n in names})


def tables(frame):
    return [dict(own) for _, own in frame.groupby("site")]


def folds(study, frame):
    if study.folds == "sites":
        return frame.site.to_numpy()
    sites = (site_of(study, own, f"s{i}") for i, own in enumerate(tables(frame)))
    return np.concatenate([folds_of(site, 0) for site in sites])


FAMILIES = {
    "binomial": ("y", sm.families.Binomial()),
    "gaussian": ("level", sm.families.Gaussian()),
    "poisson": ("visits", sm.families.Poisson()),
}


def assert_calibration(found, family, frame, eta):
    outcome, link = FAMILIES[family]
    line = sm.GLM(frame[outcome].to_numpy(), sm.add_constant(eta), link).fit(tol=1e-12)
    height = sm.GLM(frame[outcome].to_numpy(), np.ones(len(eta)), link, offset=eta).fit(tol=1e-12)
    assert found.calibration_slope == pytest.approx(line.params[1], abs=1e-5)
    assert found.calibration_intercept == pytest.approx(height.params[0], abs=1e-5)


@pytest.mark.parametrize("kind", ["rows", "sites"])
@pytest.mark.parametrize("family", FAMILIES)
def test_fixed_site_effects_against_statsmodels(family, kind):
    (outcome, link), frame = FAMILIES[family], patients()
    keys = {"family": family, "site_effects": "fixed", "cross_validate": kind}
    study = Study(formula=f"{outcome} ~ x + z", **keys)
    fold, x, eta = folds(study, frame), frame[["x", "z"]].to_numpy(), np.zeros(len(frame))
    for number in np.unique(fold):
        rest, y = fold != number, frame[outcome].to_numpy()
        columns = np.column_stack([x[rest], pd.get_dummies(frame.site[rest], dtype=float)])
        known = x @ sm.GLM(y[rest], columns, link).fit(tol=1e-12).params[:2]
        pooled = sm.GLM(y[rest], np.ones(rest.sum()), link, offset=known[rest]).fit(tol=1e-12)
        eta[~rest] = known[~rest] + pooled.params[0]
    assert_calibration(run_directly(study, *tables(frame)).cross_validation, family, frame, eta)


@pytest.mark.parametrize("kind", ["rows", "sites"])
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_random_site_effects_against_studies_of_the_other_folds(family, kind):
    frame = patients()
    plain = Study(formula=f"{FAMILIES[family][0]} ~ x + z + (1 | site)", family=family)
    study = plain.model_copy(update={"cross_validate": kind})
    fold, eta = folds(study, frame), np.zeros(len(frame))
    for number in np.unique(fold):
        beta = estimates(run_directly(plain, *tables(frame[fold != number])))
        eta[fold == number] = (beta[0] + frame[["x", "z"]] @ beta[1:])[fold == number]
    assert_calibration(run_directly(study, *tables(frame)).cross_validation, family, frame, eta)


def test_reml_counts_the_patients_of_weighted_folds():
    frame = patients().assign(w=1 + 9 * (np.arange(360) < 40))
    plain = Study(formula="level ~ x + z + (1 | site)", family="gaussian", weights="w")
    study, eta = plain.model_copy(update={"cross_validate": "sites"}), np.zeros(len(frame))
    for number in range(3):
        beta = estimates(run_directly(plain, *tables(frame[frame.site != number])))
        eta[frame.site == number] = (beta[0] + frame[["x", "z"]] @ beta[1:])[frame.site == number]
    rmse = np.average((frame.level - eta) ** 2, weights=frame.w) ** 0.5
    assert run_directly(study, *tables(frame)).cross_validation.rmse == pytest.approx(rmse, 1e-7)


PLAN = Plan(
    variables=(
        Coded(name="x", incomplete=False),
        Coded(name="smoker", incomplete=True, shares=(0.5, 0.5)),
        Coded(name="z", incomplete=True),
        Coded(name="drinks", incomplete=True, matched=True),
        Coded(name="aid", incomplete=False, auxiliary=True),
    )
)


@pytest.mark.parametrize("effects", [None, "fixed"])
def test_held_out_outcomes_cannot_influence_any_imputation_of_their_fold(effects):
    """The sums that the chains learn from stay the same, and so do the values that they give."""
    keys = {"impute": 2, "auxiliary": ["aid"], "cross_validate": "rows", "site_effects": effects}
    study = Study(formula="level ~ x + smoker + z + drinks", family="gaussian", **keys)
    frame = with_gaps(patients(150), "smoker", "z", "drinks")
    held_out, plan = folds_of(site_of(study, dict(frame)), 0) == 0, PLAN.with_outcome(0, 1)
    size = plan.regressions(site_of(study, dict(frame)).design)[-1].at.stop
    draws = np.random.default_rng(2).normal(0, 0.4, (2, size))
    fold = {
        "fold": 0,
        "deal": 0,
        "smallest": Pooled(rows=30, terms=5, smallest_cell=9, smallest_cell_name=""),
    }

    def imputed(rows):
        changed = frame.assign(level=frame.level.where(~rows, 5 - frame.level))
        site = site_of(study, dict(changed))
        asked = {"plan": plan, "first": 0, "draws": draws, "modes": draws, **fold}
        sums = [answer_at(site, "training_imputation_cycle", cycle=c, **asked) for c in range(3)]
        for number in range(5):
            answer_at(site, "held_out_imputation", plan=PLAN, deal=0, held_out=number, draws=draws)
        x = resolved(site, View(completed=Completion(kind="held out"))).rows.x
        return np.array(sums), x[:, held_out]

    (sums, x), (same_sums, same_x) = imputed(held_out & False), imputed(held_out)
    assert np.isfinite(x).all()
    assert np.array_equal(sums, same_sums)
    assert np.array_equal(x, same_x)
    assert not np.allclose(sums, imputed(~held_out)[0])


def test_held_out_figures_are_those_of_patients_whose_gaps_are_filled_without_the_outcome():
    frame = patients(1500)
    gappy = with_gaps(frame, "z", share=0.5)
    plain = Study(formula="y ~ x + z", impute=5)
    study = plain.model_copy(update={"cross_validate": "rows", "cv_folds": 3})
    found, alone = (run_directly(each, *tables(gappy)) for each in (study, plain))

    def auc(z):
        eta = 0.5 * frame.x + z
        return mannwhitneyu(eta[frame.y == 1], eta[frame.y == 0])[0] / frame.y.var() / 1500**2

    # Imputing with the outcome would give about the AUC of knowing every value.
    honest, flattering = auc(gappy.z.fillna(0.6 * frame.x)), auc(frame.z)
    assert flattering - honest > 0.025
    assert found.cross_validation.auc == pytest.approx(honest, abs=0.01)
    assert found.cross_validation.calibration_slope == pytest.approx(1, abs=0.1)
    assert np.array_equal(estimates(found), estimates(alone))
    assert found.exchanges <= alone.exchanges + 10


@pytest.mark.parametrize(
    "keys",
    [{"site_effects": "random", "cross_validate": "sites"}, {"firth": True, "cv_folds": 2}],
    ids=["random", "firth"],
)
def test_a_masked_study_says_what_it_did(keys, tmp_path):
    frame, keys = with_gaps(patients(), "z", "drinks"), {"cross_validate": "rows"} | keys
    found = fedlogit.fit(
        "y ~ x + z + drinks", frame, site_column="site", impute=2, auxiliary=["aid"], **keys
    )
    assert 0.6 < found.to_dict()["cross_validation"]["auc"] < found.auc
    found.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "held-out records were imputed without their outcomes" in page
    assert "Values of drinks were drawn from those observed at the same site, by predictive" in page
    assert "also used aid as an auxiliary variable" in page


@pytest.mark.parametrize("keys", [{"impute": 2}, {"site_effects": "fixed"}])
def test_format_2_refuses_it(keys):
    with pytest.raises(PolicyError, match="cross-validation with imputation or site effects"):
        Policy(format=2).check_study(Study(formula="y ~ x", cross_validate="rows", **keys), [])
