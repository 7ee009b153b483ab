"""The coordinator's state machine for one EXPLORER study (Wang et al. 2013, Algorithm 2)."""

import math

from fedlogit.common.disclosure.rules import Rules, strictest
from fedlogit.common.errors import FedlogitError, MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.wire.calendar import Calendar, day_of
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.escrow import Contribution, Sizes
from fedlogit.common.wire.identity import Roster
from fedlogit.common.wire.messages import Hello, Message, Share, SiteStatus, Upload
from fedlogit.coordinator.explorer.batches import Batches
from fedlogit.coordinator.explorer.bulletins import Bulletins
from fedlogit.coordinator.explorer.guarded_start import GuardedStart
from fedlogit.coordinator.explorer.holders import KeyHolders
from fedlogit.coordinator.explorer.model import RunningModel
from fedlogit.coordinator.explorer.progress import Progress
from fedlogit.coordinator.explorer.sites import SiteState, Timeouts
from fedlogit.coordinator.explorer.timekeeping import agreed_day, moved_to
from fedlogit.coordinator.lifecycle.records import StudyRecord, latest_hello

# While no site's state changes, only the passing of time can matter.
_LOOK_SECONDS = 0.15
_MAX_PHASES = 20


class ExplorerRun:
    #: The study goes on until it is cancelled.
    result: StudyResult | None = None

    def __init__(self, turn: Turn, record: StudyRecord, keys: Keyring, timeouts: Timeouts) -> None:
        self.record = record
        self._keys, self._timeouts = keys, timeouts
        self._roster: Roster | None = None
        self._looked_at = -math.inf
        self._key = key = f"run/{record.run}"
        self._holders = KeyHolders(turn, record, keys)
        self._model = RunningModel(turn, f"{key}/model", record.study)
        self._batches = Batches(turn, f"{key}/batches", self._holders.names)
        self._sites = {site: self._site_state(turn, site) for site in record.sites}
        if record.guarded and not self._model.now.guarded:
            self._batches.abandon(turn)
            self._model.start_again(turn, guarded=True)
            self._begin_phase(turn)
        self._start = GuardedStart(turn, record) if record.guarded else None
        self._bulletins = Bulletins(
            record, self._sites, self._model, self._batches, self._holders, self._start
        )

    def receive(self, turn: Turn, site: str, message: Message) -> None:
        self._follow_roster(turn)
        if site not in self._sites or not isinstance(message, Upload | Share | SiteStatus):
            raise MessageError("it has no place in this study")
        peer = self._sites[site]
        if peer.revoked:
            raise MessageError("the site was revoked")
        if isinstance(message, Share):
            self._batches.add_share(turn, site, message, self._sizes())
        elif isinstance(message, SiteStatus):
            if peer.standing is None or message.number > peer.standing.number:
                peer.standing = message
        elif message.number > peer.received:
            if message.after > peer.included:
                self._send_bulletin(turn, site)  # which shows the site that we were restored
            elif self._is_current(message):
                if self._start and self._model.now.stage != "roll call":
                    self._start.expect(turn, message.checks)
                Contribution.load(message.masked, self._sizes())
                if set(message.escrows) != set(self._holders.names):
                    raise MessageError("its pad is not in escrow with the study's key holders")
                self._batches.add(turn, site, message)
            peer.received, peer.rules = message.number, message.rules
        peer.last_seen = turn.now
        self._save(turn, site)

    def _is_current(self, upload: Upload) -> bool:
        now = self._model.now
        era = now.calendar.era if now.calendar else 0
        return (upload.phase, upload.term, upload.era) == (now.phase, self._holders.term, era)

    def hello(self, turn: Turn, site: str, hello: Hello) -> None:
        self._follow_roster(turn)
        peer = self._sites.get(site)
        if peer is not None:
            peer.hello, peer.leaving, peer.last_seen = hello.number, hello.leaving, turn.now
            if not hello.again:
                peer.arrived = turn.now
            while self._advance(turn):
                pass
            self._send_bulletin(turn, site)

    def replace_holders(self, turn: Turn, successors: list[str]) -> None:
        self._holders.propose(turn, successors)
        self._looked_at = -math.inf

    def work(self, turn: Turn) -> bool:
        self._follow_roster(turn)
        if turn.steady - self._looked_at < _LOOK_SECONDS:
            return False
        for site, peer in self._sites.items():
            peer.absent = turn.absent(site)
        advanced = self._advance(turn)
        for site in self._bulletins.recipients():
            peer = self._sites[site]
            if peer.answered and peer.told != self._bulletins.contents(site):
                self._send_bulletin(turn, site)
        parts = self._sites, self._model, self._batches, self._holders
        Progress(*parts, self._rules(), self._timeouts, turn.now).update(turn, self.record)
        self._looked_at = -math.inf if advanced else turn.steady
        return advanced

    def _site_state(self, turn: Turn, site: str) -> SiteState:
        if stored := turn.get(f"{self._key}/seat/{site}"):
            return SiteState(**stored)
        hello = latest_hello(turn, site)
        return SiteState(hello=hello.number, leaving=hello.leaving)

    def _follow_roster(self, turn: Turn) -> None:
        """Admitted sites join. A revoked site's contribution stays, as an absent site's does."""
        if self._roster is self._keys.roster:
            return
        self._roster, self._looked_at = self._keys.roster, -math.inf
        record, sites = self.record, self._roster.sites
        # A plan was approved for its sites, so no other joins its model.
        is_open = record.study.sites is None and not record.study.plan
        if is_open and (new := [s for s in sites if s not in self._sites]):
            self._sites |= {site: self._site_state(turn, site) for site in new}
            record.sites = tuple(self._sites)
            record.save(turn)
        for site in set(self._sites) - set(sites):
            self._sites[site].revoked = True
            if not self._batches.withdraws(site):
                self._batches.discard(turn, site)
        self._holders.check_roster()

    def _rules(self) -> Rules:
        """The strictest among the sites that have uploaded."""
        return strictest(
            s.rules for s in self._sites.values() if s.rules and s.state != "withdrawn"
        )

    def _sizes(self) -> Sizes:
        profile, factor = self._model.sizes
        return profile, factor + (self._start.size if self._start and profile else 0)

    def _advance(self, turn: Turn) -> bool:
        steps = self._open_batch, self._follow_calendar, self._close_batch, self._hand_over
        return any(step(turn) for step in steps)

    def _follow_calendar(self, turn: Turn) -> bool:
        """Each day gives a new version, in which every row has faded a little."""
        model, batches, half_life = self._model, self._batches, self.record.study.half_life
        if (before := model.now.calendar) is None or half_life is None:
            return False
        day = agreed_day(before.today, day_of(turn.now), self._sites)
        if model.opening:  # no upload has weights yet
            calendar = Calendar(start=day, today=day)
        else:
            # A closed batch is of this era, and a revoked site cannot send its withdrawal again.
            busy = batches.closed or any(self._sites[site].revoked for site in batches.pending)
            free = model.now.total is not None and not busy
            calendar = moved_to(before, day, half_life, may_begin_era=free)
        if calendar == before:
            return False
        for site in list(batches.pending) if calendar.era > before.era else ():
            batches.discard(turn, site)
        model.move_to(turn, calendar, self._contributors(), self._rules(), batches.number)
        return True

    def _hand_over(self, turn: Turn) -> bool:
        # A revoked site cannot send its withdrawal again, so the old holders must open it.
        if not any(self._sites[site].revoked for site in self._batches.pending):
            self._holders.replace_revoked(turn)
        if self._bulletins.proposal() is None:
            return False
        standings = (self._sites[holder].standing for holder in self._holders.names)
        if not self._holders.hand_over(turn, [s.consent for s in standings if s and s.consent]):
            return False
        self._batches.hand_over(turn, self._holders.names)
        return True

    def _open_batch(self, turn: Turn) -> bool:
        opened = self._batches.open(turn, self._sizes())
        if opened is None:
            return False
        change, members = opened
        for site, entry in members.items():
            self._sites[site].included = entry.number
            if entry.news:
                self._sites[site].updated = None if entry.withdrawal else turn.now
            self._save(turn, site)
        model, phase, sites = self._model, self._model.now.phase, self._contributors()
        if self._start:
            self._start.absorb(turn, model, change, sites, self._rules(), self._batches.number)
        else:
            model.absorb(turn, change, sites, self._rules(), self._batches.number)
        if model.now.phase > phase:
            self._begin_phase(turn)
        elif model.opening and len(sites) == len(self._sites):
            raise model.obstacle()
        return True

    def _contributors(self) -> list[str]:
        return [site for site, peer in self._sites.items() if peer.updated is not None]

    def _begin_phase(self, turn: Turn) -> None:
        for site, peer in self._sites.items():
            peer.updated = None
            self._batches.discard(turn, site)
            self._save(turn, site)

    def _close_batch(self, turn: Turn) -> bool:
        batches, model = self._batches, self._model
        if batches.closed or not batches.pending or self._bulletins.proposal():
            return False
        for site in list(batches.pending):
            if self._sites[site].state == "withdrawn" and self._sites[site].updated is None:
                batches.discard(turn, site)
        if not (sites := batches.quorum(self._bulletins.known_to_holders)):
            return False
        if model.now.total is not None:
            if self._more_are_coming(sites, turn.now):
                return False
            self._check_withdrawals(sites)
        # A site's profile is the same in each phase, so totals over different sites would show it.
        elif missing := set(model.now.counted or self._sites) - set(sites):
            if self._start_waits_for(turn, missing, sites):
                return False
            if model.now.counted:  # without them, the pooled rules may no longer hold
                if model.now.phase >= _MAX_PHASES:
                    raise FedlogitError(
                        f"site {', '.join(sorted(missing))} keeps dropping out of the start; "
                        "see its log, or submit the study without it"
                    )
                model.start_again(turn, guarded=self.record.guarded)
                self._begin_phase(turn)
                return True
        if self._start and model.now.stage == "roll call":
            self._start.begin(turn, model, sites)
            self._begin_phase(turn)
            return True
        if model.now.total is None:
            model.commit(turn)
        batches.close(turn, sites, self._sizes())
        return True

    def _start_waits_for(self, turn: Turn, missing: set[str], sites: list[str]) -> bool:
        states, pending = self._sites, self._batches.pending
        timeouts, now = self._timeouts, turn.now
        awaited = [states[site] for site in missing if not states[site].out]
        if self._model.now.committed:
            return True
        if not awaited or self.record.study.wait_for_all:
            return bool(awaited)
        if self._start and not self._start.may_go_without(turn, sites):
            return True
        if any(peer.state == "working" and peer.present(now, timeouts) for peer in awaited):
            return True
        waited = sum(states[site].has_waited(pending[site].since, now, timeouts) for site in sites)
        return waited < min(pending[site].min_sites for site in sites)

    def _more_are_coming(self, sites: list[str], now: float) -> bool:
        if any(self._sites[site].leaving for site in sites):
            return False
        return any(
            peer.awaited(now, self._timeouts.batch)
            or (peer.answered and self._bulletins.unsent(site))
            for site in self._bulletins.recipients()
            if site not in self._batches.pending and not (peer := self._sites[site]).leaving
        )

    def _check_withdrawals(self, sites: list[str]) -> None:
        """What is left of the total is a sum like any other, and needs enough sites in it."""
        leaving = list(filter(self._batches.withdraws, sites))
        staying = {*self._contributors(), *sites}
        if leaving and len(staying) - len(leaving) < self._rules().min_sites:
            raise FedlogitError(
                f"site {', '.join(leaving)} withdrew, which leaves fewer sites than min_sites"
            )

    def _send_bulletin(self, turn: Turn, site: str) -> None:
        self._bulletins.send(turn, site, self._rules())
        self._save(turn, site)

    def _save(self, turn: Turn, site: str) -> None:
        turn.put(f"{self._key}/seat/{site}", self._sites[site])
        self._looked_at = -math.inf
