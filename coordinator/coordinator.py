"""The coordinator's protocol logic: it starts and ends studies, and hands them their messages."""

import logging
import math
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from fedlogit.common.errors import FedlogitError, InputError, MessageError, StoreError
from fedlogit.common.plans.plan import PLANS
from fedlogit.common.runtime.bundles import travels_with
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import (
    KNOWS_ABOUT,
    SAY_HELLO,
    About,
    Closed,
    Hello,
    Message,
    PlanStatus,
    Welcome,
    run_of,
)
from fedlogit.coordinator.analyses.description.knots import with_knots
from fedlogit.coordinator.analyst_requests.handler import AnalystRequests
from fedlogit.coordinator.disclosure.guarded_retry import forget_sites, note_guarded
from fedlogit.coordinator.explorer.run import ExplorerRun
from fedlogit.coordinator.explorer.sites import Timeouts
from fedlogit.coordinator.lifecycle import refusals, restores, versions
from fedlogit.coordinator.lifecycle.records import (
    StudyRecord,
    check_name_is_free,
    latest_hello,
    read_records,
    save_result,
)
from fedlogit.coordinator.plans import Plans
from fedlogit.coordinator.synchronous import SynchronousRun

log = logging.getLogger(__name__)

# Sites whose last Hello went to version 0.1.0 are asked for another. That version stays silent.
_ANSWER_SECONDS = 10.0
_HELD = "waiting for sites to upgrade"


