"""Rubin's rules against mice 3.15: mice(nhanes, m = 4, seed = 1), then lm(chl ~ bmi + age)."""

import numpy as np
import pytest

from fedlogit.common.stats.rubin import joint_test, missing_information, pool

ESTIMATES = np.array(
    [
        [-61.42957544, 7.412426270, 30.27709913],
        [-11.33490993, 6.084322084, 24.97187122],
        [11.31375415, 5.065474712, 28.03989436],
        [-50.39376079, 7.485880652, 29.65065490],
    ]
)
WITHIN = np.array(
    [
        [2846.75791365, -86.881061981, -269.418584504],
        [-86.881061981, 2.867281053, 5.587956711],
        [-269.418584504, 5.587956711, 67.500338866],
    ]
)


def test_degrees_of_freedom_and_missing_information_are_those_of_pool():
    _, total, dfs = pool(ESTIMATES, WITHIN, 22)
    assert dfs == pytest.approx([8.951279646, 8.070463371, 17.387934752])
    shares = missing_information(WITHIN, total, dfs)
    assert shares == pytest.approx([0.4463127984, 0.4834879147, 0.1831149883])


def test_the_joint_test_is_that_of_pool_compare():
    """That function reads only the diagonals."""
    beta, total, _ = pool(ESTIMATES, WITHIN, 22)
    slopes = beta[1:], *(np.diag(matrix.diagonal()[1:]) for matrix in (WITHIN, total))
    assert joint_test(*slopes, 4, 1e12) == pytest.approx((9.887207884, 21.18548293))
    assert joint_test(*slopes, 4, 22)[1] < 21


def test_the_joint_test_does_not_depend_on_the_contrasts():
    beta, total, _ = pool(ESTIMATES, WITHIN, 22)
    other = np.array([[1, 0, 0], [1, -1, 0], [0, 2, 3]])
    moved = other @ beta, other @ WITHIN @ other.T, other @ total @ other.T
    assert joint_test(*moved, 4, 22) == pytest.approx(joint_test(beta, WITHIN, total, 4, 22))
