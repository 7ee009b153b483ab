"""Spends a study's budget. Each site keeps the same account, and would refuse an overdraft."""

from typing import NamedTuple

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.accounting import UNIT, WHOLE, total_noise
from fedlogit.common.privacy.studies import cost
from fedlogit.common.queries.privacy import Private
from fedlogit.coordinator.engine.routine import Context, Routine


class Noisy(NamedTuple):
    values: Floats
    #: The standard deviation of the noise in each.
    noise: float


class Budget:
    def __init__(self, context: Context) -> None:
        self.context, self._rho, self._left = context, cost(context.study), WHOLE

    @property
    def left(self) -> float:
        return self._left / WHOLE

    def noise(self, part: float) -> float:
        """In a total that one row moves by 1 at most, for this part of the whole budget."""
        return total_noise(self._rho * part, len(self.context.sites))

    def enough(self, noise: float, least: float, most: float) -> float:
        """The part that would leave this much noise."""
        return min(max((self.noise(1.0) / noise) ** 2, least), most)

    def buy(self, query: Private, part: float, unit: float = 1.0) -> Routine[Noisy]:
        """`part` is of the whole budget, and one row moves the total by `unit` at most."""
        share = min(max(int(part * WHOLE), 1), self._left)
        self._left -= share
        total = yield from self.context.ask(query.model_copy(update={"share": share}))
        return Noisy(total * (unit / UNIT), self.noise(share / WHOLE) * unit)
