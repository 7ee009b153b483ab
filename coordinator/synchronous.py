"""Drives a routine through its exchanges, and picks it up again after a crash.

Each finished exchange is kept in a journal. To resume, the routine is run again on the journal's
totals. Where it asks something else, as it may after an upgrade, the journal is cut there and the
sites are asked afresh.
"""

import logging
from typing import Any

from fedlogit.common.disclosure.guard import APPROVAL
from fedlogit.common.disclosure.rules import Rules, strictest
from fedlogit.common.errors import FedlogitError, InputError, MessageError
from fedlogit.common.queries.description import HasNewRows
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.features import COLUMNS_AS_READ, for_sites
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Answer, Hello, Message, Refusal
from fedlogit.coordinator.analyses.analysis import analyse
from fedlogit.coordinator.disclosure.cell_counts import CellCounts
from fedlogit.coordinator.disclosure.guarded_retry import HELD_BACK, GuardedRetry
from fedlogit.coordinator.disclosure.pooled_counts import judge
from fedlogit.coordinator.engine.exchange import Exchange
from fedlogit.coordinator.engine.forecast import exchanges_left
from fedlogit.coordinator.engine.riders import with_rider
from fedlogit.coordinator.engine.routine import Context, Routine
from fedlogit.coordinator.lifecycle.records import StudyRecord, Wait, save_result
from fedlogit.coordinator.lifecycle.versions import all_approve, common_features, lacks, site_about

log = logging.getLogger(__name__)


