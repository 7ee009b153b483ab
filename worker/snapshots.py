"""The one version of a site's rows that a synchronous study sees, kept until the study ends."""

from typing import Any

from fedlogit.common.logic import Turn
from fedlogit.common.study import Study
from fedlogit.worker.gate import Gate
from fedlogit.worker.reading.source import NotReadyError
from fedlogit.worker.rows import Rows, join, load_rows

# Well under SQLite's limit for one value.
_PIECE_VALUES = 2**22
_STUDIES_IN_MEMORY = 4


class Snapshots:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._recent: dict[str, tuple[Rows, dict[object, Any]]] = {}

    def get(self, turn: Turn, run: str, study: Study) -> tuple[Rows, dict[object, Any]]:
        """The rows, and a cache that lasts as long as they are in memory."""
        held = self._recent.pop(run, None)
        if held is None:
            while self._gate.keep_rows and len(self._recent) >= _STUDIES_IN_MEMORY:
                del self._recent[next(iter(self._recent))]
            pieces = [Rows(**turn.get(key)) for key in turn.keys(f"run/{run}/rows/")]
            held = join(pieces) if pieces else self._take(turn, run, study), {}
        self._recent[run] = held
        return held

    def forget(self, run: str) -> None:
        self._recent.pop(run, None)

    def _take(self, turn: Turn, run: str, study: Study) -> Rows:
        source = self._gate.source
        parts = source.parts()
        rows = load_rows(source, study, parts)
        if len(parts) > 1 and source.parts() != parts:
            raise NotReadyError("the folder changed while it was read")
        if self._gate.keep_rows:
            size = _PIECE_VALUES // len(rows.x)
            for number, start in enumerate(range(0, max(rows.n, 1), size)):
                piece = rows.take(slice(start, start + size)).stored()
                losses = {} if number else {"dropped": rows.dropped, "missing": rows.missing}
                turn.put(f"run/{run}/rows/{number:06}", piece | losses)
        return rows
