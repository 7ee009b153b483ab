"""How much the noise will cost a fit, from numbers that the analyst knows beforehand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fedlogit.common.privacy.accounting import epsilon_of, rho_of, total_noise
from fedlogit.coordinator.privacy.newton import CHEAP, HEAVIEST, LONGEST, noise_floor

#: Standard errors this many times the exact ones are swamped, and this many will do.
SWAMPED, WILL_DO = 2.0, 1.5
# Typical of risk models: what the predictors leave of the outcome's variance, the part of the
# budget that reaches the estimate, and what the weights cost in variance.
_UNEXPLAINED, _FOR_THE_ESTIMATE, _WEIGHTS = 0.75, 0.6, 1.05


@dataclass(frozen=True)
class Outlook:
    rows: float
    event_rate: float
    #: With the intercept.
    coefficients: int
    sites: int
    rho: float

    @classmethod
    def of(
        cls, rows: float, rate: float, coefficients: int, sites: int, epsilon: float, delta: float
    ) -> "Outlook":
        return cls(rows, rate, coefficients, sites, rho_of(epsilon, delta))

    @property
    def _information(self) -> float:
        return self.rows * self.event_rate * (1 - self.event_rate) * _UNEXPLAINED

    @property
    def _longest(self) -> float:
        return 1.1 * LONGEST * math.sqrt(self.coefficients)

    @property
    def inflation(self) -> float:
        """A typical standard error, over that of the exact fit."""
        noise = self._longest * total_noise(self.rho * _FOR_THE_ESTIMATE, self.sites)
        return math.sqrt(_WEIGHTS + noise**2 / self._information)

    @property
    def can_be_fitted(self) -> bool:
        """Whether the cheap rounds can tell the information from their noise."""
        noise = HEAVIEST * self._longest**2 * total_noise(self.rho * CHEAP[1], self.sites)
        return self._information > 1.5 * noise_floor(noise, self.coefficients)

    @property
    def will_do(self) -> bool:
        return self.can_be_fitted and self.inflation <= WILL_DO

    def rows_needed(self, shortfall: float = 0) -> int:
        """`shortfall` is how many times too large a fit has shown the noise to be."""
        rows = _least(lambda rows: replace(self, rows=rows).will_do)
        return math.ceil(_rounded_up(max(rows, self.rows * shortfall**2)))

    def epsilon_needed(self, delta: float, shortfall: float = 0) -> float:
        rho = _least(lambda rho: replace(self, rho=rho).will_do)
        return _rounded_up(epsilon_of(max(rho, self.rho * shortfall**2), delta))


def _least(suffices: Callable[[float], bool]) -> float:
    low, high = 1e-12, 1e18
    while high > low * 1.001:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _rounded_up(value: float) -> float:
    """To two digits."""
    place = 10.0 ** (math.floor(math.log10(max(value, 0.001))) - 1)
    return float(f"{math.ceil(max(value, 0.001) / place) * place:.2g}")
