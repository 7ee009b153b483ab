"""How much the noise will cost a fit, from numbers that the analyst knows beforehand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pydantic import Field

from fedlogit.common.base.limits import MAX_SITES, MAX_TERMS
from fedlogit.common.base.schema import Record
from fedlogit.common.privacy.accounting import DEFAULT_DELTA, epsilon_of, rho_of, total_noise
from fedlogit.coordinator.analyses.privacy.newton import CHEAP, LONGEST, heaviest, noise_floor

#: Standard errors this many times the exact ones are swamped, and this many will do.
SWAMPED, WILL_DO = 2.0, 1.5
# Typical of risk models: what the predictors leave of the outcome's variance, and what the weights
# cost in variance.
_UNEXPLAINED, _WEIGHTS = 0.75, 1.03
# The part of the budget that reaches the estimate, and how it falls as the search gets harder.
# Both are fitted to the `privacy` benchmark.
_FOR_THE_ESTIMATE, _SEARCH = 0.64, 18


@dataclass(frozen=True)
class Forecast:
    rows: float
    event_rate: float
    #: With the intercept.
    coefficients: int
    sites: int
    rho: float

    @property
    def _information(self) -> float:
        return self.rows * self.event_rate * (1 - self.event_rate) * _UNEXPLAINED

    @property
    def _longest(self) -> float:
        return 1.1 * LONGEST * math.sqrt(self.coefficients)

    def _blur(self, part: float) -> float:
        """The noise in the information, over the information, for this part of the budget."""
        noise = heaviest(self._longest, self.event_rate) * total_noise(self.rho * part, self.sites)
        return noise_floor(noise, self.coefficients) / self._information

    @property
    def inflation(self) -> float:
        """A typical standard error, over that of the exact fit."""
        part = _FOR_THE_ESTIMATE / (1 + _SEARCH * self._blur(1.0))
        noise = self._longest * total_noise(self.rho * part, self.sites)
        return math.sqrt(_WEIGHTS + noise**2 / self._information)

    @property
    def can_be_fitted(self) -> bool:
        """Whether the cheap rounds can tell the information from their noise."""
        return self._blur(CHEAP[1]) < 2 / 3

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


class Plan(Record):
    #: A typical standard error over that of the exact fit. None if the fit would be refused.
    inflation: float | None
    #: Either of these, with all else as it is, would bring that to 1.5.
    epsilon_needed: float
    rows_needed: int

    def __str__(self) -> str:
        if self.inflation is None:
            forecast = "The noise would swamp the fit."
        else:
            forecast = f"Standard errors would be about {self.inflation:.2f} times the exact ones."
        return (
            f"{forecast}\nFor {WILL_DO} times or less, it takes an epsilon of "
            f"{self.epsilon_needed:g}, or {self.rows_needed:,} rows.\nRare levels, and values that "
            "take up little of their range, need more."
        )


class PlanRequest(Record):
    """A fit that an analyst has in mind."""

    rows: int = Field(ge=1, le=10**12)
    event_rate: float = Field(ge=1e-9, le=1 - 1e-9)
    coefficients: int = Field(ge=1, le=MAX_TERMS)
    sites: int = Field(ge=1, le=MAX_SITES)
    epsilon: float = Field(ge=0.001, le=1e9)
    delta: float = Field(DEFAULT_DELTA, ge=1e-30, le=0.01)

    def plan(self) -> Plan:
        rho = rho_of(self.epsilon, self.delta)
        forecast = Forecast(self.rows, self.event_rate, self.coefficients, self.sites, rho)
        return Plan(
            inflation=forecast.inflation if forecast.can_be_fitted else None,
            epsilon_needed=forecast.epsilon_needed(self.delta),
            rows_needed=forecast.rows_needed(),
        )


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
