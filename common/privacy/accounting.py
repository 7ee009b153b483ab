"""Between (epsilon, delta) and rho, the cost in zero-concentrated differential privacy.

Costs in rho add up, even when each is chosen in the light of earlier answers (Bun and Steinke
2016; Feldman and Zrnic 2021). OpenDP converts them, by the bound of Canonne, Kamath and Steinke
(2020). It is imported late, so that a fit without privacy does not wait for it.
"""

import math
from functools import lru_cache

from fedlogit.common.errors import FedlogitError

DEFAULT_DELTA = 1e-6
#: One patient moves a released vector of integers by at most this, in Euclidean length.
UNIT = 2**24
#: A study's cost is spent in shares, which are whole numbers that add up to this at most.
WHOLE = 1_000_000

# OpenDP's conversion overflows not far above this.
_LARGEST_RHO = 1e4
# Below this scale a sum of discrete Gaussians is no longer as private as one (Kairouz, Liu and
# Steinke 2021). At it, their correction is under exp(-2500).
_LEAST_SCALE = 16.0


def require_opendp() -> None:
    try:
        import opendp  # noqa: F401
    except ImportError:
        raise FedlogitError(
            "differential privacy needs OpenDP, which is not installed; it has no build for "
            "Windows on ARM, so use an x86-64 Python there"
        ) from None


@lru_cache(maxsize=256)
def epsilon_of(rho: float, delta: float) -> float:
    if rho <= 0:
        return 0.0
    if rho > _LARGEST_RHO:
        return rho + 2 * math.sqrt(rho * -math.log(delta))
    require_opendp()
    from opendp.combinators import make_zCDP_to_approxDP
    from opendp.domains import atom_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import absolute_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    gaussian = make_gaussian(atom_domain(T="i64"), absolute_distance(T="f64"), (2 * rho) ** -0.5)
    return float(make_zCDP_to_approxDP(gaussian).map(1.0).epsilon(delta))  # type: ignore[no-untyped-call]


@lru_cache(maxsize=256)
def rho_of(epsilon: float, delta: float) -> float:
    """The most that may be spent, to within a thousandth, and never more."""
    if epsilon <= 0 or math.isinf(epsilon):
        return max(epsilon, 0.0)
    log = -math.log(delta)
    best = (epsilon / (math.sqrt(log + epsilon) + math.sqrt(log))) ** 2  # Bun and Steinke's
    rho, aim = best, epsilon * (1 - 1e-4)
    for _ in range(12):
        found = epsilon_of(rho, delta)
        if found <= epsilon:
            best = max(best, rho)
            if found >= epsilon * (1 - 5e-4):
                break
        # Epsilon grows like the root of rho at first, and like rho in the end.
        power = 2 * found / (found + rho) if found > 0 else 1.0
        rho *= (aim / found) ** max(power, 1.0) if found > 0 else 4.0
    return best


def site_scale(rho: float, sites: int) -> float:
    """The noise that each site adds to each integer, for a release that costs `rho`.

    The other sites' noise suffices alone, since a site knows its own.
    """
    return max(UNIT / math.sqrt(2 * rho * max(sites - 1, 1)) * (1 + 1e-12), _LEAST_SCALE)


def total_noise(rho: float, sites: int) -> float:
    """The standard deviation of the noise in a total, in patients."""
    return site_scale(rho, sites) * math.sqrt(sites) / UNIT
