"""The estimates of multiple imputation, against R's mice, a closed form and the truth."""

import json

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import InputError
from fedlogit.common.intake.checks import check_study
from fedlogit.common.studies.study import Study
from support.cohorts import by, errors, estimates
from support.data import cli, shared
from support.direct import run_directly
from support.gaps import CASES, sites_of

HEART = "disease ~ age + sex + C(cp) + trestbps + chol + fbs + thalach + exang + oldpeak"
# mice 3.15, m = 20, the mean of seeds 1 and 2. The call is in benchmarks/imputation.py.
MICE = [
    -2.074,
    0.02442,
    1.473,
    -1.059,
    -0.2596,
    1.132,
    -0.00084,
    0.004513,
    0.5433,
    -0.01727,
    0.978,
    0.5362,
]
MICE_ERRORS = [
    1.285,
    0.01127,
    0.2419,
    0.4313,
    0.391,
    0.3814,
    0.005197,
    0.001891,
    0.2801,
    0.004219,
    0.2211,
    0.1023,
]


def test_the_heart_data_agree_with_mice():
    sites, variables = by(shared("heart_disease"), "site"), {"chol": {"missing": ["0"]}}
    found = fedlogit.fit(HEART, sites, impute=20, variables=variables)
    assert found.n == 920 and found.rounds <= 25 and found.imputation.converged
    assert np.abs((estimates(found) - MICE) / MICE_ERRORS).max() < 0.4
    assert errors(found) == pytest.approx(MICE_ERRORS, rel=0.12)
    assert found.imputation.missing["chol"] == 202
    assert max(found.imputation.fmi, key=found.imputation.fmi.get) == "chol"
    assert 0.87 < found.auc < 0.9

    plain = fedlogit.fit(HEART, sites, variables=variables, evaluate=False)
    beside = [row.estimate for row in found.imputation.complete_cases]
    assert found.imputation.complete_n == plain.n == 662
    assert beside == pytest.approx(estimates(plain), rel=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_it_finds_the_truth_where_complete_rows_do_not(case):
    truth = CASES[case].truth
    found = run_directly(CASES[case].study(impute=5), *sites_of(case, 0, rows=1000, count=4))

    def off(rows):
        return max(abs(r.estimate - truth[r.term]) / r.std_error for r in rows if r.term in truth)

    assert off(found.coefficients) < 3 and off(found.imputation.complete_cases) > 4
    assert found.exchanges <= 25 and found.imputation.converged


def test_a_linear_model_reaches_the_maximum_of_the_observed_likelihood():
    """With one incomplete normal predictor, that has a closed form (Anderson 1957)."""
    random = np.random.default_rng(1)
    x = random.normal(size=1500)
    y = x + random.normal(size=1500)
    seen = random.random(1500) < np.where(y > 0, 0.2, 0.7)
    slope, intercept = np.polyfit(y[seen], x[seen], 1)
    residual = np.var(x[seen] - intercept - slope * y[seen])
    expected = slope * y.var() / (residual + slope**2 * y.var())
    study = Study(formula="y ~ x", family="gaussian", impute=40)
    row = run_directly(study, {"y": y, "x": np.where(seen, x, np.nan)}).coefficients[1]
    assert abs(row.estimate - expected) < 0.4 * row.std_error


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ z + rcs(x, c(-1, 0, 1))", "include": ("z > -2",)},
        {"site_effects": "random"},
        {"robust": True, "crude": True},
        {"cluster": "id"},
        {"firth": True},
        {"formula": "y ~ I(x > 0) + offset(z)"},
    ],
    ids=lambda options: " ".join(options),
)
def test_with_few_gaps_each_option_gives_about_its_own_fit(options):
    random, whole, holed = np.random.default_rng(2), [], []
    for _ in range(3):
        z, x = random.normal(size=(2, 300))
        y = 1.0 * (random.logistic(size=300) < z + x + random.normal())
        whole.append({"y": y, "z": z, "x": x, "id": np.arange(300) // 3})
        holed.append(whole[-1] | {"x": np.where(np.arange(300) < 6, np.nan, x)})
    study = Study(**{"formula": "y ~ z + x"} | options)
    expected = run_directly(study, *whole)
    found = run_directly(study.model_copy(update={"impute": 4}), *holed)
    assert found.n == expected.n and found.rounds <= 25
    assert np.abs((estimates(found) - estimates(expected)) / errors(expected)).max() < 0.5
    assert errors(found) == pytest.approx(errors(expected), rel=0.1)
    for key in "term_tests", "nonlinearity_tests", "crude":
        assert [r.term for r in getattr(found, key)] == [r.term for r in getattr(expected, key)]
    assert (found.robust, found.firth, found.clusters) == (
        expected.robust,
        expected.firth,
        expected.clusters,
    )


def test_without_gaps_it_is_the_ordinary_fit():
    site = {k: np.nan_to_num(v) for k, v in sites_of("absent at a site", 0)[1].items()}
    found, plain = (run_directly(Study(formula="y ~ z + x", impute=m), site) for m in (5, None))
    assert estimates(found) == pytest.approx(estimates(plain)) and found.imputation.missing == {}


def test_chains_that_have_not_settled_are_warned_of():
    random = np.random.default_rng(3)
    x = random.normal(size=1500)
    y = x + random.normal(size=1500)
    site = {"y": y, "x": np.where(y < -1.7, x, np.nan)}
    found = run_directly(Study(formula="y ~ x", family="gaussian", impute=20), site)
    assert not found.imputation.converged
    assert any("had not settled" in warning for warning in found.warnings)


def test_a_file_may_lack_a_column_and_rows_without_an_outcome_are_dropped(tmp_path):
    frames = [pl.DataFrame(site).fill_nan(None) for site in sites_of("at random", 0, count=3)]
    words = pl.col("g").replace_strict({0.0: "a", 1.0: "b", 2.0: "c"}, default=None)
    frames = [frame.with_columns(words, pl.col("y").cast(int)) for frame in frames]
    frames[0] = frames[0].drop("g", "x")
    frames[1][0, "y"] = None
    files = [tmp_path / f"{number}.csv" for number in range(3)]
    for frame, file in zip(frames, files, strict=True):
        frame.write_csv(file)
    done = cli("fit", *files, "--formula", "y ~ z + x + b + g", "--impute", 3, "--json")
    found = json.loads(done.stdout)
    assert (found["n"], found["imputation"]["m"]) == (749, 3)
    assert "`g` has no value at 1 of the sites" in done.stderr
    assert [test["df"] for test in found["term_tests"]] == [1, 1, 1, 2]


@pytest.mark.parametrize(
    ("formula", "x", "message"),
    [
        ("y ~ z + x", lambda x: x * np.nan, "missing in every row"),
        ("y ~ z + x", lambda x: np.where(np.arange(250) < 20, x, np.nan), "nearly every row"),
        ("y ~ z + x", lambda x: x * 0 + 5, "same value"),
        ("y ~ z + I(x == 3)", lambda x: np.rint(3 * x), "equals a value"),
        ("y ~ w + x", lambda x: x, "no row has both `w` and `x`"),
    ],
)
def test_what_cannot_be_imputed_is_a_clear_error(formula, x, message):
    site = sites_of("absent at a site", 0)[1]
    site |= {"w": np.where(np.isnan(site["x"]), site["z"], np.nan), "x": x(site["x"])}
    with pytest.raises(InputError, match=message):
        run_directly(Study(formula=formula, impute=2), site)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"method": "explorer"}, "explorer"),
        ({"weights": "w"}, "weights"),
        ({"select": {}}, "select"),
        ({"share_predictions": True}, "share_predictions"),
    ],
)
def test_other_options_are_refused_by_name(options, name):
    with pytest.raises(InputError, match=f"impute does not go with .*{name}"):
        check_study(Study(formula="y ~ x", impute=5, **options))


def test_a_site_can_check_a_file_that_lacks_a_column(tmp_path):
    (tmp_path / "study.toml").write_text('formula = "y ~ z + x"\nimpute = 5\n')
    pl.DataFrame(sites_of("absent at a site", 0)[0]).drop("x").write_csv(tmp_path / "a.csv")
    done = cli("check", tmp_path / "study.toml", "--data", tmp_path / "a.csv")
    assert done.returncode == 0 and "x 250" in done.stdout and "Needs other" not in done.stdout
