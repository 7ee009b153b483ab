"""Chains that stop early, against chains that take all their cycles on the same rows.

`make simulate` sets FEDLOGIT_IMPUTED_SETS, and prints the table of docs/imputation.md.
"""

import os

import numpy as np
import pytest
from scipy.special import expit

from fedlogit.common.studies.study import Study
from support.courses import step_by_step
from support.direct import run_directly

SETS = int(os.environ.get("FEDLOGIT_IMPUTED_SETS", "0"))
TRUTH = np.array([0.7, -0.5, 0.6])
#: Each has the share of rows that lack a variable, those variables, and the study's options.
SCENARIOS = {
    "a tenth of a number": (0.1, ["x"], {}),
    "a quarter of a number": (0.25, ["x"], {}),
    "two fifths of a number": (0.4, ["x"], {}),
    "a tenth of a number and a flag, with site effects": (
        0.1, ["x", "flag"], {"site_effects": "fixed"},
    ),
    "a fifth of a number, in a linear model": (0.2, ["x"], {"family": "gaussian"}),
}  # fmt: skip


def tables(seed, share, gaps, family=None):
    """A value is far more often missing where the outcome and another predictor are high."""
    random, n = np.random.default_rng([24, seed]), 600
    z = random.normal(size=n)
    x = 0.6 * z + 0.8 * random.normal(size=n)
    flag = 1.0 * (random.random(n) < expit(x - 0.5))
    eta = TRUTH @ [x, z, flag] - 0.7
    y = eta + random.normal(size=n) if family else 1.0 * (random.random(n) < expit(eta))
    columns, odds = {"x": x, "z": z, "flag": flag, "y": y}, expit(z + y - 1)
    for name in gaps:
        lost = random.random(n) < share * odds / odds.mean()
        columns[name] = np.where(lost, np.nan, columns[name])
    return [{name: values[site::3] for name, values in columns.items()} for site in range(3)]


def imputed(seed, share, gaps, options, m=10):
    study = Study(name="s", formula="y ~ x + z + flag", impute=m, seed=seed, **options)
    return run_directly(study, *tables(seed, share, gaps, options.get("family")))


def slopes(result):
    return np.array([[row.estimate, row.std_error] for row in result.coefficients[1:]]).T


def test_chains_with_few_gaps_stop_early_and_agree_with_the_long_ones():
    short = imputed(1, 0.1, ["x"], {}, m=20)
    with step_by_step():
        long = imputed(1, 0.1, ["x"], {}, m=20)
    assert (short.imputation.cycles, long.imputation.cycles) == (8, 14)
    assert short.imputation.converged
    (estimates, errors), (wanted, wanted_errors) = slopes(short), slopes(long)
    assert np.abs((estimates - wanted) / wanted_errors).max() < 0.3
    assert errors == pytest.approx(wanted_errors, rel=0.1)


@pytest.mark.parametrize(("share", "m"), [(0.6, 10), (0.1, 4)])
def test_many_gaps_or_few_chains_take_every_cycle(share, m):
    assert imputed(1, share, ["x"], {}, m).imputation.cycles == 14


def test_a_site_without_the_variable_takes_every_cycle():
    sites = tables(1, 0, [])
    sites[0] = {name: values[:40] for name, values in sites[0].items()}
    sites[0]["x"] = np.full(40, np.nan)
    study = Study(name="s", formula="y ~ x + z + flag", impute=10)
    assert run_directly(study, *sites).imputation.cycles == 14


@pytest.mark.skipif(not SETS, reason="a long simulation")
@pytest.mark.parametrize("name", SCENARIOS)
def test_stopping_early_moves_neither_estimates_nor_errors(name):
    short = [imputed(seed, *SCENARIOS[name]) for seed in range(SETS)]
    with step_by_step():
        long = [imputed(seed, *SCENARIOS[name]) for seed in range(SETS)]
    found, wanted = (np.array(list(map(slopes, own))) for own in (short, long))
    shifts, ratios = (found - wanted)[:, 0] / wanted[:, 1], found[:, 1] / wanted[:, 1]
    covered = [(abs(own[:, 0] - TRUTH) < 1.96 * own[:, 1]).mean() for own in (found, wanted)]
    cycles = [np.mean([each.imputation.cycles for each in own]) for own in (short, long)]
    unsettled = [sum(not each.imputation.converged for each in own) for own in (short, long)]
    print(
        f"{name}: cycles {np.round(cycles, 1)}, shift {shifts.mean(axis=0).round(3)} SE (give or "
        f"take {(shifts.std(axis=0) / SETS**0.5).round(3)}), ratio of errors "
        f"{ratios.mean(axis=0).round(3)}, coverage {np.round(covered, 3)}, unsettled {unsettled}"
    )
    for values, none in (shifts, 0), (ratios, 1):
        assert (
            abs(values.mean(axis=0) - none) < 0.005 + 3.5 * values.std(axis=0) / SETS**0.5
        ).all()
