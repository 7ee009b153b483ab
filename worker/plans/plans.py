"""Takes in a plan's revisions, decisions and results, and tells the coordinator where it stands."""

import logging
from collections.abc import Callable

from fedlogit.common.errors import FedlogitError, MessageError, PolicyError
from fedlogit.common.plans.outcome import BY_POLICY
from fedlogit.common.plans.plan import text_digest
from fedlogit.common.runtime.bundles import travels_with
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import is_signed
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Finding, PlanStatus, Proposal
from fedlogit.worker.disclosure.gate import Gate, SiteStudy, site_studies
from fedlogit.worker.disclosure.own_figures import own_figures
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.plans.approval import approved_study, has_consent
from fedlogit.worker.plans.frozen import FrozenRows, erase_rows
from fedlogit.worker.plans.preview import preview
from fedlogit.worker.plans.receipt import check_plan
from fedlogit.worker.plans.records import (
    DECISIONS,
    Decision,
    SitePlan,
    Variation,
    choices_of,
    finding,
    site_plan,
    site_plans,
)

log = logging.getLogger(__name__)

_NEW_POLICY = "no person has approved it, and the site's policy asks for one"


def erase_for(turn: Turn, known: SitePlan, by: str) -> None:
    """For a patient who withdraws. A new approval of the same rows does not bring them back."""
    if known.frozen and known.has_frozen_rows:
        erase_rows(turn, known.run)
        known.frozen.erased = True
        known.save(turn)
        turn.audit("erased rows", study=known.name, plan=known.name, run=known.run, by=by)
        log.info("plan %s: its frozen rows were erased by %s", known.name, by)


