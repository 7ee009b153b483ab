"""A plan's frozen rows: its columns as they were when the site first answered.

They are stored once and held in memory once, whatever the number of analyses. They lie under the
plan's run, so a backup leaves them out, and closing the plan erases them.
"""

import logging
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fedlogit.common.base.spelling import listed
from fedlogit.common.errors import FedlogitError
from fedlogit.common.formulas.dictionary import Need, Variable
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.cohort import narrowed
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.plan_mark import PlanMark
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Proposal
from fedlogit.worker.disclosure.gate import Gate, site_studies
from fedlogit.worker.plans.columns import Columns, is_unchanged, joined, read_columns
from fedlogit.worker.plans.earlier_rows import row_numbers
from fedlogit.worker.plans.records import Freezing, SitePlan, site_plan
from fedlogit.worker.reading.dataset import row_by_row

log = logging.getLogger(__name__)

# Well under SQLite's limit for one value.
_PIECE_VALUES = 2**22
_PLANS_IN_MEMORY = 2
_REFRESH = "submit the plan again with `refresh = true`"


def served(gate: Gate, proposal: Proposal) -> Iterator[tuple[str, Study]]:
    """The analyses that would read this site's rows, as they are run, less those it refuses."""
    plan = proposal.text.plan
    for name in plan.analyses:
        mark = PlanMark(run=proposal.run, analysis=name, revision=1, rows=1)
        with suppress(FedlogitError):
            study = narrowed(plan.study(mark, proposal.text.analyst))
            if gate.keys.name in (study.sites or proposal.sites):
                gate.check_policy(study, study.sites or proposal.sites)
                yield name, study


def all_needs(studies: Iterable[Study]) -> list[Need]:
    return list(dict.fromkeys(need for study in studies for need in study_needs(study)))