class SynchronousRun:
    def __init__(self, turn: Turn, record: StudyRecord, keys: Keyring) -> None:
        self.record = record
        #: Set when the study is done.
        self.result: StudyResult | None = None
        #: Set when the study should start again without this site, which gave this reason.
        self.refusal: tuple[str, str] | None = None
        self._keys = keys
        self._features = record.features
        self._key = f"run/{record.run}"
        design, in_sample = study_design(record.study), record.evaluates is not None
        self._context = Context(record.study, design, record.sites, in_sample, record.guarded)
        self._routine = with_rider(self._context, analyse(self._context), self._ask_if_new_rows())
        self._has_new_rows = True
        self._published: StudyResult | None = None
        self._current = turn.get(f"{self._key}/current") or {"number": 0, "digest": b""}
        self._ready = False
        self._retry = GuardedRetry(turn, record) if record.guarded else None
        # A single study may have sites that cannot count. What it begins with, it keeps to.
        able = all_approve(turn, record) and not self._current["number"]
        wanted = record.study.plan or able or CellCounts.begun(turn, record.run)
        counted = wanted and not (record.study.private or in_sample or record.guarded)
        self._counts = CellCounts(turn, record.run) if counted else None

        self._advance(None)
        for key in turn.keys(f"{self._key}/journal/"):
            entry = turn.get(key)
            in_place = key == self._journal_key() and self.result is None
            if in_place and entry["digest"] == self._exchange.digest:
                self._advance(entry)
            else:
                turn.put(key, None)
        if self.result is None and self._current["digest"] != self._exchange.digest:
            self._begin_exchange(turn)
        self._ready = not record.waiting

    def receive(self, turn: Turn, site: str, message: Message) -> None:
        if not isinstance(message, Answer | Refusal) or site not in self.record.sites:
            raise MessageError("it has no place in this study")
        if message.exchange != self._current["number"] or site not in self.record.waiting:
            return
        if isinstance(message, Refusal):
            if message.final and self._can_skip():
                self.refusal = self.refusal or (site, message.reason)
                return
            if message.final:
                error = InputError if message.bad_input else FedlogitError
                raise error(f"site {site}: {message.reason}")
            self.record.waiting[site].reason = message.reason
            self.record.save(turn)
        elif message.part in (owed := self._owed(turn, site)):
            self._add(turn, site, message)
            if owed == [message.part]:
                del self.record.waiting[site]
                self.record.save(turn)
                self._ready = not self.record.waiting

    def hello(self, turn: Turn, site: str, hello: Hello) -> None:
        """The broker may have lost a task or its answer, and asking twice is harmless."""
        if self._ready:
            self.work(turn)  # so that the next task is ahead of the Welcome
        elif site in self.record.waiting:
            self._send(turn, site, self._owed(turn, site))

    def work(self, turn: Turn) -> bool:
        if self.result is not None:
            return False
        if not (self._ready and self._knows_sites(turn)):
            self._check_hope(turn)
            return False
        entry = {
            "digest": self._exchange.digest,
            "parts": [turn.get(f"{self._key}/part/{part}") for part in self._exchange.parts],
            "remarks": turn.get(f"{self._key}/remarks"),
        }
        if self._must_repeat(turn, entry):
            self._send_exchange(turn)
            return True
        if not self._context.exchanges:  # fixed now, so that a later upgrade changes no number
            entry["features"] = common_features(turn, self.record)
            entry["features"] += [APPROVAL] * all_approve(turn, self.record)
        turn.put(self._journal_key(), entry)
        self._advance(entry)
        if self.result is None:
            self._begin_exchange(turn)
        return True

    def without_evaluation(self, cause: FedlogitError) -> StudyResult | None:
        """The fit, if it is done and only its evaluation has failed."""
        if (fit := self._context.provisional) is None:
            return None
        warnings = [*fit.warnings, f"The model was not evaluated: {cause}."]
        update = {"warnings": warnings, "exchanges": self._context.exchanges}
        return self._completed(fit.model_copy(update=update))

    def _knows_sites(self, turn: Turn) -> bool:
        """An answer can overtake its site's About, which decides what later exchanges ask for."""
        return bool(self._context.exchanges) or all(site_about(turn, s) for s in self.record.sites)

    def _can_skip(self) -> bool:
        """A total with the site, set against one without it, would be that site's."""
        record = self.record
        counted = self._repeats
        opened = self._context.exchanges or counted or record.knots or record.evaluates
        return record.study.skip_refusals and not opened and len(record.sites) > 1

    @property
    def _repeats(self) -> int:
        """The exchanges that only counts came of."""
        return first.repeats if (first := self._retry or self._counts) else 0

    def _journal_key(self) -> str:
        return f"{self._key}/journal/{self._context.exchanges:06}"

    def _advance(self, entry: dict[str, Any] | None) -> None:
        context = self._context
        try:
            if entry is None:
                asks = next(self._routine)
            else:
                context.state.exchanges += 1
                context.state.features |= frozenset(entry.get("features", ()))
                context.state.rules = Rules.model_validate(entry["remarks"]["rules"])
                notes = entry["remarks"]["notes"]
                context.state.notes = {
                    site: list(notes[site]) for site in context.sites if site in notes
                }
                asks = self._routine.send(self._exchange.totals(entry["parts"]))
        except StopIteration as finished:
            self.result = self._completed(finished.value)
        else:
            self._exchange: Exchange = Exchange(asks, context)

    def _must_repeat(self, turn: Turn, entry: dict[str, Any]) -> bool:
        """Whether some site sent noise in place of its values. Raises for a refusal."""
        if self._counts:
            rules = Rules.model_validate(entry["remarks"]["rules"])
            counts = self._exchange.counts(entry["parts"])
            return self._counts.must_repeat(turn, counts, rules, self._context)
        if (retry := self._retry) is None:
            return False
        min_cell, sites = (
            Rules.model_validate(entry["remarks"]["rules"]).min_cell,
            self.record.sites,
        )
        parts = [
            judge(checks, counts, min_cell, len(sites), retry.waived, retry.earlier(turn))
            for checks, counts in self._exchange.counts(entry["parts"])
        ]
        if all(pooled.passed for pooled in parts):
            return False
        retry.repeat(turn, parts, min_cell, opening=not self._context.exchanges)
        return True

    def _ask_if_new_rows(self) -> Routine[None]:
        """Holding back new rows is tried on a guess, and there may have been none."""
        able = COLUMNS_AS_READ in self._context.features  # The same version brought both sums.
        if able and self._retry and self._retry.guard.hold_back:
            self._has_new_rows = yield from self._context.ask(HasNewRows())

    def _completed(self, result: StudyResult) -> StudyResult:
        held_back = bool(self._retry and self._retry.guard.hold_back and self._has_new_rows)
        warnings = [HELD_BACK] * held_back + result.warnings
        exchanges = result.exchanges + self._repeats
        return result.model_copy(update={"warnings": warnings, "exchanges": exchanges})

    def _begin_exchange(self, turn: Turn) -> None:
        if self._retry:
            self._retry.begin(turn)
        self._send_exchange(turn)

    def _send_exchange(self, turn: Turn) -> None:
        record, context = self.record, self._context
        self._current = {"number": self._current["number"] + 1, "digest": self._exchange.digest}
        self._ready = False
        turn.put(f"{self._key}/current", self._current)
        turn.clear(f"{self._key}/part/")
        for site in record.sites:
            self._send(turn, site, list(self._exchange.parts))
        if context.provisional is not self._published:
            self._published = context.provisional
            save_result(turn, record.study.name, context.provisional)
        record.stage = f"{context.stage}, exchange {context.exchanges + 1}"
        record.exchanges = context.exchanges + (record.knots.exchanges if record.knots else 0)
        record.exchanges += self._counts.repeats if self._counts else 0
        record.exchanges_left = exchanges_left(context)
        record.waiting = {site: Wait(since=turn.now) for site in record.sites}
        record.save(turn)
        log.info("study %s: %s", record.study.name, record.stage)

    def _send(self, turn: Turn, site: str, parts: list[int]) -> None:
        record = self.record
        if lacks(turn, site, self._features):  # it is asked once it has said that it can
            return
        header = {
            "run": record.run,
            "study": for_sites(record.study),
            "rows_of": record.evaluates[0] if record.evaluates else None,
            "exchange": self._current["number"],
            "counting": self._counts and self._counts.for_task(self._context),
        }
        guard = self._retry.guard if self._retry else None
        for part in parts:
            turn.send(site, self._exchange.task(part, site, guard, **header))

    def _owed(self, turn: Turn, site: str) -> list[int]:
        done = turn.get(f"{self._key}/part/from/{site}") or []
        return [part for part in self._exchange.parts if part not in done]

    def _add(self, turn: Turn, site: str, answer: Answer) -> None:
        key = f"{self._key}/part/{answer.part}"
        try:
            turn.put(key, self._exchange.add(turn.get(key) or {}, site, answer))
        except MessageError as error:
            # It is signed, so asking again would bring the same bytes.
            raise FedlogitError(f"site {site} sent an unusable answer: {error}") from None
        key = f"{self._key}/part/from/{site}"
        turn.put(key, [*(turn.get(key) or ()), answer.part])
        known = turn.get(f"{self._key}/remarks") or {"rules": answer.rules, "notes": {}}
        rules = strictest([Rules.model_validate(known["rules"]), answer.rules])
        notes = known["notes"] | ({site: list(answer.notes)} if answer.notes else {})
        turn.put(f"{self._key}/remarks", {"rules": rules, "notes": notes})

    def _check_hope(self, turn: Turn) -> None:
        record = self.record
        if revoked := set(record.sites) - set(self._keys.roster.sites):
            raise FedlogitError(f"site {', '.join(sorted(revoked))} was revoked during the study")
        if record.overdue(turn.now):
            absent = ", ".join(record.waiting)
            raise FedlogitError(f"the deadline passed while waiting for site {absent}")
