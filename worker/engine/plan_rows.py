"""Each analysis's design, made from its plan's frozen rows and shared where it can be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.consistency import columns_as_read
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.row_choice import select
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Task
from fedlogit.common.wire.packing import digest
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.engine.snapshots import Snapshot
from fedlogit.worker.imputation.sets import without_rare_gaps
from fedlogit.worker.plans.columns import Columns
from fedlogit.worker.plans.earlier_rows import remember
from fedlogit.worker.plans.frozen import FrozenRows
from fedlogit.worker.privacy.rows import private_rows
from fedlogit.worker.reading.dataset import remarks_to
from fedlogit.worker.sums.profile import address
from fedlogit.worker.sums.rows import Rows, complete_rows
from fedlogit.worker.sums.samples import Sampler

#: An analysis that leaves rows out needs a copy of the rest. Beyond this many values in all such
#: copies, a further one is made anew for each exchange and not kept.
_COPIED_VALUES = 2**24
#: From this many values on, a design uses the frozen columns themselves.
_BORROWED_VALUES = 2**17
#: The keys of a study that bear on what is done with its rows, and not on the rows or the design.
_OF_THE_METHOD = {
    "start", "firth", "site_effects", "robust", "evaluate", "cross_validate", "cv_folds", "seed",
    "select", "deadline_hours",
}  # fmt: skip


def same_work(study: Study) -> bytes:
    """Analyses of one plan that have this in common give the same answer to any request."""
    assert study.plan is not None
    return digest([study.plan.run, study.plan.rows, study.model_dump(exclude={"name", "plan"})])


def same_rows(study: Study) -> bytes:
    """Analyses of one plan that have this in common have the same rows and design."""
    assert study.plan is not None
    rest = study.model_dump(exclude={"name", "plan", *_OF_THE_METHOD})
    return digest([study.plan.run, study.plan.rows, rest])


@dataclass
class _Held:
    snapshot: Snapshot
    plan: str
    rows_key: bytes
    #: The values that are not the frozen columns' own.
    copied: int


class PlanRows:
    def __init__(self, gate: Gate, frozen: FrozenRows) -> None:
        self._gate, self._frozen = gate, frozen
        self._held: dict[str, _Held] = {}
        #: The run whose copy there was no room for. It lasts until another is made.
        self._passing: str | None = None
        frozen.on_forget = self._forget_plan

    def get(self, turn: Turn, task: Task) -> Snapshot:
        run, study = task.run, task.study
        assert study.plan is not None
        if run in self._held:
            return self._held[run].snapshot
        first = turn.get(f"run/{run}/on frozen rows") is None
        if first and task.pooled:  # the rows of the profile are gone, and today's may be others
            raise FedlogitError(
                "it has lost this study's rows, as after a restore; submit it again"
            )
        columns, key = self._frozen.of(turn, study), same_rows(study)
        twin = next((held for held in self._held.values() if held.rows_key == key), None)
        if twin is None:
            self.forget(self._passing or "")
        rows = twin.snapshot.rows if twin else self._rows(columns, study)
        for values in columns.values.values():
            columns.sums.setdefault(address(values), None)
        cache: dict[object, Any] = {
            "column sums": columns.sums,
            "labels": columns.labels,
            "samples": self._samples(columns, study),
        }
        snapshot = Snapshot(rows, cache=cache, frozen_rows=columns.rows)
        self._held[run] = _Held(snapshot, study.plan.run, key, _copied(rows, columns))
        if sum({h.rows_key: h.copied for h in self._held.values()}.values()) > _COPIED_VALUES:
            self.forget(self._passing or "")
            self._passing = run
        if first:
            turn.put(f"run/{run}/on frozen rows", True)
            if columns.numbers is not None:
                kept = select(columns.batch(study_needs(study)).columns, columns.rows, study).kept
                remember(turn, self._gate, study.name, columns.numbers[kept], task.sites)
        return snapshot

    def forget(self, run: str) -> None:
        self._held.pop(run, None)

    def _forget_plan(self, plan: str) -> None:
        self._held = {run: held for run, held in self._held.items() if held.plan != plan}

    def _rows(self, columns: Columns, study: Study) -> Rows:
        batch = columns.batch(study_needs(study))
        if study.private:
            return private_rows(batch.columns, study)
        warn: Callable[[str], None] = remarks_to(self._gate.source)

        def count(text: str, rows: int) -> None:
            if rows:
                warn(f"{rows:,} {'row was' if rows == 1 else 'rows were'} {text}")

        rows = complete_rows(
            replace(batch, warn=warn, count=count), study, study_design(study), guarded=True,
            borrow_from=_BORROWED_VALUES,
        )  # fmt: skip
        return without_rare_gaps(rows, study, self._gate.policy.least_imputed)[0]

    def _samples(self, columns: Columns, study: Study) -> dict[str, Any]:
        if study.private:
            return {}
        sampler = Sampler(self._gate.source, columns_as_read(study))
        sampler.add(columns.batch(study_needs(study)))
        return sampler.samples()


def _copied(rows: Rows, columns: Columns) -> int:
    frozen = {values.ctypes.data for values in columns.values.values()}
    arrays = {values.ctypes.data for values in (*rows.x, rows.y, *rows.variables.values())}
    return len(arrays - frozen) * rows.n
