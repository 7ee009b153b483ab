"""A site's side of one EXPLORER study: bulletins in; uploads, shares and standings out."""

import logging
import math
from typing import Any

from fedlogit.common.disclosure.rules import check_pooled, check_sites
from fedlogit.common.errors import FedlogitError, MessageError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.calendar import SLACK_DAYS, day_of, spelled
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin, SiteStatus
from fedlogit.worker.disclosure.gate import Fault, Gate, WaitError
from fedlogit.worker.explorer.held import source_fault
from fedlogit.worker.explorer.holdback import NOT_YET, Holdback
from fedlogit.worker.explorer.holder import Holder
from fedlogit.worker.explorer.learner import Learner
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.explorer.opening import Opening
from fedlogit.worker.explorer.site_model import Keeper
from fedlogit.worker.explorer.uploads import Uploads
from fedlogit.worker.plans.live import check_bulletin
from fedlogit.worker.reading.tables.source import NotReadyError

log = logging.getLogger(__name__)


class Participation:
    def __init__(self, turn: Turn, gate: Gate, bulletin: Bulletin) -> None:
        self._gate = gate
        self._uploads, self._holder = Uploads(turn, gate, bulletin), Holder(gate.keys)
        self._account = self._uploads.account
        self._bulletin = bulletin
        self._holdback = Holdback(turn, gate, bulletin.run, bulletin.study)
        self._keeper = Keeper(turn, bulletin)
        self._learner: Learner | None = None
        self._told: dict[str, Any] = {}
        self._seen = self._announced = self._refreshed = 0
        self._settled: int | None = None
        self._logged = ""
        self._faulty = source_fault(turn, bulletin.run)
        self._members: tuple[str, ...] = ()
        self._watch_at = -math.inf
        #: Whether the source is being written.
        self.unready = False

    @property
    def released(self) -> int:
        return self._uploads.count + self._holder.count

    @property
    def ledger(self) -> Ledger | None:
        return self._learner.ledger if self._learner else None

    @property
    def ahead(self) -> bool:
        """Whether its ledger may have rows that no posterior includes yet."""
        return self._account.under_way is not None and self._account.with_rows

    def receive(self, bulletin: Bulletin) -> None:
        account = self._account
        if len(bulletin.handovers) == account.term and bulletin.holders != account.holders:
            raise MessageError("it changes the key holders of a study that has begun")
        if bulletin.serial > self._bulletin.serial:
            self._bulletin = bulletin

    def forget_rows_of(self, plan: str) -> None:
        """The site has erased that plan's rows from its store."""
        if (mark := self._bulletin.study.plan) and mark.run == plan:
            self._learner = None

    def look_now(self) -> None:
        self._watch_at = -math.inf

    def work(self, turn: Turn) -> bool:
        bulletin = self._bulletin
        fresh = bulletin.serial != self._seen
        if not fresh and turn.steady < self._watch_at:
            return False
        self._watch_at = turn.steady + self._gate.watch_seconds
        # A turn of its own, so that the others need not wait while this site computes.
        if self._holder.serve(turn, bulletin):
            self.look_now()
            return True
        if fresh and self._announced != bulletin.serial and self._slow():
            self._announced = bulletin.serial
            self._tell(turn, state="working")
            return True

        self._seen, before = bulletin.serial, self.released
        try:
            if self._uploads.catch_up(turn, bulletin, resend=fresh):
                self._settled = None
                if bulletin.guard and not (self.ledger and self.ledger.guarded):
                    self._drop_unguarded_rows(turn)
            self._uploads.follow_era(turn, bulletin)
            self._uploads.follow_handovers(turn, bulletin)
            fault = self._contribute(turn)
        except Exception as error:
            self.unready |= isinstance(error, NotReadyError)
            fault = self._fault(error)
            state = "waiting" if fault.passing else "refused"
            self._tell(turn, state=state, reason=fault.reason, bad_input=fault.bad_input)
        else:
            notes = (*self._learner.notes, *self._holdback.notes) if self._learner else ()
            if fault and not fault.passing:
                notes += (f"cannot take in its newest data ({fault.reason})",)
            state = "withdrawn" if self._account.withdrawn else "active"
            self._tell(turn, state=state, settled=self._settled, notes=notes)
        return fresh or self.released > before

    def _version(self) -> int:
        return self._bulletin.posterior.version if self._bulletin.posterior else 0

    def _slow(self) -> bool:
        if self._account.under_way and self._bulletin.included < self._account.news:
            return False
        if self._learner is None:
            return not self._told
        return self._learner.large and self._settled != self._version()

    def _contribute(self, turn: Turn) -> Fault | None:
        """Returns a fault of the source that the site works around with its earlier rows."""
        gate, account, bulletin = self._gate, self._account, self._bulletin
        if account.withdrawn or gate.declined(turn, bulletin.run):
            self._withdraw(turn)
            return None
        gate.rules.check_live(turn, bulletin.guard is not None)
        gate.admit(turn, bulletin.run, bulletin.guard.concerns if bulletin.guard else ())
        check_sites(gate.policy, bulletin.sites)
        check_bulletin(gate.site_study(turn, bulletin.run), bulletin)
        self._uploads.check_holders(bulletin)
        self._uploads.send_again(turn, bulletin)
        self._check_clock(turn)
        learner = self._learner = self._learner or Learner(turn, gate, bulletin, self._holdback)
        self.unready = False
        if bulletin.guard and account.sent is None and bulletin.posterior is None:
            if not account.news and (bulletin.counted or bulletin.stage == "roll call"):
                self._open(turn, learner)
            return None
        if bulletin.guard and account.sent is None:
            learner.shown = False
        self._note_members(turn)
        if gate.keep_rows:
            self._keeper.keep(turn, bulletin, learner.ledger.segments)
        changed, fault = self._watch(turn, learner)
        if account.under_way:
            return fault

        if changed or self._settled != self._version():
            self._settled = None
            self._check_policy(turn, learner)
            self._uploads.check_none_revoked()
            try:
                self._learn(turn, learner)
            except Exception:
                self._learner = None  # it may now be ahead of the store
                raise
        if not account.under_way and bulletin.refresh and self._refreshed != bulletin.serial:
            self._check_policy(turn, learner)
            self._refreshed = bulletin.serial
            self._uploads.send_nothing(turn, bulletin)
        return fault

    def _check_clock(self, turn: Turn) -> None:
        """Either clock may be the wrong one, so the site sends nothing until they agree."""
        calendar, own = self._bulletin.calendar, day_of(turn.now)
        if calendar and abs(own - calendar.today) > SLACK_DAYS:
            raise WaitError(
                f"its clock says {spelled(own)}, but the coordinator last gave the date as "
                f"{spelled(calendar.today)}; unless they have been out of touch, set the clock "
                "that is wrong"
            )

    def _drop_unguarded_rows(self, turn: Turn) -> None:
        """A study that has no model yet begins again if a site demands disclosure control."""
        key = f"run/{self._bulletin.run}/ledger/"
        if not (turn.get(f"{key}header") or {}).get("guarded"):
            self._learner = None
            turn.erase(key)

    def _open(self, turn: Turn, learner: Learner) -> None:
        gate, bulletin = self._gate, self._bulletin
        self._uploads.check_none_revoked()
        try:
            values, guard_counts = Opening(turn, gate, bulletin, learner).upload()
        except Exception as error:
            self.unready = isinstance(error, NotReadyError)
            raise
        self._uploads.send_opening(turn, bulletin, values, guard_counts, learner.ledger)
        if guard_counts and gate.keep_rows:
            learner.ledger.save(turn)

    def _note_members(self, turn: Turn) -> None:
        """A late site has passed the rules by itself, so other studies may now include it too."""
        key, members = f"run/{self._bulletin.run}/members", self._bulletin.members
        if self._gate.rules.keeps_history and members != self._members:
            self._members = members
            if set(members) > set(turn.get(key) or ()):
                turn.put(key, members)
                self._gate.rules.note_sites(turn, members)

    def _watch(self, turn: Turn, learner: Learner) -> tuple[bool, Fault | None]:
        """Whether the rows changed, and any fault of the source that may be told."""
        changed, fault, secret = False, None, False
        try:
            changed = learner.watch(turn, self._bulletin, self._account.under_way is None)
            self._logged = ""
        except FedlogitError as error:
            self.unready = isinstance(error, NotReadyError)
            secret = self._gate.rules.hides(error)
            joining = self._bulletin.guard and self._account.sent is None
            if (joining or not learner.has_rows) and not secret:
                raise
            fault = self._fault(error)
        run, reason = self._bulletin.run, fault.reason if fault and not fault.passing else None
        if reason != self._faulty:
            self._faulty = reason
            turn.put(f"run/{run}/fault", reason)
        if secret and self._account.sent is None:
            raise WaitError(NOT_YET)
        return changed, None if secret else fault

    def _check_policy(self, turn: Turn, learner: Learner) -> None:
        """Before each upload, since the policy may have been tightened."""
        policy, bulletin, pooled = self._gate.policy, self._bulletin, self._bulletin.pooled
        if self._account.sent is None and not bulletin.counted:
            self._holdback.check_joining(turn, bulletin, learner.ledger)
        policy.check_rows(learner.ledger.n)
        if bulletin.stage == "profile":
            return
        if pooled is None:
            raise FedlogitError("sums were asked for before the pooled rules were checked")
        try:
            if not bulletin.counted:
                # A site that joins late shows its rows as one change.
                policy.check_joining(learner.ledger.n)
                pooled = pooled.joined(learner.ledger.pooled())
            check_pooled(policy, pooled)
        except PolicyError as error:  # the counts may yet grow
            raise WaitError(str(error)) from None

    def _learn(self, turn: Turn, learner: Learner) -> None:
        if self._account.sent is None:
            self._holdback.taken(turn, learner.ledger)
        self._account.with_rows = learner.has_news
        total = learner.contribution(self._bulletin, self._uploads.sent)
        self._settled = self._version() if total is None else None
        if total is not None:
            scores = learner.take_scores()
            self._uploads.send_total(turn, self._bulletin, total, scores, learner.ledger)
            if self._gate.keep_rows:
                learner.save(turn, self._bulletin.run)
        self._keeper.note_settled(turn, self._settled)

    def _withdraw(self, turn: Turn) -> None:
        account, bulletin, uploads = self._account, self._bulletin, self._uploads
        if not account.withdrawn:
            ledger = self.ledger or Ledger(turn, bulletin.run, bulletin.study)
            self._holdback.withdraw(turn, bulletin, ledger.segments if account.sent else None)
            account.withdrawn, self._learner, self._settled = True, None, None
            uploads.save(turn)
            turn.erase(f"run/{bulletin.run}/ledger/")
        uploads.send_again(turn, bulletin)
        if not account.under_way and (sent := uploads.sent) and self._holdback.may_withdraw(turn):
            uploads.take_back(turn, bulletin, sent)

    def _fault(self, error: Exception) -> Fault:
        """The source is looked at twice a second, so a lasting fault is logged only once."""
        fault = self._gate.fault(error, quiet=str(error) == self._logged)
        self._logged = str(error)
        return fault

    def _tell(self, turn: Turn, **standing: Any) -> None:
        gate, bulletin = self._gate, self._bulletin
        standing["serial"] = bulletin.serial
        if bulletin.calendar:
            standing["day"] = day_of(turn.now)
        if self._holder.refusal:
            standing["reason"] = self._holder.refusal
        if gate.keys.name in bulletin.holders:
            standing["peers"] = tuple(gate.keys.roster.without_analysts)
        if self._holder.consent:
            standing["consent"] = self._holder.consent
        if standing == self._told:
            return
        if standing.get("reason", "") not in ("", self._told.get("reason"), self._holder.refusal):
            log.warning("study %s: %s", bulletin.study.name, standing["reason"])
            if standing["state"] == "refused":
                turn.audit(
                    "refused",
                    study=bulletin.study.name,
                    run=bulletin.run,
                    reason=standing["reason"],
                )
        self._told = standing
        turn.send(
            COORDINATOR,
            SiteStatus(run=bulletin.run, number=turn.next_number("standing"), **standing),
        )
