"""Points any routine at a completed data set."""

from dataclasses import replace

from fedlogit.common.studies.imputation import Completion
from fedlogit.coordinator.engine.routine import Routine, T


def on(which: Completion | None, routine: Routine[T]) -> Routine[T]:
    """The innermost call decides. None is the rows as they are, with their gaps."""
    totals = None
    while True:
        try:
            asks = next(routine) if totals is None else routine.send(totals)
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]
        totals = yield [replace(a, arguments={"completed": which, **a.arguments}) for a in asks]
