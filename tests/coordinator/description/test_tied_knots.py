"""Knots of a variable whose lowest or highest value most patients share."""

import numpy as np
import polars as pl
import pytest

import fedlogit

RANDOM = np.random.default_rng(1)
PACK = np.where(RANDOM.random(600) < 0.55, 0.0, RANDOM.integers(1, 60, 600))
DIED = RANDOM.integers(2, size=600)


def knots(values, count):
    frame = pl.DataFrame({"y": DIED, "x": values})
    sites = {f"s{i}": frame[i::3] for i in range(3)}
    formula = fedlogit.fit(f"y ~ rcs(x, {count})", sites, evaluate=False).formula
    return [float(knot) for knot in formula.split(" c(")[1].rstrip(")").split(",")]


@pytest.mark.parametrize(("count", "shares"), [(3, [0.5, 0.9]), (4, [0.05, 0.5, 0.95])])
def test_the_first_knot_is_the_value_after_the_zeros(count, shares):
    assert knots(PACK, count) == pytest.approx([1, *np.quantile(PACK[PACK > 1], shares)])


def test_the_last_knot_is_the_value_before_a_ceiling():
    x = 100 - PACK
    assert knots(x, 3) == pytest.approx([*np.quantile(x[x < 99], [0.5, 0.9]), 99])
