"""A site's side of one EXPLORER study: bulletins in; uploads, shares and standings out.

At most one upload with news is under way. The site learns again only from a posterior that
includes it, so its cavity is exact.
"""

import hashlib
import logging
from typing import Any

from pydantic import BaseModel

from fedlogit.common.disclosure.rules import check_pooled, check_sites
from fedlogit.common.errors import FedlogitError, MessageError, PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.escrow import Contribution, Sizes
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin, SiteStatus, Upload
from fedlogit.worker.disclosure.gate import Fault, Gate, WaitError
from fedlogit.worker.explorer.holder import deposit, open_batch
from fedlogit.worker.explorer.learner import Learner
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.reading.source import NotReadyError

log = logging.getLogger(__name__)


class _Account(BaseModel):
    """What the site has uploaded."""

    holders: tuple[str, ...]
    phase: int = 0
    uploads: int = 0
    #: The latest upload that the coordinator has said is in its total.
    included: int = 0
    #: The last upload with news, and its message until a posterior includes it.
    news: int = 0
    under_way: Upload | None = None
    #: The sum of this phase's uploads.
    sent: bytes | None = None
    sizes: Sizes = (0, 0)
    withdrawn: bool = False


class Participation:
    def __init__(self, turn: Turn, gate: Gate, bulletin: Bulletin) -> None:
        self._gate = gate
        self._key = f"run/{bulletin.run}"
        stored = turn.get(f"{self._key}/account")
        self._account = _Account(**(stored or {"holders": bulletin.holders}))
        self._bulletin = bulletin
        self._learner: Learner | None = None
        self._told: dict[str, Any] = {}
        self._seen = self._announced = self._refreshed = 0
        self._settled: int | None = None
        self._holding: tuple[object, str] = None, ""
        self._logged = ""
        self._watch_at = 0.0
        #: Uploads and shares so far, and whether the source is being written.
        self.released = 0
        self.unready = False

    @property
    def ledger(self) -> Ledger | None:
        return self._learner.ledger if self._learner else None

    def receive(self, bulletin: Bulletin) -> None:
        if bulletin.holders != self._account.holders:
            raise MessageError("it changes the key holders of a study that has begun")
        if bulletin.serial > self._bulletin.serial:
            self._bulletin = bulletin

    def look_now(self) -> None:
        self._watch_at = 0.0

    def work(self, turn: Turn) -> bool:
        bulletin = self._bulletin
        fresh = bulletin.serial != self._seen
        if not fresh and turn.now < self._watch_at:
            return False
        self._watch_at = turn.now + self._gate.watch_seconds
        # A turn of its own, so that the others need not wait while this site computes.
        if self._hold(turn):
            self.look_now()
            return True
        if fresh and self._announced != bulletin.serial and self._slow():
            self._announced = bulletin.serial
            self._tell(turn, state="working")
            return True

        self._seen, before = bulletin.serial, self.released
        try:
            self._catch_up(turn, resend=fresh)
            fault = self._contribute(turn)
        except Exception as error:
            fault = self._fault(error)
            state = "waiting" if fault.passing else "refused"
            self._tell(turn, state=state, reason=fault.reason, bad_input=fault.bad_input)
        else:
            notes = self._learner.notes if self._learner else ()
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

    def _hold(self, turn: Turn) -> bool:
        """Key holding involves no data, so it goes on whatever the site's own standing."""
        bulletin, keys = self._bulletin, self._gate.keys
        attempt = bulletin.serial, keys.roster.serial
        if bulletin.batch is None:
            self._holding = None, ""
        if bulletin.batch is None or self._holding[0] == attempt:
            return False
        name, number = bulletin.study.name, bulletin.batch.number
        try:
            shares = open_batch(turn, keys, bulletin.run, bulletin.batch)
        except (MessageError, PolicyError) as error:
            self._holding = attempt, f"cannot open batch {number}: {error}"
            log.warning("study %s: %s", name, self._holding[1])
            turn.audit("refused", study=name, run=bulletin.run, reason=self._holding[1])
            return True
        self._holding = attempt, ""
        for share in shares:
            turn.send(COORDINATOR, share)
        sites = len(bulletin.batch.escrows)
        turn.audit("opened pads", study=name, run=bulletin.run, batch=number, sites_in_sum=sites)
        self.released += 1
        return True

    def _catch_up(self, turn: Turn, resend: bool) -> None:
        account, bulletin = self._account, self._bulletin
        behind = bulletin.included < account.included or bulletin.phase < account.phase
        if behind or bulletin.received > account.uploads:
            raise FedlogitError(
                "its record of this study and the coordinator's differ, as after restoring a "
                "backup; submit the study again under another name"
            )
        if bulletin.phase > account.phase:
            account.phase, account.news = bulletin.phase, 0
            account.sent = account.under_way = self._settled = None
        elif account.under_way and bulletin.included >= account.news:
            account.under_way = None
        else:
            if account.under_way and resend and bulletin.received < account.news:
                turn.send(COORDINATOR, account.under_way)
            return
        account.included = bulletin.included
        turn.put(f"{self._key}/account", account)

    def _contribute(self, turn: Turn) -> Fault | None:
        """Returns a fault of the source that the site works around with its earlier rows."""
        gate, account, bulletin = self._gate, self._account, self._bulletin
        if account.withdrawn or gate.declined(turn, bulletin.run):
            self._withdraw(turn)
            return None
        gate.admit(turn, bulletin.run)
        gate.check_holders(bulletin.holders)
        check_sites(gate.policy, bulletin.sites)
        learner = self._learner = self._learner or Learner(turn, gate, bulletin)
        changed, fault, self.unready = False, None, False
        try:
            changed = learner.watch(account.under_way is None)
            self._logged = ""
        except FedlogitError as error:
            self.unready = isinstance(error, NotReadyError)
            if not learner.has_rows:
                raise
            fault = self._fault(error)
        if account.under_way:
            return fault

        if changed or self._settled != self._version():
            self._settled = None
            self._check_policy(learner)
            try:
                self._learn(turn, learner)
            except Exception:
                self._learner = None  # it may now be ahead of the store
                raise
        if not account.under_way and bulletin.refresh and self._refreshed != bulletin.serial:
            self._check_policy(learner)
            self._refreshed = bulletin.serial
            self._upload(turn, Contribution.zeros(account.sizes), refresh=bulletin.refresh)
        return fault

    def _check_policy(self, learner: Learner) -> None:
        """Before each upload, since the policy may have been tightened."""
        policy, bulletin, pooled = self._gate.policy, self._bulletin, self._bulletin.pooled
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
        sent = self._sent()
        total = learner.contribution(self._bulletin, sent)
        self._settled = self._version() if total is None else None
        if total is not None:
            self._upload(turn, total - sent if sent else total)
            self._account.sent, self._account.sizes = total.dump(), total.sizes
            if self._gate.keep_rows:
                learner.ledger.save(turn)

    def _withdraw(self, turn: Turn) -> None:
        account = self._account
        if not account.withdrawn:
            account.withdrawn, self._learner, self._settled = True, None, None
            turn.put(f"{self._key}/account", account)
            turn.erase(f"{self._key}/ledger/")
        if not account.under_way and (sent := self._sent()):
            self._upload(turn, Contribution.zeros(sent.sizes) - sent, withdrawal=True)
            account.sent = None

    def _sent(self) -> Contribution | None:
        account = self._account
        return None if account.sent is None else Contribution.load(account.sent, account.sizes)

    def _upload(
        self, turn: Turn, change: Contribution, refresh: int | None = None, withdrawal: bool = False
    ) -> None:
        gate, account, bulletin = self._gate, self._account, self._bulletin
        number, rules = account.uploads + 1, gate.policy.rules
        masked, escrows = deposit(
            change, gate.keys, bulletin.run, number, account.holders, rules.min_sites
        )
        upload = Upload(
            run=bulletin.run, number=number, after=account.included, phase=account.phase,
            refresh=refresh, withdrawal=withdrawal, masked=masked, escrows=escrows, rules=rules,
        )  # fmt: skip
        account.uploads = number
        if refresh is None:
            account.news, account.under_way = number, upload
        turn.put(f"{self._key}/account", account)
        turn.send(COORDINATOR, upload)
        what = "change of factor and profile" if bulletin.basis else str(bulletin.stage)
        what = "withdrawal" if withdrawal else "no change" if refresh else what
        turn.audit(
            "released", study=bulletin.study.name, run=bulletin.run, upload=number, what=[what],
            masked=True, bytes=len(masked), sha256=hashlib.sha256(masked).hexdigest(),
        )  # fmt: skip
        self.released += 1
        log.info("study %s: upload %d (%s)", bulletin.study.name, number, what)

    def _fault(self, error: Exception) -> Fault:
        """The source is looked at twice a second, so a lasting fault is logged only once."""
        fault = self._gate.fault(error, quiet=str(error) == self._logged)
        self._logged = str(error)
        return fault

    def _tell(self, turn: Turn, **standing: Any) -> None:
        gate, bulletin = self._gate, self._bulletin
        standing["serial"] = bulletin.serial
        if self._holding[1]:
            standing["reason"] = self._holding[1]
        if gate.keys.name in bulletin.holders:
            standing["peers"] = tuple(gate.keys.roster.members)
        if standing == self._told:
            return
        if standing.get("reason", "") not in ("", self._told.get("reason"), self._holding[1]):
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
