"""The one version of a site's rows that a synchronous study sees, kept until the study ends."""

from collections.abc import Callable
from typing import Any

from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Task
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.reading.source import NotReadyError
from fedlogit.worker.sums.rows import Rows, join, load_rows

# Well under SQLite's limit for one value.
_PIECE_VALUES = 2**22
_STUDIES_IN_MEMORY = 4

#: Gives the rows that are in an EXPLORER run, for a study with the same design.
Learned = Callable[[Turn, str, Study], Rows]


class Snapshots:
    def __init__(self, gate: Gate, learned: Learned) -> None:
        self._gate, self._learned = gate, learned
        self._recent: dict[str, tuple[Rows, dict[object, Any]]] = {}

    def get(self, turn: Turn, task: Task) -> tuple[Rows, dict[object, Any]]:
        """The rows, and a cache that lasts as long as they are in memory."""
        run = task.run
        held = self._recent.pop(run, None)
        if held is None:
            while self._gate.keep_rows and len(self._recent) >= _STUDIES_IN_MEMORY:
                del self._recent[next(iter(self._recent))]
            pieces = [Rows(**turn.get(key)) for key in turn.keys(f"run/{run}/rows/")]
            held = join(pieces) if pieces else self._take(turn, task), {}
        self._recent[run] = held
        return held

    def forget(self, run: str) -> None:
        self._recent.pop(run, None)

    def _read(self, study: Study) -> Rows:
        source = self._gate.source
        parts = source.parts()
        rows = load_rows(source, study, parts)
        if len(parts) > 1 and source.parts() != parts:
            raise NotReadyError("the folder changed while it was read")
        return rows

    def _take(self, turn: Turn, task: Task) -> Rows:
        run, study = task.run, task.study
        if task.pooled:  # the rows of the profile are gone, and today's may be others
            raise FedlogitError(
                "it has lost this study's rows, as after a restore; submit it again"
            )
        rows = self._learned(turn, task.rows_of, study) if task.rows_of else self._read(study)
        if self._gate.keep_rows:
            size = _PIECE_VALUES // len(rows.x)
            for number, start in enumerate(range(0, max(rows.n, 1), size)):
                piece = rows.take(slice(start, start + size)).stored()
                losses = {} if number else {"dropped": rows.dropped, "missing": rows.missing}
                turn.put(f"run/{run}/rows/{number:06}", piece | losses)
        return rows
