"""The conversions, against the formulas of the literature."""

import math

import numpy as np
import pytest

from fedlogit.common.privacy.accounting import UNIT, epsilon_of, rho_of, site_scale, total_noise
from support.private import epsilon_of_shift


def by_renyi_orders(rho, delta):
    """Corollary 13 of Canonne, Kamath and Steinke (2020), over a grid."""
    alpha = 1 + np.logspace(-4, 6, 200_000)
    terms = (-np.log(delta) - np.log(alpha)) / (alpha - 1) + np.log1p(-1 / alpha)
    return np.min(alpha * rho + terms)


@pytest.mark.parametrize("delta", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("epsilon", [0.05, 1, 3, 50])
def test_the_cost_is_all_that_the_guarantee_allows_and_no_more(epsilon, delta):
    rho = rho_of(epsilon, delta)
    assert 0.998 * epsilon < by_renyi_orders(rho, delta) <= epsilon * (1 + 1e-8)
    assert epsilon_of(rho, delta) == pytest.approx(by_renyi_orders(rho, delta), rel=1e-6)
    assert epsilon_of_shift(math.sqrt(2 * rho), delta) < epsilon


def test_a_huge_epsilon_has_a_cost_too():
    assert 0.99e9 < epsilon_of(rho_of(1e9, 1e-6), 1e-6) <= 1e9 * (1 + 1e-12)


@pytest.mark.parametrize("sites", [1, 2, 3, 16, 250])
def test_the_noise_suffices_without_any_one_sites_share(sites):
    unknown = site_scale(0.02, sites) ** 2 * max(sites - 1, 1)
    assert 0.02 * (1 - 1e-9) < UNIT**2 / (2 * unknown) <= 0.02
    assert total_noise(0.02, sites) == pytest.approx(5 * math.sqrt(sites / max(sites - 1, 1)))