class CoordinatorLogic:
    def __init__(self, keys: Keyring, timeouts: Timeouts | None = None) -> None:
        self._keys = keys
        self._analyst_requests = AnalystRequests(keys, self.command)
        self._plans = Plans(keys, self._start, self._cancel)
        self._timeouts = timeouts or Timeouts()
        self._runs: dict[str, SynchronousRun | ExplorerRun] = {}
        #: The studies that wait for sites to upgrade.
        self._held: dict[str, StudyRecord] = {}
        self._answers_due = math.inf
        self._resumed = False

    def connected(self, turn: Turn) -> None:
        self._resume(turn)

    def restored(self, turn: Turn) -> None:
        self._resume(turn)
        restores.ask_sites(turn, self._open_records(), self._keys.roster.sites)

    def receive(self, turn: Turn, sender: str, message: Message) -> None:
        self._resume(turn)
        if (member := self._keys.roster.members.get(sender)) and member.analyst:
            self._analyst_requests.receive(turn, sender, message)
        elif isinstance(message, Hello):
            self._hello(turn, sender, message)
        elif isinstance(message, About):
            self._about(turn, sender, message)
        elif isinstance(message, PlanStatus):
            self._plans.status(turn, sender, message)
        elif isinstance(message, Closed):
            for record in self._open_records():
                if record.run == message.run and restores.has_ended(turn, record, sender):
                    record.state = "cancelled"
                    record.error = "it ended after this copy of the coordinator's home was made"
                    self._end(turn, record)
        elif run := self._runs.get(run_of(message)):
            with self._contained(turn, run.record):
                run.receive(turn, sender, message)
                if isinstance(run, SynchronousRun) and run.refusal:
                    self._skip(turn, run.record, *run.refusal)

    def command(self, turn: Turn, command: Command) -> None:
        self._resume(turn)
        if command.action == "cancel":
            self._plans.cancel(turn, command)
            by, reason = command.detail.get("by"), command.detail.get("reason")
            self._cancel(turn, command.study, f"{by}: {reason}" if by and reason else reason)
            return
        if command.action == "submit plan":
            self._plans.submit(turn, command)
            return
        if command.action == "holders":
            if isinstance(run := self._runs.get(command.detail["run"]), ExplorerRun):
                run.replace_holders(turn, command.detail["holders"])
            return
        record = StudyRecord(**command.detail, submitted=turn.now)
        try:
            check_name_is_free(turn, command.study, replacing=record.evaluates is not None)
        except InputError as error:
            log.error("%s", error)
            return
        log.info("study %s: submitted", command.study)
        save_result(turn, command.study, None)
        self._start(turn, record)

    def work(self, turn: Turn) -> bool:
        self._resume(turn)
        if turn.now > self._answers_due:
            self._answers_due = math.inf
            for site in versions.unexamined(turn, self._keys.roster.sites):
                versions.note_about(turn, site, About())
            self._review(turn)
        for record in self._open_records():
            if (asker := record.study.asker) and asker not in self._keys.roster.analysts:
                record.state, record.error = "cancelled", f"analyst {asker} was revoked"
                self._end(turn, record)
        for record in list(self._held.values()):
            self._start(turn, record)  # time passes, and a site may be revoked
        busy = False
        for run in list(self._runs.values()):
            with self._contained(turn, run.record):
                before, worked = run.record.state, run.work(turn)
                busy |= worked
                # A live model settles when its sites have nothing to add, which is no work.
                if worked or run.record.state != before:
                    self._plans.note_change(run.record)
                if run.result is not None:
                    self._finish(turn, run.record, run.result)
                    busy = True
        self._plans.work(turn)
        return busy

    def _resume(self, turn: Turn) -> None:
        if not self._resumed:
            self._resumed = True
            for site in versions.unexamined(turn, self._keys.roster.sites):
                self._answers_due = turn.now + _ANSWER_SECONDS
                turn.send(site, SAY_HELLO)
            self._plans.resume(turn)
            for record in read_records(turn):
                if not record.over:
                    self._start(turn, record)

    def _cancel(self, turn: Turn, name: str, reason: str | None) -> None:
        for record in self._open_records():
            if record.study.name == name:
                record.state, record.error = "cancelled", reason or record.error
                self._end(turn, record)

    def _start(self, turn: Turn, record: StudyRecord) -> None:
        study = record.study
        if study.plan:
            travels_with(turn, record.run, study.plan.run)
        with self._contained(turn, record):
            record.guarded |= self._needs_guard(turn, record)
            if outdated := self._outdated(turn, record):
                self._hold(turn, record, outdated)
                return
            self._held.pop(record.run, None)
            if record.stage == _HELD:
                record.state, record.stage, record.error = "running", "starting", None
                for site in set(record.sites) & set(self._keys.roster.sites):
                    turn.send(site, SAY_HELLO)  # what it sent meanwhile was dropped
            record.save(turn)
            if record.guarded:
                note_guarded(turn, record)
            if study.is_online:
                self._runs[record.run] = ExplorerRun(turn, record, self._keys, self._timeouts)
            else:
                self._runs[record.run] = SynchronousRun(turn, record, self._keys)

    def _open_records(self) -> list[StudyRecord]:
        return [*(run.record for run in self._runs.values()), *self._held.values()]

    def _needs_guard(self, turn: Turn, record: StudyRecord) -> bool:
        """It then starts again. Not so a live EXPLORER model, which that site stays out of."""
        settled = record.guarded or record.version or record.study.private
        return not settled and versions.demand_guard(turn, record)

    def _outdated(self, turn: Turn, record: StudyRecord) -> list[str]:
        """A live EXPLORER model goes on without a newcomer that cannot take part."""
        sites = () if record.version else set(record.sites) & set(self._keys.roster.sites)
        return versions.outdated(turn, sites, record.features)

    def _hold(self, turn: Turn, record: StudyRecord, outdated: list[str]) -> None:
        self._runs.pop(record.run, None)
        self._held[record.run] = record
        if record.overdue(turn.now):
            names = ", ".join(outdated)
            raise FedlogitError(f"the deadline passed while waiting for site {names} to upgrade")
        notice = versions.upgrade_notice(turn, outdated, record.features)
        if record.error != notice:
            record.state, record.stage = "blocked", _HELD
            record.set_error(FedlogitError(notice))
            record.save(turn)
            log.warning("study %s: %s", record.study.name, notice)

    def _review(self, turn: Turn) -> None:
        """What some site can do has changed."""
        for record in self._open_records():
            with self._contained(turn, record):
                held = record.run in self._held
                if held or self._needs_guard(turn, record) or self._outdated(turn, record):
                    self._start(turn, record)

    def _hello(self, turn: Turn, site: str, hello: Hello) -> None:
        latest, welcome = latest_hello(turn, site), Welcome(number=hello.number)
        if hello.number <= latest.number:
            if KNOWS_ABOUT in (*hello.runs, *latest.runs):
                return
            # Version 0.1.0 cannot learn that its numbers were set back, so it is served anyway.
            hello = hello.model_copy(update={"number": latest.number})
        mark = tuple({KNOWS_ABOUT} & set(hello.runs))
        turn.put(f"hello/{site}", hello.model_copy(update={"runs": mark}))
        before = versions.site_about(turn, site)
        versions.note_hello(turn, site, hello)
        if versions.site_about(turn, site) != before:
            self._review(turn)
        self._plans.hello(turn, site)
        for run in list(self._runs.values()):
            with self._contained(turn, run.record):
                run.hello(turn, site, hello)
        for over in set(hello.runs) - {KNOWS_ABOUT, *self._runs, *self._held}:
            turn.send(site, Closed(run=over))
        turn.send(site, welcome)

    def _about(self, turn: Turn, site: str, about: About) -> None:
        needs = [record.features for record in self._open_records() if site in record.sites]
        unable = [features for features in needs if versions.lacks(turn, site, features)]
        if not versions.note_about(turn, site, about):
            return
        self._review(turn)
        if not all(versions.lacks(turn, site, features) for features in unable):
            turn.send(site, SAY_HELLO)  # it has been sent nothing of those studies

    def _finish(self, turn: Turn, record: StudyRecord, result: StudyResult) -> None:
        record.state = "finished"
        record.exchanges = result.exchanges + (record.knots.exchanges if record.knots else 0)
        self._end(turn, record)
        study = record.study
        knots, selection = record.knots, None
        if study.summarises and not study.describe:
            study, knots = with_knots(study, result), result
        elif study.method == "explorer" and study.select:
            # EXPLORER carries on with the chosen terms, on the rows that the selection used.
            used = tuple(need.name for need in study_needs(study) if not need.optional)
            chosen = {"formula": result.formula, "select": None, "complete_cases": used}
            study, selection = study.model_copy(update=chosen), result
        else:
            save_result(turn, study.name, result)
            self._plans.note_end(turn, record)
            return
        save_result(turn, study.name, None)
        following = StudyRecord(
            study=study,
            run=secrets.token_hex(16),
            sites=record.sites,
            submitted=record.submitted,
            submitted_under=record.submitted_under,
            selection=selection,
            knots=knots,
            refused=record.refused,
        )
        self._start(turn, following)

    def _skip(self, turn: Turn, record: StudyRecord, site: str, reason: str) -> None:
        log.warning("study %s: goes on without site %s: %s", record.study.name, site, reason)
        record.state = "cancelled"
        forget_sites(turn, record.run)
        self._end(turn, record, unopened=record.guarded)
        self._start(turn, refusals.without(record, site, reason))

    def _end(self, turn: Turn, record: StudyRecord, *, unopened: bool = False) -> None:
        record.stage, record.waiting = record.state, {}
        record.save(turn)
        self._plans.note_change(record)
        turn.clear(f"run/{record.run}/")
        self._runs.pop(record.run, None)
        self._held.pop(record.run, None)
        for site in record.sites:
            unaware = record.study.plan and versions.lacks(turn, site, {PLANS})
            if site in self._keys.roster.sites and not unaware:
                turn.send(site, Closed(run=record.run, unopened=unopened))
        cause = f": {record.error}" if record.state == "failed" else ""
        log.info("study %s: %s%s", record.study.name, record.state, cause)

    @contextmanager
    def _contained(self, turn: Turn, record: StudyRecord) -> Iterator[None]:
        """Whatever goes wrong in one study ends that study, and no other."""
        try:
            yield
        except (MessageError, StoreError):
            raise
        except Exception as error:
            if not isinstance(error, FedlogitError):
                log.exception("study %s: unexpected error", record.study.name)
                error = FedlogitError(f"unexpected error in the coordinator: {error!r}")
            run = self._runs.get(record.run)
            if isinstance(run, SynchronousRun) and (fit := run.without_evaluation(error)):
                self._finish(turn, record, fit)
                return
            record.state = "failed"
            record.set_error(error)
            self._end(turn, record)
            self._plans.note_end(turn, record)
