"""The test of heterogeneity and the consistency check."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2

import fedlogit
from fedlogit.common.studies.features import offered
from support.centres import OUTCOMES, centres, fit, glm
from support.cohorts import by
from support.data import shared

FORMULA = "y ~ age + weight + crp + male + sex12 + rare + packs + stage"
STAGES = {"variables": {"stage": {"levels": [0, 1, 2]}}}


def patients(sizes, seed=0):
    random, n = np.random.default_rng(seed), sum(sizes)
    return pl.DataFrame(
        {
            "site": np.repeat(np.arange(len(sizes)), sizes),
            "y": random.binomial(1, 0.2, n),
            "age": random.normal(62, 12, n).round(),
            "weight": random.normal(80, 15, n),
            "crp": random.lognormal(1, 1, n),
            "male": random.binomial(1, 0.72, n),
            "sex12": 1 + random.binomial(1, 0.25, n),
            "rare": random.binomial(1, 0.03, n),
            "packs": random.lognormal(2, 2, n) * random.binomial(1, 0.15, n),
            "stage": random.choice(3, n, p=[0.2, 0.65, 0.15]),
        }
    )


def spoilt(frame, column, values):
    return frame.with_columns(pl.when(site=1).then(values).otherwise(column).alias(column))


def sometimes(code, column):
    return pl.when(pl.int_range(pl.len()) % 10 == 0).then(code).otherwise(column)


FAULTS = {
    "pounds": ("weight", pl.col("weight") * 2.2),
    "a skewed column in a larger unit": ("crp", pl.col("crp") / 10),
    "a skewed column in a smaller unit": ("crp", pl.col("crp") * 88),
    "999": ("age", sometimes(999, "age")),
    "-99": ("age", sometimes(-99, "age")),
    "0": ("weight", sometimes(0, "weight")),
    "constant": ("weight", 80.0),
    "swapped": ("male", 1 - pl.col("male")),
    "1 and 2 swapped": ("sex12", 3 - pl.col("sex12")),
    "1 and 2 for 0 and 1": ("male", pl.col("male") + 1),
    "swapped outcome": ("y", 1 - pl.col("y")),
    "swapped levels": ("stage", pl.col("stage").replace({1: 2, 2: 1})),
    "absent level": ("stage", pl.col("stage").replace({2: 1})),
    "absent reference": ("stage", pl.col("stage").replace({0: 1})),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("sizes", [[200] * 4, [400, 150, 300], [6000, 4100, 300]], ids=str)
def test_a_fault_at_one_site_is_caught(fault, sizes, caplog):
    column, values = FAULTS[fault]
    found = fit(FORMULA, spoilt(patients(sizes), column, values), **STAGES)
    assert list(found.inconsistent) == [column]
    if sizes[0] < 1000:
        assert found.inconsistent[column] == 1
        assert any(each.startswith(f"`{column}` at one site") for each in found.warnings)
    assert f"site s1: `{column}" in caplog.text and "s1" not in " ".join(found.warnings)


@pytest.mark.parametrize("sizes", [[300] * 3, [3, 12, 30, 600], [5, 12, 25] * 10], ids=str)
def test_rows_dealt_at_random_raise_nothing(sizes):
    for seed in range(4):
        frame = patients(sizes, seed)
        # What is wrong everywhere is no difference between sites.
        frame = frame.with_columns(weight=pl.when(pl.col("crp") > 9).then(999).otherwise("weight"))
        for found in (
            fit(FORMULA, frame, firth=True, **STAGES),
            fit("packs ~ age", frame, family="gaussian"),
        ):
            assert not found.inconsistent and not any("sites" in each for each in found.warnings)


@pytest.mark.parametrize("value", [0, -1e3, 1e5])
@pytest.mark.parametrize("sizes", [[200, 10, 200], [20, 2000]], ids=str)
def test_no_flag_for_one_patient(value, sizes):
    frame = patients(sizes)
    frame[sizes[0], "weight"] = value
    assert not fit("age ~ weight", frame, family="gaussian").inconsistent


def test_a_column_that_describes_the_site_is_no_fault():
    frame = patients([200] * 4).with_columns(beds=100 + pl.col("site") ** 3, big=pl.col("site") % 2)
    assert not fit("y ~ age + beds + big", frame).inconsistent


def test_the_heart_data(caplog):
    frame = shared("heart_disease")
    found = fedlogit.fit("disease ~ age + sex + C(cp) + chol", frame, site_column="site")
    assert found.inconsistent == {"chol": 1} and "`chol` is 0 in 100% of the rows" in caplog.text
    found = fedlogit.fit("disease ~ age + sex + C(cp)", frame, site_column="site")
    test = found.heterogeneity
    assert (round(test.statistic, 1), test.df) == (44.2, 3)
    assert "Heterogeneity:" in str(found) and "--site-effects" in found.warnings[0]
    shuffled = frame.with_columns(pl.col("site").shuffle(0))
    assert not fedlogit.fit("disease ~ age + sex + chol", shuffled, site_column="site").warnings


@pytest.mark.parametrize("family", OUTCOMES)
def test_heterogeneity_against_the_pooled_fits_residuals(family):
    frame, formula = centres([3, 150, 200, 90, 60], 0.15), f"{OUTCOMES[family]} ~ x + b + t"
    oracle = glm(formula, frame, family)
    parts = oracle.resid_response, oracle.family.variance(oracle.mu) * oracle.scale
    residual, variance = (np.bincount(frame["site"], each) for each in parts)
    statistic = (residual**2 / variance).sum()
    test = fit(formula, frame, family=family).heterogeneity
    assert (test.statistic, test.df) == (pytest.approx(statistic, rel=1e-7), 4)
    assert test.p_value == pytest.approx(chi2.sf(statistic, 4), rel=1e-6)


def test_they_cost_no_exchange_and_are_asked_only_where_offered(monkeypatch):
    frame = patients([200] * 3)
    checked = fit("y ~ age", frame)
    monkeypatch.setattr("support.direct.offered", lambda: set(offered()) - {"site_checks"})
    plain = fit("y ~ age", frame)
    assert (checked.exchanges, checked.coefficients) == (plain.exchanges, plain.coefficients)
    assert checked.heterogeneity and not plain.heterogeneity and plain.sites_with_rows is None


def test_sites_counts_those_that_gave_rows():
    frame = patients([100] * 3)
    found = fedlogit.fit("y ~ age", by(spoilt(frame, "age", None), "site"))
    assert found.heterogeneity.df == 1 and "2 with rows, of 3 asked" in str(found)
