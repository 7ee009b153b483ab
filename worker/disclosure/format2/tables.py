"""The rows over which Table 1 has summed each column, kept apart from the site's other sets.

Each column has its own missing rows. Totals of different columns cannot be subtracted, so one
memory for all would make most models wait after a Table 1.
"""

from collections.abc import Iterable, Mapping, Sequence

from fedlogit.common.runtime.logic import Turn
from fedlogit.worker.disclosure.format2.release_history import MAX_RUNS, Bits, ReleaseHistory

#: For each column.
_MAX_SETS = 300


class Tables:
    def __init__(self, turn: Turn, history: ReleaseHistory) -> None:
        self._turn, self._history = turn, history
        self._names: dict[str, list[str]] = turn.get("memory/tables") or {}
        #: The columns of each model.
        self._models: dict[str, list[str]] = turn.get("memory/models") or {}

    def has(self, column: str) -> bool:
        return column in self._names

    def residual_rows(self, column: str, sets: Sequence[Bits]) -> list[int]:
        """Against the earlier totals of this column, in tables and in models."""
        get = self._turn.get
        runs = (get(f"memory/run/{run}") for run, own in self._models.items() if column in own)
        models = {entry[-1] for run in filter(None, runs) for entry in run.values()}
        tables = [Bits.load(get(f"memory/table/{name}")) for name in self._names.get(column, ())]
        return self._history.residual_rows_among(models, [*tables, *sets])[len(tables) :]

    def add(self, sets: Mapping[str, Sequence[Bits]]) -> None:
        before = self._kept()
        for column, own in sets.items():
            names = dict.fromkeys([*self._names.get(column, ()), *(bits.name for bits in own)])
            self._names[column] = list(names)[-_MAX_SETS:]
            for bits in own:
                self._turn.put(f"memory/table/{bits.name}", bits.words.tobytes())
        for name in before - self._kept():
            self._turn.put(f"memory/table/{name}", None)
        self._turn.put("memory/tables", self._names)

    def add_model(self, run: str, columns: Iterable[str]) -> None:
        self._models[run] = sorted(columns)
        self._turn.put("memory/models", dict(list(self._models.items())[-MAX_RUNS:]))

    def _kept(self) -> set[str]:
        return {name for own in self._names.values() for name in own}