class Plans:
    def __init__(self, gate: Gate, forget: Callable[[Turn, str], None]) -> None:
        """`forget` closes every study of the plan with that run."""
        self._gate, self._forget = gate, forget
        self.frozen = FrozenRows(gate, self._tell)
        gate.approved_analysis = self._approved
        #: When each open plan expires, and whether it could change without a message.
        self._watched: dict[str, tuple[float, bool]] | None = None
        self._policy: Policy | None = None

    def connected(self, turn: Turn) -> None:
        for known in site_plans(turn):
            if not known.ended:
                self._tell(turn, known)

    def propose(self, turn: Turn, proposal: Proposal) -> None:
        try:
            name = proposal.text.plan.name
        except FedlogitError as error:
            raise MessageError(str(error)) from None
        known = site_plan(turn, proposal.run)
        if known and (name, proposal.text.analyst) != (known.name, known.latest.text.analyst):
            raise MessageError("it changes the name or the analyst of a plan")
        if known and (known.ended or proposal.revision <= known.latest.revision):
            self._tell(turn, known)
            return
        known = known or SitePlan(name=name, first_seen=turn.now, updated=turn.now, latest=proposal)
        # What an amendment changes or runs again has no result until the coordinator sends one.
        before, now = known.plan.analyses, proposal.text.plan.analyses
        same = [name for name in now if before.get(name) == now[name]]
        done = [name for name in same if (own := finding(turn, known.run, name)) and own.result]
        kept = done if proposal.rows == known.latest.rows else []
        known.findings = {name: run for name, run in known.findings.items() if name in kept}
        known.latest = proposal
        travels_with(turn, known.run, known.run)
        self._audit(
            turn, known, "asked", purpose=known.plan.purpose, analyses=known.new_analyses,
            analyst=proposal.text.analyst or COORDINATOR, sites=proposal.sites,
            definition=known.plan.model_dump(mode="json", exclude_defaults=True),
        )  # fmt: skip
        log.info("plan %s: asked to take part in revision %d", name, proposal.revision)
        self._review(turn, known)
        self._tell(turn, known)

    def decide(self, turn: Turn, command: Command) -> None:
        """A decision counts only for the revision that was shown."""
        known = site_plan(turn, command.detail["run"])
        if known is None:
            return
        if command.action == "erase":
            erase_for(turn, known, command.detail.get("by", ""))
            self.frozen.forget(known.run)
            return
        stale = command.detail.get("revision") != known.latest.revision
        if known.ended or (command.action != "withdraw" and (stale or known.refusal)):
            log.warning("plan %s: it has changed since the decision, which is void", known.name)
            return
        by, reason = command.detail.get("by", ""), command.detail.get("reason", "")
        self._record(
            turn,
            known,
            DECISIONS[command.action],
            by,
            reason,
            bool(command.detail.get("own_figures")),
        )
        self._tell(turn, known)

    def keep(self, turn: Turn, news: Finding) -> None:
        known = site_plan(turn, news.run)
        if known and news.analysis in known.plan.analyses:
            turn.put(f"finding/{known.run}/{news.analysis}", news.outcome)
            known.findings[news.analysis], known.updated = news.of, turn.now
            known.save(turn)

    def close(self, turn: Turn, run: str, *, expired: bool = False) -> None:
        """Its text, decisions and results stay, and its rows go."""
        if (known := site_plan(turn, run)) and not known.ended:
            known.ended = "expired" if expired else "closed"
            known.save(turn)
            self._audit(turn, known, known.ended)
            self._forget(turn, run)
            turn.erase(f"run/{run}/")
            self.frozen.forget(run)
            self._watched = None

    def work(self, turn: Turn) -> None:
        """A plan expires by the site's own clock, and a new policy or roster can let one in."""
        if self._policy != self._gate.policy:
            self._policy = self._gate.policy
            self._ask_a_person(turn)
        if self._watched is None:
            self._watched = {
                known.run: (known.ends, bool(known.refusal) or known.awaits_approval)
                for known in site_plans(turn)
                if not known.ended
            }
        for run, (ends, unsettled) in list(self._watched.items()):
            if turn.now >= ends:
                self.close(turn, run, expired=True)
            elif unsettled and (known := site_plan(turn, run)):
                before = known.standing
                self._review(turn, known)
                if known.standing != before:
                    self._tell(turn, known)

    def _ask_a_person(self, turn: Turn) -> None:
        """What an earlier policy let in by itself waits, once the policy asks for a person."""
        for known in site_plans(turn) if self._always_asks else ():
            if not known.ended and any(each.by == BY_POLICY for each in known.decisions):
                known.end_approval()
                known.decisions = [each for each in known.decisions if each.decision != "approved"]
                self._audit(turn, known, "needs approval", reasons=[_NEW_POLICY])
                self._tell(turn, known)

    def _approved(self, turn: Turn, own: SiteStudy) -> Study:
        study, gate = approved_study(turn, own.run, own.study, own.sites), self._gate
        reasons = own_figures(study, own.sites) if gate.rules.asks_consent and gate.attended else []
        if reasons and gate.policy.allow_own_figures and not has_consent(turn, study):
            raise PolicyError(
                "approval", f"the site has not consented to showing its own figures. {reasons[0]}"
            )
        return study

    def _review(self, turn: Turn, known: SitePlan) -> None:
        known.refusal = self._refusal(known)
        if not known.refusal:
            self._note_variations(turn, known)
            if known.awaits_approval and not self._needs_a_person(known):
                self._record(turn, known, "approved", BY_POLICY, "", False)
            elif known.awaits_approval and preview(turn, self._gate, self.frozen, known):
                known.save(turn)
            if known.awaits_approval:
                check_plan(turn, self._gate, self.frozen, known)

    @property
    def _always_asks(self) -> bool:
        policy = self._gate.policy
        return self._gate.attended and (policy.format > 2 or policy.require_approval)

    def _needs_a_person(self, known: SitePlan) -> bool:
        private = any(known.plan.analyses[name].private for name in known.new_analyses)
        return self._always_asks or (self._gate.attended and private)

    def _refusal(self, known: SitePlan) -> str:
        proposal, before = known.latest, known.approved or known.once_approved
        keys, analyst = self._gate.keys, proposal.text.analyst
        if self._gate.policy.format == 2:
            return (
                "its policy (format 2) does not serve plans; the site can move to format 3 with "
                "`fedlogit policy upgrade HOME --format 3`"
            )
        if analyst and analyst not in keys.roster.analysts:
            return f"{analyst} is no analyst on the site's roster, or was revoked"
        if analyst and not is_signed(proposal.text, keys):
            return f"the plan is not one that analyst {analyst} signed"
        # A task of those rows could come again, and get another answer under the same pad.
        if before and proposal.rows < before.rows:
            return (
                "it asks for rows that a refresh has replaced; submit the plan again with "
                "`refresh = true`"
            )
        return ""

    def _note_variations(self, turn: Turn, known: SitePlan) -> None:
        if known.approved is None or not known.approved.text.plan.variations or known.refreshes:
            return
        earlier, plan = known.approved.text.plan.analyses, known.plan
        approved = {name: own for name, own in earlier.items() if name not in known.variations}
        for name in known.new_analyses:
            if name not in approved and (like := plan.varied(name, approved)):
                study = plan.analyses[name]
                known.variations[name] = Variation(study=study, like=like, time=turn.now)
                details = {"analysis": name, "like": like, "formula": study.formula}
                self._audit(turn, known, "variation", **details)
                known.save(turn)

    def _record(
        self, turn: Turn, known: SitePlan, decision: str, by: str, reason: str, consent: bool
    ) -> None:
        made = {"revision": known.latest.revision, "time": turn.now, "by": by, "reason": reason}
        known.decisions.append(
            Decision.model_validate(made | {"decision": decision, "own_figures": consent})
        )
        if decision == "approved":
            new, analyses = set(known.new_analyses), known.plan.analyses
            for name in new:
                turn.clear(choices_of(known.run, name))
            known.consented = [
                name
                for name in analyses
                if consent or (name in known.consented and name not in new)
            ]
            if known.frozen and known.frozen.revision != known.latest.rows:
                self.frozen.erase(turn, known.run)
                known.frozen, known.fingerprint = None, ""
            kept = filter(known.still_varies, known.variations)
            known.variations = {name: known.variations[name] for name in kept}
            known.approved = known.latest
        elif decision == "withdrawn":
            known.end_approval()
            for each in site_studies(turn):  # The site takes its rows out of a live model.
                study = each.study
                if study.plan and study.plan.run == known.run and study.method == "explorer":
                    self._gate.decide(turn, each.run, decision, None)
        details = {"reason": reason, "own_figures": consent}
        self._audit(turn, known, decision, by=by, **{k: v for k, v in details.items() if v})
        log.info("plan %s: %s by %s", known.name, decision, by)

    def _tell(self, turn: Turn, known: SitePlan) -> None:
        known.save(turn)
        self._watched = None
        status = PlanStatus(
            run=known.run, number=turn.next_number("plan status"), standing=known.standing,
            findings=known.findings,
        )  # fmt: skip
        turn.send(COORDINATOR, status)

    def _audit(self, turn: Turn, known: SitePlan, event: str, **details: object) -> None:
        revision, digest = known.latest.revision, text_digest(known.latest.text.content)
        turn.audit(
            event, study=known.name, plan=known.name, run=known.run, revision=revision,
            digest=digest, **details,
        )  # fmt: skip
