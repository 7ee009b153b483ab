"""Sums that travel in the exchanges that an analysis makes anyway."""

from collections.abc import Callable

from fedlogit.coordinator.engine.routine import Ask, Context, Routine, T, both


def with_rider(
    context: Context,
    analysis: Routine[T],
    rider: Routine[None],
    before_exchange: Callable[[], None] = lambda: None,
) -> Routine[T]:
    """The rider starts once the pooled rules have passed, since sites would refuse it earlier."""

    def rest(asks: list[Ask]) -> Routine[T]:
        while True:
            before_exchange()
            try:
                asks = analysis.send((yield asks))
            except StopIteration as finished:
                result: T = finished.value
                return result

    try:
        asks = next(analysis)
        while context.pooled is None:
            asks = analysis.send((yield asks))
    except StopIteration as finished:
        early: T = finished.value
        return early
    _, result = yield from both(rider, rest(asks))
    return result
