"""The coordinator's side of plans.

Each analysis runs as an ordinary study, with its own journal, so that one that fails stops no
other. This module starts and ends those studies, and keeps each site told of the plan's text, its
results and its end. The analyses start at once: a site keeps their first requests until a person
has approved the plan, so the approval costs no exchange.
"""

import logging
import secrets
from collections.abc import Callable

from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import InputError, MessageError
from fedlogit.common.plans.outcome import Ending, PlanState, Revision, SiteStanding
from fedlogit.common.plans.plan import PLANS, AnalysisPlan, text_digest
from fedlogit.common.runtime.bundles import travels_with
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.studies.plan_mark import PlanMark
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Closed, Finding, PlanStatus, PlanText
from fedlogit.common.wire.packing import pack
from fedlogit.coordinator.lifecycle.plan_records import (
    PlanRecord,
    analysis_outcome,
    analysis_records,
    check_plan,
    involved,
    read_plans,
)
from fedlogit.coordinator.lifecycle.records import StudyRecord, save_result
from fedlogit.coordinator.lifecycle.submission import prepared
from fedlogit.coordinator.lifecycle.versions import lacks

log = logging.getLogger(__name__)


class Plans:
    def __init__(
        self,
        keys: Keyring,
        start: Callable[[Turn, StudyRecord], None],
        cancel: Callable[[Turn, str, str | None], None],
    ) -> None:
        """`start` runs a study, and `cancel` ends the one of that name for a reason."""
        self._keys, self._start, self._cancel = keys, start, cancel
        #: The plans that are not over, by their run.
        self._open: dict[str, PlanRecord] = {}
        #: Those in which an analysis has ended or settled since they were last looked at.
        self._changed: set[str] = set()

    def resume(self, turn: Turn) -> None:
        self._open = {record.run: record for record in read_plans(turn) if not record.over}
        self._changed = set(self._open)

    def submit(self, turn: Turn, command: Command) -> None:
        text = PlanText.model_validate(command.detail["text"])
        try:
            check_plan(turn, text, self._keys.roster, turn.now)
        except InputError as error:
            log.error("%s", error)
            return
        plan, earlier = text.plan, self._named(command.study)
        record = earlier or PlanRecord(
            name=plan.name, run=command.detail["run"], text=text, updated=turn.now,
            default_sites=tuple(self._keys.roster.sites), ends=plan.ends(turn.now),
        )  # fmt: skip
        revision = _revision(turn, plan, text, earlier)
        before = analysis_records(turn, earlier.text.plan) if earlier else {}
        again = [
            name
            for name, own in before.items()
            if revision.refresh or own.state in ("failed", "cancelled")
        ]
        due = [n for n in plan.analyses if n in {*revision.added, *revision.changed, *again}]
        declined = any(each.decision in ("rejected", "withdrawn") for each in record.sites.values())
        if earlier and not (due or declined) and text.content == earlier.text.content:
            return
        for name in *revision.removed, *due:
            if name in before and before[name].done:
                outcome = analysis_outcome(turn, before[name])
                turn.put(f"superseded/{record.run}/{name}/{outcome.revision:06}", outcome)
            self._cancel(turn, plan.study_name(name), "the plan was amended")
        self._amend(turn, record, text, revision)
        for name in due:
            self._begin(turn, record, name)
        log.info("plan %s: revision %d submitted", plan.name, len(record.revisions))

    def cancel(self, turn: Turn, command: Command) -> None:
        if record := self._named(command.study):
            self._close(turn, record, "cancelled", Ending(time=turn.now, **command.detail))

    def hello(self, turn: Turn, site: str) -> None:
        for record in self._open.values():
            if site in record.sites and record.sites[site].revision < len(record.revisions):
                self._propose(turn, record, site)

    def status(self, turn: Turn, site: str, status: PlanStatus) -> None:
        record = self._open.get(status.run)
        if record is None:
            turn.send(site, Closed(run=status.run))
            return
        if site not in record.sites:
            raise MessageError("it has no place in this plan")
        if status.number <= (turn.get(key := f"run/{record.run}/status/{site}") or 0):
            return
        turn.put(key, status.number)
        record.sites[site] = status.standing
        record.save(turn)
        for name, own in analysis_records(turn, record.text.plan).items():
            if status.findings.get(name) != own.run:
                self._report(turn, own, site)

    def note_end(self, turn: Turn, analysis: StudyRecord) -> None:
        """An analysis has its last word. A site that is away asks for it when it comes back."""
        if analysis.study.plan and analysis.study.plan.run in self._open:
            self._changed.add(analysis.study.plan.run)
            for site in analysis.sites:
                if not turn.absent(site):
                    self._report(turn, analysis, site)

    def note_change(self, analysis: StudyRecord) -> None:
        if analysis.study.plan:
            self._changed.add(analysis.study.plan.run)

    def work(self, turn: Turn) -> None:
        for record in list(self._open.values()):
            analyst = record.text.analyst
            if turn.now >= record.ends:
                self._close(turn, record, "expired", Ending(time=record.ends))
            elif analyst and analyst not in self._keys.roster.analysts:
                ending = Ending(time=turn.now, reason=f"analyst {analyst} was revoked")
                self._close(turn, record, "cancelled", ending)
            elif record.run in self._changed:
                self._take_stock(turn, record)
        self._changed.clear()

    def _named(self, name: str) -> PlanRecord | None:
        return next((record for record in self._open.values() if record.name == name), None)

    def _amend(self, turn: Turn, record: PlanRecord, text: PlanText, revision: Revision) -> None:
        record.text, record.state, record.updated = text, "running", turn.now
        record.revisions.append(revision)
        gone = {*revision.changed, *revision.removed}
        kept = {name: like for name, like in record.variations.items() if name not in gone}
        record.variations = kept | revision.variations
        record.ends = text.plan.ends(record.revisions[0].submitted)
        if revision.refresh:
            record.rows = len(record.revisions)
        for site in involved(text.plan, record.default_sites):
            record.sites.setdefault(site, SiteStanding())
        record.save(turn)
        self._open[record.run] = record
        self._changed.add(record.run)
        travels_with(turn, record.run, record.run)
        for site in record.sites:
            self._propose(turn, record, site)

    def _begin(self, turn: Turn, record: PlanRecord, name: str) -> None:
        mark = PlanMark(
            run=record.run, analysis=name, revision=len(record.revisions), rows=record.rows,
            varies=record.variations.get(name),
        )  # fmt: skip
        study = prepared(record.text.plan.study(mark, record.text.analyst))
        save_result(turn, study.name, None)
        analysis = StudyRecord(
            study=study, run=secrets.token_hex(16), sites=study.sites or record.default_sites,
            submitted=turn.now, submitted_under=VERSION,
        )  # fmt: skip
        self._start(turn, analysis)

    def _hears(self, turn: Turn, site: str) -> bool:
        return site in self._keys.roster.sites and not lacks(turn, site, {PLANS})

    def _propose(self, turn: Turn, record: PlanRecord, site: str) -> None:
        if self._hears(turn, site):
            turn.send(site, record.proposal)

    def _report(self, turn: Turn, analysis: StudyRecord, site: str) -> None:
        mark, ended = analysis.study.plan, analysis.state in ("finished", "failed")
        if mark and ended and site in analysis.sites and self._hears(turn, site):
            outcome = pack(analysis_outcome(turn, analysis))
            turn.send(
                site,
                Finding(run=mark.run, analysis=mark.analysis, of=analysis.run, outcome=outcome),
            )

    def _take_stock(self, turn: Turn, record: PlanRecord) -> None:
        """The analyses of a revision share their exchanges, so it took those of its longest."""
        analyses = analysis_records(turn, record.text.plan).values()
        for analysis in analyses:
            if analysis.study.plan:
                revision = record.revisions[analysis.study.plan.revision - 1]
                revision.exchanges = max(revision.exchanges, analysis.exchanges)
        if record.state == "running":
            record.updated = turn.now
            if all(analysis.over or analysis.done for analysis in analyses):
                record.state = "finished"
                log.info("plan %s: finished", record.name)
        record.save(turn)

    def _close(self, turn: Turn, record: PlanRecord, state: PlanState, ending: Ending) -> None:
        plan = record.text.plan
        for name in plan.analyses:
            self._cancel(turn, plan.study_name(name), f"the plan was closed ({state})")
        record.state, record.ending = state, ending
        self._take_stock(turn, record)
        del self._open[record.run]
        turn.clear(f"run/{record.run}/")
        for site in record.sites:
            if self._hears(turn, site):
                turn.send(site, Closed(run=record.run))
        log.info("plan %s: %s", record.name, state)


def _revision(
    turn: Turn, plan: AnalysisPlan, text: PlanText, earlier: PlanRecord | None
) -> Revision:
    before = earlier.text.plan.analyses if earlier else {}
    varying = earlier.variations if earlier else {}
    added = [name for name in plan.analyses if name not in before]
    changed = [name for name, own in plan.analyses.items() if before.get(name, own) != own]
    # A variation has the rows of the analysis that it varies, so it changes with that one.
    changed += [
        name
        for name, like in varying.items()
        if name in plan.analyses and name not in changed and plan.analyses.get(like) != before[like]
    ]
    approved = {name: study for name, study in before.items() if name not in varying}
    allowed = earlier and earlier.text.plan.variations and plan.variations
    candidates = [name for name in (*added, *changed) if allowed and name not in approved]
    return Revision(
        submitted=turn.now,
        digest=text_digest(text.content),
        added=added,
        changed=changed,
        variations={name: like for name in candidates if (like := plan.varied(name, approved))},
        removed=[name for name in before if name not in plan.analyses],
        refresh=plan.refresh and earlier is not None,
    )
