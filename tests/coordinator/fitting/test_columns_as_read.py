"""The check for another unit at one site, in columns that are not predictors as they stand."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.studies.features import COLUMNS_AS_READ, offered
from fedlogit.worker.reading.tables.source import Batch
from fedlogit.worker.sums.samples import Sampler, rounded
from support.cohorts import by
from support.data import shared

FORMAT_2 = {"format": 2, "require_approval": False}
MODEL = {
    "formula": "y ~ age",
    "coefficients": [{"term": "Intercept", "estimate": -1.0}, {"term": "age", "estimate": 0.01}],
}
ANAEMIC = {"include": ["hb < 13"]}


def sites(factor=0.6206):
    """The second site has haemoglobin in mmol/L."""
    random, n = np.random.default_rng(1), 300
    return {
        f"s{i}": pl.DataFrame(
            {
                "y": random.binomial(1, 0.4, n),
                "age": random.normal(62, 12, n).round(),
                "sbp": random.normal(130, 15, n),
                "hb": random.normal(13, 1.5, n).round(1) * unit,
            }
        ).with_columns(w=(pl.col("hb") * 2).round())
        for i, unit in enumerate([1, factor, 1])
    }


def fit(formula, **options):
    return lambda data: fedlogit.fit(formula, data, **{"evaluate": False, **options})


USES = {
    "include": fit("y ~ age", **ANAEMIC),
    "include under format 2": fit("y ~ age", policy=FORMAT_2, **ANAEMIC),
    "include that empties the site": fit("y ~ age + hb", include=["hb > 12"]),
    "offset": fit("y ~ age + offset(log(hb))", family="poisson"),
    "weights": fit("y ~ age", weights="w"),
    "outcome with a cut-off": fit("I(hb < 13) ~ age"),
    "cut-off": fit("y ~ age + I(hb < 14)"),
    "interaction": fit("y ~ age + age:hb"),
    "linear model": fit("sbp ~ age", family="gaussian", **ANAEMIC),
    "impute": fit("y ~ age", impute=2, **ANAEMIC),
    "explorer": fit("y ~ age + hb", method="explorer", evaluate=True),
    "explorer with include": fit("y ~ age", method="explorer", evaluate=True, **ANAEMIC),
    "describe": lambda data: fedlogit.describe("y ~ age + hb", data),
    "validate": lambda data: fedlogit.validate(MODEL, data, **ANAEMIC),
    "select": lambda data: fedlogit.select("y ~ age + sbp", data, evaluate=False, **ANAEMIC),
    "extend": lambda data: fedlogit.extend(
        "y ~ age + sbp", data, external=MODEL, estimator="cml", evaluate=False, **ANAEMIC
    ),
}


@pytest.mark.parametrize("use", USES)
def test_another_unit_is_caught_wherever_the_column_is_used(use, caplog):
    found, name = USES[use](sites()).to_dict(), "w" if use == "weights" else "hb"
    assert sum(each.startswith(f"`{name}` at one site") for each in found["warnings"]) == 1
    assert f"site s1: `{name}` has mean" in caplog.text
    assert use == "describe" or found["inconsistent"][name] == 1


@pytest.mark.parametrize("use", ["include", "linear model", "describe", "validate"])
def test_it_costs_no_exchange_and_is_asked_only_where_offered(use, monkeypatch):
    checked = USES[use](sites(1)).to_dict()
    assert not any("looks unlike" in each for each in checked["warnings"])
    released = tuple(name for name in offered() if name != COLUMNS_AS_READ)
    monkeypatch.setattr("fedlogit.coordinator.lifecycle.versions.offered", lambda: released)
    plain = USES[use](sites(1)).to_dict()
    assert plain["exchanges"] == checked["exchanges"]
    assert len(plain["shared"]) == len(checked["shared"]) - 1


def test_a_column_that_names_the_site_is_no_fault():
    data = {
        name: own.with_columns(beds=200 * 4**i) for i, (name, own) in enumerate(sites().items())
    }
    assert not fit("y ~ age", include=["beds < 1000"])(data).to_dict()["inconsistent"]


def test_one_extreme_patient_does_not_move_what_a_site_sends():
    class Column:
        parts = keys = ids = labels = None

        def read(self, values, _):
            yield Batch({"x": values}, str)

    def sent(last):
        sampler = Sampler(Column(), ["x"])
        list(sampler.read(np.append(np.arange(100.0), last), ()))
        return rounded(sampler.samples()["x"])

    assert sent([]) == sent([50]) == sent([np.nan])
    assert sent([99]) == sent([1e9])


def test_many_zeros_are_no_fault_under_format_2():
    rotterdam = by(shared("breast").filter(cohort="rotterdam"), "site")
    found = fit("rfs ~ age + nodes + pgr", policy=FORMAT_2)(rotterdam).to_dict()
    assert found["inconsistent"] == {}


def test_zero_for_missing_is_still_caught_under_format_2():
    data = sites(1)
    data["s1"] = data["s1"].with_columns(pl.col("sbp") * (pl.int_range(pl.len()) % 3 > 0))
    assert fit("y ~ sbp", policy=FORMAT_2)(data).to_dict()["inconsistent"] == {"sbp": 1}


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {}),
        ("y", {"firth": True}),
        ("y", {"family": "poisson"}),
        ("sbp", {"family": "gaussian"}),
    ],
)
def test_no_test_of_heterogeneity_with_the_site_as_a_column(outcome, options):
    data = {name: own.with_columns(centre=pl.lit(name)) for name, own in sites(1).items()}
    assert fit(f"{outcome} ~ age", **options)(data).to_dict()["heterogeneity"]["df"] == 2
    assert not fit(f"{outcome} ~ age + centre", **options)(data).to_dict().get("heterogeneity")
