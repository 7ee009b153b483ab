"""Imputation in a federation: through crashes, and under disclosure control."""

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import FedlogitError
from fedlogit.worker.disclosure.policy import Policy
from support.cohorts import by, estimates
from support.data import shared
from support.gaps import sites_of
from support.simulation import Faults, World
from support.totals import record_totals

GUARDED = {"format": 2}


def frames(case="absent at a site", rows=150):
    sites = enumerate(sites_of(case, 0, rows, 3))
    return {f"s{i}": pl.DataFrame(site).fill_nan(None) for i, site in sites}


def with_gaps(sites, name, counts):
    """`name` lacks only this many first values at each site."""
    row = pl.int_range(pl.len())
    return {
        site: frame.with_columns(pl.when(row >= count).then(name))
        for (site, frame), count in zip(sites.items(), counts, strict=True)
    }


def test_a_seed_gives_the_same_result_through_crashes():
    def outcome(seed, faults=None):
        world = World(frames(), policy=Policy(**GUARDED), faults=faults)
        options = {"impute": 2, "seed": seed, "site_effects": "fixed", "evaluate": False}
        return world, estimates(world.outcome("y ~ z + x", **options))

    crashed, found = outcome(1, Faults(crash=0.01, duplicate=0.05))
    assert crashed.crashes > 5
    assert found == pytest.approx(outcome(1)[1], rel=1e-9)
    assert found != pytest.approx(outcome(2)[1], rel=1e-4)


def test_the_heart_data_run_unattended():
    formula = "disease ~ age + sex + C(cp) + trestbps + chol + fbs + thalach + exang + oldpeak"
    sites, variables = by(shared("heart_disease"), "site"), {"chol": {"missing": ["0"]}}
    found = fedlogit.fit(
        formula, sites, impute=3, variables=variables, policy=GUARDED, evaluate=False
    )
    assert found.n > 910 and found.exchanges <= 25
    assert found.imputation.complete_n == 662


@pytest.mark.parametrize("policy", [GUARDED, {"format": 1}])
def test_the_few_rows_that_lack_a_variable_are_dropped(policy):
    sites = with_gaps(frames(), "z", [0, 1, 0])
    found = fedlogit.fit("y ~ z + x", sites, impute=2, policy=policy, evaluate=False)
    assert found.n == 449 and list(found.imputation.missing) == ["x"]
    assert "dropped and not imputed" in found.imputation.note


def test_a_complete_case_fit_with_a_small_cell_is_left_out():
    sites = frames()
    rare = pl.col("x").is_null() & (pl.int_range(pl.len()) % 2 == 0)
    sites = {name: frame.with_columns(rare=rare.cast(int)) for name, frame in sites.items()}
    sites["s1"][sites["s1"]["x"].is_not_null().arg_max(), "rare"] = 1
    found = fedlogit.fit("y ~ z + x + rare", sites, impute=2, policy=GUARDED, evaluate=False)
    assert found.n == 450 and not found.imputation.complete_cases
    assert "single out a few patients" in found.imputation.note


@pytest.mark.parametrize("policy", [GUARDED, {"format": 1}])
def test_a_level_is_not_made_large_by_its_missing_rows(policy):
    row = pl.int_range(pl.len())
    sites = {
        name: frame.with_columns(b=pl.when(row < 100).then((row < (name == "s1")).cast(int)))
        for name, frame in frames().items()
    }
    with pytest.raises(FedlogitError, match="fewer than 3 rows where `b`"):
        fedlogit.fit("y ~ z + b", sites, impute=2, policy=policy)


def test_two_data_sets_never_differ_by_exactly_one_row(monkeypatch):
    """Exact cross-products would give the `z` of a row whose level alone differs between chains."""
    row = pl.int_range(pl.len())
    sites = {name: frame.with_columns(b=row % 2) for name, frame in frames().items()}
    sites, totals = with_gaps(sites, "b", [3, 0, 0]), record_totals(monkeypatch)
    fedlogit.fit("y ~ z + b", sites, family="gaussian", impute=8, policy=GUARDED)
    cycles = [total for ask, total in totals if ask.function == "imputation_cycle"]
    # The last three are tallies, and before them comes the row of `b` in the information.
    products = np.concatenate([total.reshape(8, -1)[:, -5] for total in cycles])
    assert len(np.unique(products.round(9))) == len(products) > 2**3


def test_the_side_of_a_cut_is_not_made_large_by_missing_rows():
    sites = frames()
    second = pl.concat(sites.values())["x"].drop_nulls().sort()[-2]
    with pytest.raises(FedlogitError, match="fewer than 3 rows where `x` >"):
        fedlogit.fit(f"y ~ z + I(x > {second})", sites, impute=2, policy=GUARDED)


def test_a_series_of_studies_runs_unattended():
    world = World(frames(rows=300), policy=Policy(**GUARDED))
    world.outcome("y ~ z", name="first", evaluate=False)
    for name, formula in ("second", "y ~ z + x"), ("third", "y ~ z + rcs(x, c(-1, 0, 1))"):
        found = world.outcome(formula, name=name, impute=2, evaluate=name == "second")
        assert found.n == 900 and found.imputation.complete_cases
