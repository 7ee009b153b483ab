"""A sum that two analyses of a plan ask for in one exchange is computed once."""

from collections.abc import Callable
from typing import Any

from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.messages import Request, Task
from fedlogit.common.wire.packing import digest
from fedlogit.worker.engine.plan_rows import same_rows, same_work

#: These follow from the rows and the design alone, whatever the analysis goes on to do.
_OF_THE_ROWS = {"profile", "whole_profile", "likelihood", "warm_start"}


class Kept:
    """What a study keeps at the site between its tasks."""

    def __init__(self, turn: Turn, run: str) -> None:
        self._turn, self._prefix = turn, f"run/{run}/kept/"
        #: An answer that has read or changed any of it belongs to this study alone.
        self.used = False

    def get(self, key: str) -> Any:
        self.used = True
        return self._turn.get(self._prefix + key)

    def __setitem__(self, key: str, value: object) -> None:
        self.used = True
        self._turn.put(self._prefix + key, value)


class Remembered:
    """What a site keeps from one study to the next."""

    def __init__(self, turn: Turn) -> None:
        self._turn = turn

    def get(self, key: str) -> Any:
        return self._turn.get(f"remembered/{key}")

    def __setitem__(self, key: str, value: object) -> None:
        self._turn.put(f"remembered/{key}", value)


class SharedSums:
    """Only the work is shared. Each answer is checked and masked for its own analysis."""

    def __init__(self) -> None:
        self._sums: dict[bytes, Any] = {}

    def clear(self) -> None:
        self._sums.clear()

    def get(self, task: Task, request: Request, kept: Kept, compute: Callable[[], Any]) -> Any:
        study = task.study
        if not study.plan or study.impute or task.rows_of or task.mode == "open" or request.own:
            return compute()
        alike = same_rows if request.function in _OF_THE_ROWS else same_work
        key = digest([alike(study), task.sites, task.basis, request])
        if key in self._sums:
            return self._sums[key]
        found = compute()
        if not kept.used:
            self._sums[key] = found
        return found
