"""The one version of a site's rows that a synchronous study sees, kept until the study ends."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.consistency import columns_as_read
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Task
from fedlogit.worker.disclosure.format2.release_history import Ints, note_studied, number_rows
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.imputation.sets import placed_without_rare_gaps, without_rare_gaps
from fedlogit.worker.plans.earlier_rows import remember, row_numbers
from fedlogit.worker.privacy.rows import load_private_rows
from fedlogit.worker.reading.tables.source import NotReadyError
from fedlogit.worker.sums.rows import Rows, join, load_guarded_rows, load_rows
from fedlogit.worker.sums.samples import Sampler

log = logging.getLogger(__name__)

# Well under SQLite's limit for one value.
_PIECE_VALUES = 2**22
_STUDIES_IN_MEMORY = 4

#: Gives the rows that are in an EXPLORER run, for a study with the same design.
Learned = Callable[[Turn, str, Study], Rows]


@dataclass(frozen=True)
class Snapshot:
    rows: Rows
    #: The rows' numbers in the site's memory, if it keeps one for them.
    numbers: Ints | None = None
    #: Lasts as long as the rows are in memory.
    cache: dict[object, Any] = field(default_factory=dict)
    #: For an analysis of a plan, all the rows that the site has in the plan.
    frozen_rows: int | None = None


class Snapshots:
    def __init__(self, gate: Gate, learned: Learned) -> None:
        self._gate, self._learned = gate, learned
        self._recent: dict[str, Snapshot] = {}

    def get(self, turn: Turn, task: Task) -> Snapshot:
        run = task.run
        if task.guard and not task.pooled and turn.get(f"run/{run}/numbering") is None:
            self.forget(run)  # the study has begun again, and now needs more of each row
            turn.clear(f"run/{run}/rows/")
        held = self._recent.pop(run, None)
        if held is None:
            while self._gate.keep_rows and len(self._recent) >= _STUDIES_IN_MEMORY:
                del self._recent[next(iter(self._recent))]
            pieces = [Rows(**turn.get(key)) for key in turn.keys(f"run/{run}/rows/")]
            numbers = turn.get(f"run/{run}/numbers") if pieces else None
            held = Snapshot(join(pieces), numbers) if pieces else self._take(turn, task)
            held.cache["labels"] = turn.get(f"run/{run}/labels") or {}
            held.cache["samples"] = turn.get(f"run/{run}/samples") or {}
        self._recent[run] = held
        return self._earlier_rows(turn, run, held) if task.guard and task.guard.hold_back else held

    def forget(self, run: str) -> None:
        self._recent.pop(run, None)

    def note_opened(self, turn: Turn, run: str) -> None:
        """The study has a total over its rows, which are therefore no longer new."""
        note_studied(turn, turn.get(f"run/{run}/numbering")["now"])

    def _earlier_rows(self, turn: Turn, run: str, whole: Snapshot) -> Snapshot:
        studied = turn.get(f"run/{run}/numbering")["studied"]
        if whole.numbers is None or not studied:
            return whole
        if "earlier rows" not in whole.cache:
            rows, old = whole.rows, whole.numbers < studied
            lost = None if rows.lost is None else rows.lost[:, rows.lost[0] < studied]
            kept = replace(rows.take(old), dropped=rows.dropped, missing=rows.missing, lost=lost)
            whole.cache["earlier rows"] = Snapshot(
                kept, whole.numbers[old], {key: whole.cache[key] for key in ("labels", "samples")}
            )
            has_new = turn.get(f"run/{run}/numbering")["now"] > studied
            whole.cache["earlier rows"].cache["has new rows"] = has_new
            log.info("holding back %d rows that came since the last study", rows.n - kept.n)
        found: Snapshot = whole.cache["earlier rows"]
        return found

    def _read(self, turn: Turn, task: Task) -> Snapshot:
        gate, source = self._gate, self._gate.source
        parts, numbers = source.parts(), None
        sampler = Sampler(source, columns_as_read(task.study))
        noted = gate.rules.warns_approver and gate.attended and gate.keep_rows
        if task.guard is None and (noted or task.counting):
            rows, places = load_guarded_rows(sampler, task.study, parts)
            rows = replace(rows, lost=None)
            if noted and (known := row_numbers(turn, gate)) is not None:
                remember(turn, gate, task.study.name, known[places], task.sites)
        elif task.guard is None:
            rows = load_rows(sampler, task.study, parts)
            rows, _ = without_rare_gaps(rows, task.study, gate.policy.least_imputed)
        else:
            rows, places = load_guarded_rows(sampler, task.study, parts)
            rows, places = placed_without_rare_gaps(rows, places, task.study, gate.policy.min_cell)
        remembers = task.guard and gate.rules.keeps_history and gate.keep_rows and rows.n
        keys = [source.keys(part) for part in parts] if remembers else []
        if len(parts) > 1 and source.parts() != parts:
            raise NotReadyError("the folder changed while it was read")
        turn.put(f"run/{task.run}/samples", sampler.samples() or None)
        if labels := {name: own for name, own in source.labels().items() if own}:
            turn.put(f"run/{task.run}/labels", labels)
        if keys:
            every = number_rows(turn, gate.history_key, np.concatenate(keys))
            numbers, now = every[places], int(every.max()) + 1
            if rows.lost is not None:
                rows.lost[0] = every[rows.lost[0]]
            studied = turn.get("memory/studied") or 0
            turn.put(f"run/{task.run}/numbering", {"now": now, "studied": studied})
            turn.put(f"run/{task.run}/numbers", numbers)
            if noted:
                remember(turn, gate, task.study.name, numbers, task.sites, in_history=False)
        return Snapshot(rows, numbers)

    def _sample_source(self, turn: Turn, task: Task) -> None:
        """EXPLORER keeps only its design, so the columns as read must come from today's data."""
        sampler = Sampler(self._gate.source, columns_as_read(task.study, in_sample=True))
        # The evaluation is of the rows that were learned, and does not depend on these.
        with suppress(FedlogitError, NotReadyError):
            for part in sampler.parts():
                for _ in sampler.read(part, study_needs(task.study)):
                    pass
            turn.put(f"run/{task.run}/samples", sampler.samples() or None)

    def _take(self, turn: Turn, task: Task) -> Snapshot:
        run = task.run
        if task.pooled:  # the rows of the profile are gone, and today's may be others
            raise FedlogitError(
                "it has lost this study's rows, as after a restore; submit it again"
            )
        if task.guard:
            turn.put(f"run/{run}/numbering", {"now": 0, "studied": 0})
        if task.study.private:
            taken = Snapshot(load_private_rows(self._gate.source, task.study))
        elif task.rows_of:
            taken = Snapshot(self._learned(turn, task.rows_of, task.study))
            self._sample_source(turn, task)
        else:
            taken = self._read(turn, task)
        if self._gate.keep_rows:
            rows = taken.rows
            size = _PIECE_VALUES // len(rows.x)
            for number, start in enumerate(range(0, max(rows.n, 1), size)):
                piece = rows.take(slice(start, start + size)).stored()
                turn.put(f"run/{run}/rows/{number:06}", piece | ({} if number else rows.losses))
        return taken
