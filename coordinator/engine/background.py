"""Routines that are advanced one exchange at a time, so that they can be left or taken up later."""

from collections.abc import Sequence
from typing import Any, Generic

from fedlogit.coordinator.engine.routine import Ask, Routine, T, U


class Running(Generic[T]):
    """A routine that has begun. It may yield no asks, to wait for another routine."""

    result: T

    def __init__(self, routine: Routine[T]) -> None:
        self._routine: Any = routine
        self.asks: list[Ask] = []
        self.done = False
        self.resume(None)

    def resume(self, totals: list[Any] | None) -> None:
        try:
            self.asks = self._routine.send(totals)
        except StopIteration as finished:
            self.asks, self.done, self.result = [], True, finished.value

    def beside(self, other: Routine[U]) -> Routine[U]:
        """Goes on in the other routine's exchanges, and pauses when that one ends."""
        main = Running(other)
        while not main.done:
            yield from one_exchange([main, self])
        return main.result

    def finish(self) -> Routine[T]:
        while not self.done:
            yield from one_exchange([self])
        return self.result


def one_exchange(routines: Sequence[Running[Any]]) -> Routine[None]:
    """They are resumed in this order, so each sees what those before it made of their totals."""
    going = [each for each in routines if not each.done]
    asks = [ask for each in going for ask in each.asks]
    totals = iter((yield asks) if asks else ())
    for each in going:
        each.resume([next(totals) for _ in each.asks])
