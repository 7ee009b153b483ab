"""The coordinator's state machine for one EXPLORER study (Wang et al. 2013, Algorithm 2).

A site is sent a bulletin only when it has dealt with the last one or says Hello, so the queue of
an absent site holds one bulletin, however long it stays away.
"""

import math

from fedlogit.common.disclosure import Rules, strictest
from fedlogit.common.envelope import Keyring
from fedlogit.common.errors import FedlogitError, MessageError
from fedlogit.common.escrow import Tally, choose_holders, threshold
from fedlogit.common.identity import Roster
from fedlogit.common.logic import Turn
from fedlogit.common.messages import Bulletin, Hello, Message, Share, Standing, Upload
from fedlogit.common.results import Findings
from fedlogit.coordinator.explorer.batches import Batches
from fedlogit.coordinator.explorer.model import RunningModel
from fedlogit.coordinator.explorer.outlook import Outlook
from fedlogit.coordinator.explorer.seats import Patience, Seat
from fedlogit.coordinator.records import StudyRecord, latest_hello

# While no site's seat changes, only the passing of time can matter.
_LOOK_SECONDS = 0.15
_MAX_PHASES = 20


class ExplorerRun:
    #: The study goes on until it is cancelled.
    findings: Findings | None = None

    def __init__(self, turn: Turn, record: StudyRecord, keys: Keyring, patience: Patience) -> None:
        self.record = record
        self._keys, self._patience = keys, patience
        self._roster: Roster | None = None
        self._looked_at = -math.inf
        self._key = key = f"run/{record.run}"
        if turn.get(f"{key}/holders") is None:
            turn.put(f"{key}/holders", record.study.key_holders or choose_holders(record.sites))
        self._holders = tuple(turn.get(f"{key}/holders"))
        self._model = RunningModel(turn, f"{key}/model", record.study)
        self._batches = Batches(turn, f"{key}/batches", self._holders)
        self._seats = {site: self._seat(turn, site) for site in record.sites}

    def receive(self, turn: Turn, site: str, message: Message) -> None:
        self._follow_roster(turn)
        if site not in self._seats or not isinstance(message, Upload | Share | Standing):
            raise MessageError("it has no place in this study")
        seat = self._seats[site]
        if seat.revoked:
            raise MessageError("the site was revoked")
        if isinstance(message, Share):
            self._batches.add_share(turn, site, message, self._model.sizes)
        elif isinstance(message, Standing):
            if seat.standing is None or message.number > seat.standing.number:
                seat.standing = message
        elif message.number > seat.received:
            if message.after > seat.included:
                self._send_bulletin(turn, site)  # which shows the site that we were restored
            elif message.phase == self._model.now.phase:
                Tally.load(message.masked, self._model.sizes)
                if set(message.escrows) != set(self._holders):
                    raise MessageError("its pad is not in escrow with the study's key holders")
                self._batches.add(turn, site, message)
            seat.received, seat.rules = message.number, message.rules
        seat.last_seen = turn.now
        self._save(turn, site)

    def hello(self, turn: Turn, site: str, hello: Hello) -> None:
        self._follow_roster(turn)
        seat = self._seats.get(site)
        if seat is not None:
            seat.hello, seat.leaving, seat.last_seen = hello.number, hello.leaving, turn.now
            if not hello.again:
                seat.arrived = turn.now
            while self._advance(turn):
                pass
            self._send_bulletin(turn, site)

    def work(self, turn: Turn) -> bool:
        self._follow_roster(turn)
        if 0 <= turn.now - self._looked_at < _LOOK_SECONDS:
            return False
        advanced = self._advance(turn)
        for site in self._unrevoked():
            seat = self._seats[site]
            if seat.answered and seat.told != self._contents(site):
                self._send_bulletin(turn, site)
        outlook = Outlook(
            self._seats, self._model, self._batches, self._rules(), self._patience, turn.now
        )
        outlook.update(turn, self.record)
        self._looked_at = -math.inf if advanced else turn.now
        return advanced

    def _seat(self, turn: Turn, site: str) -> Seat:
        if stored := turn.get(f"{self._key}/seat/{site}"):
            return Seat(**stored)
        hello = latest_hello(turn, site)
        return Seat(hello=hello.number, leaving=hello.leaving)

    def _unrevoked(self) -> list[str]:
        return [site for site, seat in self._seats.items() if not seat.revoked]

    def _follow_roster(self, turn: Turn) -> None:
        """Admitted sites join. A revoked site's contribution stays, as an absent site's does."""
        if self._roster is self._keys.roster:
            return
        self._roster, self._looked_at = self._keys.roster, -math.inf
        record, sites = self.record, self._roster.sites
        if record.study.sites is None and (new := [s for s in sites if s not in self._seats]):
            self._seats |= {site: self._seat(turn, site) for site in new}
            record.sites = tuple(self._seats)
            record.save(turn)
        for site in set(self._seats) - set(sites):
            self._seats[site].revoked = True
            if not self._batches.withdraws(site):
                self._batches.discard(turn, site)
        if len(set(self._holders) & set(sites)) < threshold(self._holders):
            raise FedlogitError("too many of the key holders were revoked; submit a new study")

    def _rules(self) -> Rules:
        """The strictest among the sites that have uploaded."""
        return strictest(
            s.rules for s in self._seats.values() if s.rules and s.state != "withdrawn"
        )

    def _advance(self, turn: Turn) -> bool:
        return self._open_batch(turn) or self._close_batch(turn)

    def _open_batch(self, turn: Turn) -> bool:
        model = self._model
        opened = self._batches.open(turn, model.sizes)
        if opened is None:
            return False
        change, members = opened
        for site, entry in members.items():
            self._seats[site].included = entry.number
            if entry.news:
                self._seats[site].updated = None if entry.withdrawal else turn.now
            self._save(turn, site)
        phase, sites = model.now.phase, self._contributors()
        model.absorb(turn, change, sites, self._rules(), self._batches.number)
        if model.now.phase > phase:
            self._begin_phase(turn)
        elif model.opening and len(sites) == len(self._seats):
            raise model.obstacle()
        return True

    def _contributors(self) -> list[str]:
        return [site for site, seat in self._seats.items() if seat.updated is not None]

    def _begin_phase(self, turn: Turn) -> None:
        for site, seat in self._seats.items():
            seat.updated = None
            self._batches.discard(turn, site)
            self._save(turn, site)

    def _close_batch(self, turn: Turn) -> bool:
        batches, model = self._batches, self._model
        if batches.closed or not batches.pending:
            return False
        for site in list(batches.pending):
            if self._seats[site].state == "withdrawn" and self._seats[site].updated is None:
                batches.discard(turn, site)
        if not (sites := batches.quorum(self._known_to_holders)):
            return False
        if model.now.total is not None:
            if self._more_are_coming(sites, turn.now):
                return False
            self._check_withdrawals(sites)
        # A site's profile is the same in each phase, so totals over different sites would show it.
        elif missing := set(model.now.counted or self._seats) - set(sites):
            if self._start_waits_for(missing, sites, turn.now):
                return False
            if model.now.counted:  # without them, the pooled rules may no longer hold
                if model.now.phase >= _MAX_PHASES:
                    raise FedlogitError(
                        f"site {', '.join(sorted(missing))} keeps dropping out of the start; "
                        "see its log, or submit the study without it"
                    )
                model.start_again(turn)
                self._begin_phase(turn)
                return True
        batches.close(turn, sites, model.sizes)
        return True

    def _start_waits_for(self, missing: set[str], sites: list[str], now: float) -> bool:
        seats, pending, patience = self._seats, self._batches.pending, self._patience
        awaited = [seats[site] for site in missing if not seats[site].out]
        if not awaited or self.record.study.wait_for_all:
            return bool(awaited)
        if any(seat.state == "working" and seat.present(now, patience) for seat in awaited):
            return True
        waited = sum(seats[site].has_waited(pending[site].since, now, patience) for site in sites)
        return waited < min(pending[site].min_sites for site in sites)

    def _more_are_coming(self, sites: list[str], now: float) -> bool:
        if any(self._seats[site].leaving for site in sites):
            return False
        return any(
            seat.awaited(now, self._patience.batch) or (seat.answered and self._unsent(site))
            for site in self._unrevoked()
            if site not in self._batches.pending and not (seat := self._seats[site]).leaving
        )

    def _unsent(self, site: str) -> bool:
        """The site is about to be sent a posterior, and will soon have news."""
        return self._seats[site].told[:2] != self._contents(site)[:2]

    def _check_withdrawals(self, sites: list[str]) -> None:
        """What is left of the total is a sum like any other, and needs enough sites in it."""
        leaving = list(filter(self._batches.withdraws, sites))
        staying = {*self._contributors(), *sites}
        if leaving and len(staying) - len(leaving) < self._rules().min_sites:
            raise FedlogitError(
                f"site {', '.join(leaving)} withdrew, which leaves fewer sites than min_sites"
            )

    def _known_to_holders(self, site: str) -> bool:
        """A holder can check an upload only from a site whose keys it has pinned."""
        standings = [self._seats[holder].standing for holder in self._holders]
        knowing = sum(s is None or s.peers is None or site in s.peers for s in standings)
        return knowing >= threshold(self._holders)

    def _refresh(self, site: str) -> int | None:
        batches, seat = self._batches, self._seats[site]
        wanted = batches.has_news and not batches.closed and site not in batches.pending
        if wanted and seat.updated is not None and not batches.quorum(self._known_to_holders):
            return batches.number + 1
        return None

    def _contents(self, site: str) -> tuple[int | None, ...]:
        model, batches = self._model, self._batches
        batch = batches.number if batches.owes(site) else None
        return (
            model.now.phase,
            model.version,
            self._seats[site].included,
            batch,
            self._refresh(site),
            len(self._seats),
        )

    def _send_bulletin(self, turn: Turn, site: str) -> None:
        seat, now = self._seats[site], self._model.now
        seat.serial, seat.sent_at = turn.next_number("bulletin"), turn.now
        seat.told = self._contents(site)
        self._save(turn, site)
        bulletin = Bulletin(
            run=self.record.run,
            study=self.record.study,
            holders=self._holders,
            serial=seat.serial,
            hello=seat.hello,
            received=seat.received,
            included=seat.included,
            sites=len(self._unrevoked()),
            phase=now.phase,
            stage=now.stage,
            counted=site in now.counted,
            basis=now.basis,
            pooled=now.pooled,
            posterior=now.posterior,
            batch=self._batches.request(turn, site) if self._batches.owes(site) else None,
            refresh=self._refresh(site),
        )
        turn.send(site, bulletin)

    def _save(self, turn: Turn, site: str) -> None:
        turn.put(f"{self._key}/seat/{site}", self._seats[site])
        self._looked_at = -math.inf
