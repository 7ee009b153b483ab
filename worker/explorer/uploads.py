"""A site's uploads to one EXPLORER study: what it has sent, and who holds their pads.

At most one upload with news is under way. The site learns again only from a posterior that
includes it, so its cavity is exact.
"""

import hashlib
import logging
from functools import partial
from typing import Any

from pydantic import BaseModel

from fedlogit.common.disclosure.guard import FLAGS
from fedlogit.common.errors import FedlogitError, PolicyError
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.live_sums import has_further_sums, weighted_size
from fedlogit.common.wire.calendar import in_later_era
from fedlogit.common.wire.escrow import Contribution, Sizes, choose_holders
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Bulletin, Upload
from fedlogit.common.wire.ring import STANDARD
from fedlogit.common.wire.scores import Scores, SlopeScores, with_scores, with_slope_scores
from fedlogit.common.wire.site_checks import with_checks
from fedlogit.worker.disclosure.gate import Gate, WaitError
from fedlogit.worker.disclosure.guard_counts import GuardCounts
from fedlogit.worker.explorer.holder import deposit
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.explorer.site_checks import site_checks

log = logging.getLogger(__name__)

_RESTORED = (
    "its record of this study and the coordinator's differ, as after restoring a "
    "backup; submit the study again under another name"
)


class Account(BaseModel):
    holders: tuple[str, ...]
    #: How many times the holders have been replaced.
    term: int = 0
    phase: int = 0
    #: Of a study with a half-life: the era of the values below.
    era: int = 0
    uploads: int = 0
    #: The latest upload that the coordinator has said is in its total.
    included: int = 0
    #: The last upload with news. Until a posterior includes it: its message, and its values.
    news: int = 0
    under_way: Upload | None = None
    unmasked: tuple[bytes, Sizes] | None = None
    #: Whether it changes the site's rows, and not only their factors.
    with_rows: bool = False
    #: Whether the coordinator has opened any of a guarded study's values.
    committed: bool = False
    #: The sum of this phase's uploads.
    sent: bytes | None = None
    sizes: Sizes = (0, 0)
    withdrawn: bool = False


def current_holders(state: State, run: str) -> tuple[str, ...]:
    return tuple((state.get(f"run/{run}/account") or {}).get("holders", ()))


