"""Counts, mostly-zero and bounded variables are imputed with values like those observed."""

import numpy as np
import pytest

from fedlogit.common.stats.logistic import expit
from fedlogit.common.studies.features import MATCHING, offered
from fedlogit.common.studies.study import Study
from fedlogit.worker.imputation.data_sets import DataSets
from support import direct
from support.direct import run_directly

SHAPES = {
    "mostly zero": lambda r, z: (
        (r.random(len(z)) < expit(z / 2 - 1.5)) * (1 + r.poisson(2, len(z)))
    ),
    "count": lambda r, z: r.poisson(np.exp(z / 2)),
    "bounded": lambda r, z: np.minimum(97 + z + 2 * r.normal(size=len(z)), 98),
    "normal": lambda r, z: z / 2 + r.normal(size=len(z)),
}


def sample(shape, seed, effect=lambda x: x > 0, family="binomial", rows=600):
    """Three sites, whole and with about 40% of `x` missing, by the outcome and by `z`."""
    random, whole, holed = np.random.default_rng(seed), [], []
    for _ in range(3):
        z = random.normal(size=rows)
        x = 1.0 * SHAPES[shape](random, z)
        eta = z / 2 + effect(x) - 1
        y = 1.0 * (random.logistic(size=rows) < eta)
        y = y if family == "binomial" else eta + random.normal(size=rows)
        lost = random.random(rows) < expit(z / 2 + (y > 0) - 0.7)
        whole.append({"y": y, "z": z, "x": x})
        holed.append({"y": y, "z": z, "x": np.where(lost, np.nan, x)})
    return whole, holed


def test_a_mostly_zero_count_keeps_its_effect():
    """Normal draws give about three quarters of it."""
    study, ratios = Study(formula="y ~ z + I(x > 0)", family="gaussian"), []
    for seed in range(3):
        whole, holed = sample("mostly zero", seed, family="gaussian")
        found = run_directly(study.model_copy(update={"impute": 4}), *holed)
        expected = run_directly(study, *whole)
        ratios.append(found.coefficients[2].estimate / expected.coefficients[2].estimate)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("shape", SHAPES)
def test_only_a_normal_number_gets_values_that_its_site_has_not_seen(shape, monkeypatch):
    put, seen = DataSets.put, []

    def watched(data, *arguments):
        put(data, *arguments)
        seen.append(np.isin(data.values["x"], data.site.rows.variables["x"]).all())

    monkeypatch.setattr(DataSets, "put", watched)
    found = run_directly(
        Study(formula="y ~ z + x", impute=2), *sample(shape, 0, np.cos, rows=150)[1]
    )
    assert all(seen) == (shape != "normal") == (found.imputation.matched == ["x"])
    assert not any("drew normal numbers" in warning for warning in found.warnings)


def test_a_site_without_donors_is_warned_of():
    _, holed = sample("mostly zero", 0, rows=150)
    holed[0]["x"][8:] = np.nan
    found = run_directly(Study(formula="y ~ z + x", impute=2), *holed)
    assert any("`x` is a count" in warning for warning in found.warnings)


def test_without_the_feature_nothing_is_matched_and_it_takes_as_many_exchanges(monkeypatch):
    study, holed = Study(formula="y ~ z + x", impute=2), sample("count", 0, rows=150)[1]
    matched = run_directly(study, *holed)
    monkeypatch.setattr(direct, "offered", lambda: set(offered()) - {MATCHING})
    before = run_directly(study, *holed)
    assert before.imputation.matched == [] and matched.exchanges <= before.exchanges
