"""What holds for each family in the list. A family that is added there is tested here."""

import json

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.models.base import Sample, get_family
from fedlogit.common.models.families import FAMILY_NAMES, RELEASED
from fedlogit.common.models.glm import Glm
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.features import needed
from fedlogit.common.studies.study import Study
from fedlogit.worker.sums.likelihood import likelihood_sums, local_fit
from fedlogit.worker.sums.rows import Rows
from support.graded import FRAME, GRADES, LEVELS, fit

ONE_COLUMN = [name for name in FAMILY_NAMES if not get_family(name).several_columns]
LATER = [name for name in ONE_COLUMN if name not in RELEASED]


def outcome(name):
    return "grade" if get_family(name).classes else "visits"


def estimates(rows):
    return [row.estimate for row in rows]


@pytest.mark.parametrize("name", ONE_COLUMN)
def test_the_sums_are_the_derivatives_of_the_deviance(name):
    family, random = get_family(name, tuple(LEVELS)), np.random.default_rng(0)
    z = np.vstack([np.ones(60), random.normal(size=(2, 60))])
    y = random.integers(2 if family.binary else 3, size=60).astype(float)
    sample = Sample(z, y, random.integers(3, size=60).astype(float), random.normal(size=60) / 3)
    beta = family.origin(3) + random.normal(size=family.size(3)) / 5
    sums = family.sums(sample, beta)
    for j, step in enumerate(1e-5 * np.eye(len(beta))):
        up, down = family.sums(sample, beta + step), family.sums(sample, beta - step)
        assert (down.deviance - up.deviance) / 4e-5 == pytest.approx(sums.score[j], abs=1e-6)
        assert (down.score - up.score) / 2e-5 == pytest.approx(sums.information[j], abs=1e-6)
    assert family.row_scores(sample, beta) @ sample.weights == pytest.approx(sums.score)
    assert family.row_deviances(sample, beta) @ sample.weights == pytest.approx(sums.deviance)
    if isinstance(family, Glm):
        rows = Rows(z, y, sample.weights, sample.offset)
        blocked = likelihood_sums(rows, Basis.identity(3), beta, family)
        assert blocked.to_vector() == pytest.approx(sums.to_vector())


def test_a_sites_own_fit_survives_rows_that_alternate():
    rows = Rows(np.array([np.ones(800), np.arange(800) // 400]), np.arange(800.0) % 2)
    assert np.abs(local_fit([rows], Basis.identity(2))).max() < 0.1


@pytest.mark.parametrize("name", LATER)
def test_conditions_splines_interactions_crude_estimates_and_the_report(name, tmp_path):
    y = outcome(name)
    found = fit(f"{y} ~ rcs(age, 3) * b + noise", name, include=["t > 0.6"], crude=True)
    kept = FRAME.filter(pl.col("t") > 0.6)
    assert estimates(found.coefficients) == pytest.approx(
        estimates(fit(found.formula, name, kept).coefficients)
    )
    alone = [row for row in fit(f"{y} ~ b", name, kept).coefficients if row.term == "b"]
    crude = [row for row in found.crude if row.term == "b"]
    assert [row.label for row in crude] == [row.label for row in alone]
    assert estimates(crude) == pytest.approx(estimates(alone))
    assert {test.term: test.df for test in found.term_tests}["noise"] == len(alone)

    found.save(tmp_path / "model.json")
    loaded = fedlogit.Result.load(tmp_path / "model.json")
    assert loaded.summary() == found.summary()
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"{get_family(name).title} regression" in page
    assert page.count("against a patient whose") == len(alone)


@pytest.mark.parametrize("name", LATER)
def test_weights_are_frequencies(name):
    formula = f"{outcome(name)} ~ age + b"
    repeated = FRAME[np.repeat(np.arange(FRAME.height), FRAME["w"]).tolist()]
    found = fit(formula, name, weights="w", robust=True)
    wanted = fit(formula, name, repeated, robust=True, start="zero")
    assert found.params == pytest.approx(wanted.params)
    assert found.std_errors == pytest.approx(wanted.std_errors)
    assert found.aic == pytest.approx(wanted.aic)


@pytest.mark.parametrize("name", LATER)
def test_imputation_uses_the_outcome(name):
    """Ages that were drawn without regard to it would lose a third of their slope."""
    formula, gaps = f"{outcome(name)} ~ age + b", pl.int_range(pl.len()) % 3 == 0
    frame = FRAME.with_columns(age=pl.when(~gaps).then("age"))
    found, whole = fit(formula, name, frame, impute=5, crude=True), fit(formula, name)
    for row, wanted in zip(found.coefficients, whole.coefficients, strict=True):
        assert abs(row.estimate - wanted.estimate) < 1.3 * row.std_error
    assert found.n == FRAME.height
    assert len(found.imputation.complete_cases) == len(found.coefficients)
    assert all(getattr(found, key) for key, _ in get_family(name).reported)
    assert "Missing information" in found.summary()
    assert not any(found.predict(FRAME[:3]).null_count().row(0))


@pytest.mark.parametrize("name", LATER)
def test_selection(name):
    variables = GRADES if get_family(name).classes else None
    found = fedlogit.select(
        f"{outcome(name)} ~ noise + age", FRAME,
        site_column="site", family=name, variables=variables, fold_count=3,
    )  # fmt: skip
    assert found.selected[0] == "age"
    wanted = fit(f"{outcome(name)} ~ age", name)
    # Held out, the loss of each patient is a little above that of the fit.
    assert 1 < found.selection.path[1].score / (wanted.aic / 2 / wanted.n - 0.012) < 1.03


@pytest.mark.parametrize("name", LATER)
@pytest.mark.parametrize(
    "option",
    [{"site_effects": "fixed"}, {"cross_validate": "rows"}, {"firth": True}, {"threshold": 0.2}],
)
def test_what_needs_another_family_is_refused_by_name(name, option):
    with pytest.raises(InputError, match=next(iter(option))):
        fit(f"{outcome(name)} ~ age", name, **option)


@pytest.mark.parametrize("name", LATER)
def test_it_is_a_feature_that_format_2_refuses(name):
    formula = f"{outcome(name)} ~ age"
    assert f"the {name} family" in needed(Study(formula=formula, family=name))
    with pytest.raises(FedlogitError, match=rf"the {name} family.*--format 3"):
        fit(formula, name, policy={"format": 2})
    assert json.loads(fit(formula, name, policy={"format": 1}).to_json())["family"] == name