class Uploads:
    def __init__(self, turn: Turn, gate: Gate, bulletin: Bulletin) -> None:
        self._gate, self._key = gate, f"run/{bulletin.run}/account"
        first = bulletin.handovers[0].old if bulletin.handovers else bulletin.holders
        self.account = Account(**(turn.get(self._key) or {"holders": first}))
        #: Since the worker started.
        self.count = 0

    @property
    def sent(self) -> Contribution | None:
        account = self.account
        return None if account.sent is None else Contribution.load(account.sent, account.sizes)

    def save(self, turn: Turn) -> None:
        turn.put(self._key, self.account)

    def catch_up(self, turn: Turn, bulletin: Bulletin, *, resend: bool) -> bool:
        """True if a new phase has begun."""
        account = self.account
        behind = bulletin.included < account.included or bulletin.phase < account.phase
        if behind or bulletin.received > account.uploads or len(bulletin.handovers) < account.term:
            raise FedlogitError(_RESTORED)
        begun = bulletin.phase > account.phase
        if begun and bulletin.guard:
            if account.committed and bulletin.stage in ("roll call", "profile"):
                raise FedlogitError("a second profile would show the site that is missing from it")
            account.committed = bulletin.stage in ("whole profile", "factors")
        if begun:
            account.phase, account.news, account.sent = bulletin.phase, 0, None
        elif not (account.under_way and bulletin.included >= account.news):
            if account.under_way and resend and bulletin.received < account.news:
                turn.send(COORDINATOR, account.under_way)
            return False
        account.included, account.under_way, account.unmasked = bulletin.included, None, None
        self.save(turn)
        return begun

    def follow_era(self, turn: Turn, bulletin: Bulletin) -> None:
        account, era = self.account, bulletin.calendar.era if bulletin.calendar else 0
        if era < account.era:
            raise FedlogitError(_RESTORED)
        if era == account.era:
            return
        later = partial(
            in_later_era, eras=era - account.era, weighted=weighted_size(bulletin.study)
        )
        if sent := self.sent:
            account.sent = later(sent).dump()
        if account.unmasked:
            change = later(Contribution.load(*account.unmasked))
            account.unmasked = change.dump(), change.sizes
        account.era = era
        self.save(turn)

    def follow_handovers(self, turn: Turn, bulletin: Bulletin) -> None:
        account, keys = self.account, self._gate.keys
        if not account.term and account.holders != (bulletin.study.key_holders or account.holders):
            raise FedlogitError("the key holders are not those that the study names")
        for handover in bulletin.handovers[account.term :]:
            self._gate.check_roster(set(handover.old) - set(keys.roster.without_analysts))
            follows = (handover.term, handover.old) == (account.term, account.holders)
            if not (follows and handover.is_agreed(keys, bulletin.run)):
                raise FedlogitError("most of the old key holders have not signed their replacement")
            void = account.under_way and account.under_way.term == account.term
            if void and (account.news <= handover.last_opened(keys.name) or not account.unmasked):
                raise FedlogitError(_RESTORED)
            account.term, account.holders = account.term + 1, handover.new
            self.save(turn)
            name, signers = bulletin.study.name, [each.holder for each in handover.consents]
            turn.audit(
                "new key holders", study=name, run=bulletin.run, holders=list(handover.new),
                signed_by=signers,
            )  # fmt: skip
            log.info("study %s: its key holders are now %s", name, ", ".join(handover.new))
            self._gate.ask_again(turn, bulletin.run)

    def check_holders(self, bulletin: Bulletin) -> None:
        holders, policy, roster = self.account.holders, self._gate.policy, self._gate.keys.roster
        if len(set(holders)) < len(holders) or COORDINATOR in holders:
            raise FedlogitError("the list of key holders is malformed")
        if len(holders) < min(policy.min_sites, 2):
            raise PolicyError(
                "min_sites", "one key holder alone could open any upload; submit with more sites"
            )
        self._gate.check_roster(set(holders) - set(roster.without_analysts))
        if not set(holders) <= set(bulletin.study.sites or holders):
            raise FedlogitError("a key holder is not one of the study's sites")
        # As many as a study of `min_sites` sites would have.
        wanted = len(choose_holders([""] * policy.min_sites))
        if self._gate.rules.guards_live_models and len(holders) < wanted:
            reason = f"the study needs at least {wanted} key holders; see `fedlogit key-holders`"
            raise PolicyError("min_sites", reason)

    def check_none_revoked(self) -> None:
        """Under format 1 seeds go to a revoked holder too, since a minority can open nothing."""
        revoked = [
            name for name in self.account.holders if name not in self._gate.keys.roster.sites
        ]
        if revoked and self._gate.rules.guards_live_models:
            raise WaitError(f"key holder {', '.join(revoked)} was revoked, and must be replaced")

    def send_again(self, turn: Turn, bulletin: Bulletin) -> None:
        """An upload to earlier key holders, or of an earlier era, will never be opened."""
        account, void = self.account, self.account.under_way
        if void and (void.term < account.term or void.era < account.era) and account.unmasked:
            again = {"withdrawal": void.withdrawal, "checks": void.checks}
            self._send(turn, bulletin, Contribution.load(*account.unmasked), **again)

    def send_opening(
        self,
        turn: Turn,
        bulletin: Bulletin,
        values: Contribution,
        guard_counts: GuardCounts | None,
        ledger: Ledger,
    ) -> None:
        """Of a guarded study. A roll call is answered with no values, and no counts."""
        if guard_counts is None:
            self._send(turn, bulletin, values)
            return
        shown = self._checked(bulletin, ledger, values) if guard_counts.passed else values
        self._send(turn, bulletin, shown.extended(guard_counts.counts), checks=guard_counts.checks)
        if guard_counts.passed and bulletin.basis:
            self.account.sent, self.account.sizes = values.dump(), values.sizes

    def send_total(
        self,
        turn: Turn,
        bulletin: Bulletin,
        total: Contribution,
        scores: tuple[Scores, SlopeScores],
        ledger: Ledger,
    ) -> None:
        sent = self.sent
        change = with_scores(total - sent if sent else total, scores[0])
        if bulletin.basis and has_further_sums(bulletin.study):
            change = with_slope_scores(change, scores[1])
        self._send_change(turn, bulletin, self._checked(bulletin, ledger, change))
        self.account.sent, self.account.sizes = total.dump(), total.sizes

    def send_nothing(self, turn: Turn, bulletin: Bulletin) -> None:
        self._send_change(
            turn, bulletin, Contribution.zeros(self.account.sizes), refresh=bulletin.refresh
        )

    def take_back(self, turn: Turn, bulletin: Bulletin, sent: Contribution) -> None:
        self._send_change(turn, bulletin, Contribution.zeros(sent.sizes) - sent, withdrawal=True)
        self.account.sent = None

    def _send_change(
        self, turn: Turn, bulletin: Bulletin, change: Contribution, **kind: Any
    ) -> None:
        """In a guarded study it has room for the flags that the first factors came with."""
        if bulletin.guard:
            change = change.extended(STANDARD.zeros(len(FLAGS) + 1))
        self._send(turn, bulletin, change, **kind)

    def _checked(self, bulletin: Bulletin, ledger: Ledger, change: Contribution) -> Contribution:
        """A site's first factors come with the checks of its values and labels."""
        counts = site_checks(self._gate, bulletin, ledger) if self.account.sent is None else []
        return with_checks(change, counts, bulletin.study) if counts else change

    def _send(self, turn: Turn, bulletin: Bulletin, change: Contribution, **kind: Any) -> None:
        """`kind` has further fields of the Upload."""
        refresh, withdrawal = kind.get("refresh"), kind.get("withdrawal")
        self.check_holders(bulletin)
        if refresh is None:  # a zero is no secret, and may let a revoked site's withdrawal open
            self.check_none_revoked()
        gate, account = self._gate, self.account
        number, rules = account.uploads + 1, gate.policy.rules
        masked, escrows = deposit(
            change, gate.keys, bulletin.run, number, account.holders, rules.min_sites, account.term
        )
        upload = Upload(
            run=bulletin.run, number=number, after=account.included, phase=account.phase,
            masked=masked, escrows=escrows, rules=rules, term=account.term, era=account.era, **kind,
        )  # fmt: skip
        account.uploads = number
        if refresh is None:
            account.news, account.under_way = number, upload
            account.unmasked = change.dump(), change.sizes
        self.save(turn)
        turn.send(COORDINATOR, upload)
        what = "change of factor and profile" if bulletin.basis else str(bulletin.stage)
        what = "withdrawal" if withdrawal else "no change" if refresh else what
        turn.audit(
            "released", study=bulletin.study.name, run=bulletin.run, upload=number, what=[what],
            masked=True, bytes=len(masked), sha256=hashlib.sha256(masked).hexdigest(),
        )  # fmt: skip
        self.count += 1
        log.info("study %s: upload %d (%s)", bulletin.study.name, number, what)