class FrozenRows:
    def __init__(self, gate: Gate, tell: Callable[[Turn, SitePlan], None]) -> None:
        """`tell` saves a plan, and sends the coordinator its standing."""
        self._gate, self._tell = gate, tell
        #: Told a plan's run when its rows leave memory, so that no design holds on to them.
        self.on_forget: Callable[[str], None] = lambda run: None
        #: By the plan's run and whether they are for private analyses, which read row by row.
        self._held: dict[tuple[str, bool], Columns] = {}
        #: For each of those, the last revision whose missing columns were looked for.
        self._sought: dict[tuple[str, bool], int] = {}

    def of(self, turn: Turn, study: Study) -> Columns:
        """For an analysis that has been held to its approval."""
        assert study.plan is not None
        known = site_plan(turn, study.plan.run)
        assert known is not None
        if known.frozen is None:
            self._freeze(turn, known, study)
        key = known.run, study.private
        columns = self.stored(turn, *key)
        if columns is None and known.frozen and _reading(study.private) in known.frozen.readings:
            raise FedlogitError(f"it has lost the plan's rows, as after a restore; {_REFRESH}")
        if columns is None:
            return self._begin(turn, known, study, private=study.private)
        lacking = [need for need in study_needs(study) if not columns.has(need)]
        sought = self._sought.get(key) == known.latest.revision
        if lacking and not (sought and all(map(columns.accounts_for, lacking))):
            self._add(turn, known, study, columns)
        if lacking := [need for need in lacking if not columns.accounts_for(need)]:
            raise FedlogitError(
                f"its export has changed since the plan's rows were frozen, so "
                f"{listed(need.name for need in lacking)} cannot be joined to them; {_REFRESH}"
            )
        return columns

    def stored(self, state: State, run: str, private: bool = False) -> Columns | None:
        columns = self._held.pop((run, private), None) or _load(state, _prefix(run, private))
        if columns:
            self._hold(run, private, columns)
        return columns

    def erase(self, turn: Turn, run: str) -> None:
        """With all that was worked out from them, such as imputed values."""
        erase_rows(turn, run)
        self.forget(run)

    def forget(self, run: str) -> None:
        self.on_forget(run)
        for private in False, True:
            self._held.pop((run, private), None)
            self._sought.pop((run, private), None)

    def _freeze(self, turn: Turn, known: SitePlan, study: Study) -> None:
        assert known.approved is not None
        kinds = {own.private for own in self._studies(known, study)}
        # Nothing is kept until all is read, since the export may be half written.
        read = {private: self._read(turn, known, study, private) for private in kinds}
        if not (first := read[study.private]).values:
            first.batch(study_needs(study))
        known.frozen = Freezing(revision=known.approved.rows, time=turn.now, rows=first.rows)
        # It is drawn by lot, so it tells two freezings apart and says nothing of their rows.
        known.fingerprint = secrets.token_hex(8)
        for private, columns in read.items():
            if columns.values:
                self._keep(turn, known, private, columns)
        turn.audit(
            "froze rows", study=known.name, plan=known.name, run=known.run, rows=first.rows,
            fingerprint=known.fingerprint,
        )  # fmt: skip
        self._tell(turn, known)

    def _begin(self, turn: Turn, known: SitePlan, study: Study, *, private: bool) -> Columns:
        """An amendment has brought the first private analysis, or the first that is not."""
        other = self.stored(turn, known.run, not private)
        source = self._gate.source if private else row_by_row(self._gate.source)
        now = other and read_columns(source, other.needs.values())
        if not (other and now and is_unchanged(other, now)):
            raise FedlogitError(
                f"its export has changed since the plan's rows were frozen; {_REFRESH}"
            )
        columns = self._read(turn, known, study, private)
        columns.batch(study_needs(study))
        self._keep(turn, known, private, columns)
        known.save(turn)
        return columns

    def _studies(self, known: SitePlan, study: Study) -> list[Study]:
        assert known.approved is not None
        return [study, *(s for _, s in served(self._gate, known.approved) if not s.is_online)]

    def _needs(self, known: SitePlan, study: Study, private: bool) -> list[Need]:
        return all_needs(own for own in self._studies(known, study) if own.private == private)

    def _read(self, turn: Turn, known: SitePlan, study: Study, private: bool) -> Columns:
        gate = self._gate
        source = row_by_row(gate.source) if private else gate.source
        columns = read_columns(source, self._needs(known, study, private))
        if columns.values and not private:
            columns.numbers = row_numbers(turn, gate)
        return columns

    def _keep(self, turn: Turn, known: SitePlan, private: bool, columns: Columns) -> None:
        assert known.frozen is not None
        known.frozen.readings.append(_reading(private))
        self._sought[known.run, private] = known.latest.revision
        self._hold(known.run, private, columns)
        self._save(turn, _prefix(known.run, private), columns, columns.values)

    def _add(self, turn: Turn, known: SitePlan, study: Study, columns: Columns) -> None:
        """Columns that an amendment names, or that had a fault which the site may have mended."""
        source = row_by_row(self._gate.source) if study.private else self._gate.source
        lacking = [n for n in self._needs(known, study, study.private) if not columns.has(n)]
        now = read_columns(source, [*columns.needs.values(), *lacking])
        self._sought[known.run, study.private] = known.latest.revision
        columns.faults = now.faults
        if new := joined(columns, now):
            columns.values |= new
            columns.needs |= {key: now.needs[key] for key in new}
            columns.labels = now.labels | columns.labels
            self._save(turn, _prefix(known.run, study.private), columns, new)
            names = sorted({now.needs[key].name for key in new})
            turn.audit(
                "froze columns", study=known.name, plan=known.name, run=known.run, columns=names
            )

    def _hold(self, run: str, private: bool, columns: Columns) -> None:
        self._held[run, private] = columns
        plans = list(dict.fromkeys(plan for plan, _ in self._held))
        for plan in plans[:-_PLANS_IN_MEMORY] if self._gate.keep_rows else ():
            self.forget(plan)

    def _save(self, turn: Turn, prefix: str, columns: Columns, new: Iterable[str]) -> None:
        if not self._gate.keep_rows:
            return
        needs = {key: [n.name, n.kind, n.variable, n.imputed] for key, n in columns.needs.items()}
        turn.put(f"{prefix}about", {"rows": columns.rows, "needs": needs, "labels": columns.labels})
        arrays = {key: columns.values[key] for key in new}
        for key, values in (arrays | {"ids": columns.ids, "numbers": columns.numbers}).items():
            if values is None:
                continue
            for start in range(0, max(len(values), 1), _PIECE_VALUES):
                turn.put(f"{prefix}{key}/{start:012}", values[start : start + _PIECE_VALUES])


def erase_rows(turn: Turn, run: str) -> None:
    turn.erase(f"run/{run}/frozen/")
    turn.erase(f"run/{run}/receipt")  # a fault that it found may quote a value
    for each in site_studies(turn):
        if each.study.plan and each.study.plan.run == run:
            for what in "kept/", "answer/", "rows/", "samples", "ledger/":
                turn.erase(f"run/{each.run}/{what}")


def frozen_numbers(state: State, run: str) -> Ints | None:
    """The frozen rows' numbers in the release history. No column is loaded."""
    numbers: Ints | None = _array(state, _prefix(run, False), "numbers")
    return numbers


def _array(state: State, prefix: str, key: str) -> Any:
    pieces = [state.get(piece) for piece in state.keys(f"{prefix}{key}/")]
    return np.concatenate(pieces) if len(pieces) > 1 else next(iter(pieces), None)


def _reading(private: bool) -> str:
    return "private" if private else "plain"


def _prefix(run: str, private: bool) -> str:
    return f"run/{run}/frozen/{_reading(private)}/"


def _load(state: State, prefix: str) -> Columns | None:
    if (about := state.get(f"{prefix}about")) is None:
        return None
    array = partial(_array, state, prefix)
    needs = {
        key: Need(name, kind, Variable.model_validate(variable), optional=True, imputed=imputed)
        for key, (name, kind, variable, imputed) in about["needs"].items()
    }
    return Columns(
        about["rows"], {key: array(key) for key in needs}, needs, ids=array("ids"),
        numbers=array("numbers"), labels=about["labels"],
    )  # fmt: skip
