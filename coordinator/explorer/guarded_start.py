"""The start of a guarded EXPLORER study: a roll call, and then guarded exchanges among those sites.

Each attempt is a phase with one batch. Its uploads end with the counts that a task's answer has.
"""

from collections.abc import Sequence
from typing import Any

from fedlogit.common.disclosure.guard import FLAGS, Check
from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.errors import FedlogitError, InputError, MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.ring import STANDARD, Element
from fedlogit.coordinator.disclosure.guarded_retry import (
    GuardedRetry,
    latest_sites,
    note_sites,
    noted_sites,
)
from fedlogit.coordinator.disclosure.pooled_counts import judge
from fedlogit.coordinator.explorer.model import RunningModel
from fedlogit.coordinator.lifecycle.records import StudyRecord


class GuardedStart:
    def __init__(self, turn: Turn, record: StudyRecord) -> None:
        self._invited, self._key = record, f"run/{record.run}/checks"
        #: As other studies see this one: on the sites that its total covers.
        self._record = record.model_copy(update={"sites": noted_sites(turn, record.run)})
        self._retry = GuardedRetry(turn, self._record)
        stored = turn.get(self._key)
        self._checks = None if stored is None else tuple(map(Check.model_validate, stored))

    @property
    def size(self) -> int:
        """Of the counts in an upload of this phase."""
        return len(FLAGS) + 1 + sum(check.counts for check in self._checks or ())

    def for_bulletin(self, model: RunningModel, rules: Rules) -> dict[str, Any]:
        now = model.now
        update = {"min_cell": rules.min_cell, "moments": now.moments}
        guard = self._retry.guard.model_copy(update=update)
        return {"guard": guard, "members": now.counted, "tallies": now.tallies}

    def may_go_without(self, turn: Turn, present: Sequence[str]) -> bool:
        """Set against a study that had the absent sites, this one would show their totals."""
        return latest_sites(turn, self._record.run) in (None, sorted(present))

    def begin(self, turn: Turn, model: RunningModel, sites: Sequence[str]) -> None:
        model.begin_with(turn, sites)
        self._note_sites(turn, sites)
        turn.clear(f"run/{self._record.run}/guard")
        self._retry = GuardedRetry(turn, self._record)  # with any concerns about these sites
        self._retry.begin(turn)
        self._set_checks(turn, None)

    def expect(self, turn: Turn, checks: tuple[Check, ...]) -> None:
        if self._checks is None:
            self._set_checks(turn, checks)
        elif checks != self._checks:
            raise MessageError("it counts other sets of rows than the other sites")

    def absorb(
        self,
        turn: Turn,
        model: RunningModel,
        batch: Contribution,
        sites: Sequence[str],
        rules: Rules,
        exchanges: int,
    ) -> None:
        """Raises for a refusal: to wait for more sites now would show theirs, as the difference."""
        (change, counts), phase = batch.split(self.size), model.now.phase
        try:
            if model.now.total is None and not self._passes(turn, model, counts, rules):
                model.ask_again(turn)
                return
            model.absorb(turn, change, sites, rules, exchanges)
            if model.opening and model.now.phase == phase:
                raise model.obstacle()
        except FedlogitError as error:
            if not (absent := [site for site in self._invited.sites if site not in sites]):
                raise
            text = f"{error}. It began without site {', '.join(absent)}: see `wait_for_all`"
            raise (InputError if isinstance(error, InputError) else FedlogitError)(text) from None
        if set(sites) > set(self._record.sites):
            self._note_sites(turn, sites)

    def _passes(self, turn: Turn, model: RunningModel, counts: Element, rules: Rules) -> bool:
        retry, checks, now = self._retry, self._checks or (), model.now
        totals = STANDARD.decode(counts)
        pooled = judge(
            checks,
            totals,
            rules.min_cell,
            len(now.counted),
            retry.waived,
            retry.earlier(turn),
        )
        if pooled.passed:
            retry.begin(turn)
        else:
            retry.repeat(turn, [pooled], rules.min_cell, opening=now.stage == "profile")
        self._set_checks(turn, None)
        return pooled.passed

    def _note_sites(self, turn: Turn, sites: Sequence[str]) -> None:
        self._record.sites = tuple(sites)
        note_sites(turn, self._record.run, sites)

    def _set_checks(self, turn: Turn, checks: tuple[Check, ...] | None) -> None:
        self._checks = checks
        turn.put(self._key, checks and [check.model_dump() for check in checks])
