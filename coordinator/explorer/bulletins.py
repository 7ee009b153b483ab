"""What each site of an EXPLORER study is told.

A site is sent a bulletin only when it has dealt with the last one or says Hello, so the queue of
an absent site holds one bulletin, however long it stays away.
"""

import math

from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.features import CHECKS_ON_JOINING, for_sites
from fedlogit.common.wire.escrow import threshold
from fedlogit.common.wire.handover import HANDOVER, Handover
from fedlogit.common.wire.messages import Bulletin
from fedlogit.common.wire.scores import SCORES
from fedlogit.coordinator.explorer.batches import Batches
from fedlogit.coordinator.explorer.guarded_start import GuardedStart
from fedlogit.coordinator.explorer.holders import KeyHolders
from fedlogit.coordinator.explorer.model import RunningModel
from fedlogit.coordinator.explorer.sites import SiteState
from fedlogit.coordinator.lifecycle.records import StudyRecord
from fedlogit.coordinator.lifecycle.versions import lacks, outdated, unable_status


class Bulletins:
    def __init__(
        self,
        record: StudyRecord,
        sites: dict[str, SiteState],
        model: RunningModel,
        batches: Batches,
        holders: KeyHolders,
        start: GuardedStart | None,
    ) -> None:
        self._record, self._sites, self._model = record, sites, model
        self._batches, self._holders, self._start = batches, holders, start
        self._scoring = math.nan, False

    def recipients(self) -> list[str]:
        return [site for site, peer in self._sites.items() if not peer.revoked]

    def proposal(self) -> Handover | None:
        """The holders are asked to step down only once they have no batch left to open."""
        return None if self._batches.closed else self._holders.proposal

    def known_to_holders(self, site: str) -> bool:
        """A holder can check an upload only from a site whose keys it has pinned."""
        standings = [self._sites[holder].standing for holder in self._holders.names]
        knowing = sum(s is None or s.peers is None or site in s.peers for s in standings)
        return knowing >= threshold(self._holders.names)

    def unsent(self, site: str) -> bool:
        """The site is about to be sent a posterior, and will soon have news."""
        return self._sites[site].told[:2] != self.contents(site)[:2]

    def _refresh(self, site: str) -> int | None:
        batches, peer = self._batches, self._sites[site]
        wanted = batches.has_news and not batches.closed and site not in batches.pending
        if wanted and peer.updated is not None and not batches.quorum(self.known_to_holders):
            return batches.number + 1
        return None

    def contents(self, site: str) -> tuple[int | None, ...]:
        model, batches = self._model, self._batches
        batch = batches.number if batches.owes(site) else None
        return (
            model.now.phase,
            model.version,
            self._sites[site].included,
            batch,
            self._refresh(site),
            len(self._sites),
            *self._holders.news(site, self.proposal()),
            *(dict(model.now.calendar).values() if model.now.calendar else ()),
        )

    def _may_score(self, turn: Turn, site: str) -> bool:
        """A site that has never been heard from has no rows in the model, and stops no other."""
        if self._scoring[0] != turn.now:  # once for all of a turn's bulletins
            self._scoring = turn.now, not outdated(turn, self.recipients(), {SCORES})
        return self._scoring[1] and not lacks(turn, site, {SCORES})

    def send(self, turn: Turn, site: str, rules: Rules) -> None:
        peer, now = self._sites[site], self._model.now
        peer.serial, peer.sent_at = turn.next_number("bulletin"), turn.now
        peer.told = self.contents(site)
        holders, proposal = self._holders, self.proposal()
        needed = self._record.features | ({HANDOVER} if holders.term else set())
        if lacks(turn, site, needed):  # it counts as absent until it has said that it can
            peer.standing = unable_status(turn, site, self._record.run, needed, peer.serial)
            return
        guarded = self._start.for_bulletin(self._model, rules) if self._start else {}
        joining = peer.updated is None and not lacks(turn, site, {CHECKS_ON_JOINING})
        bulletin = Bulletin(
            run=self._record.run,
            study=for_sites(self._record.study),
            holders=holders.names,
            serial=peer.serial,
            hello=peer.hello,
            received=peer.received,
            included=peer.included,
            sites=len(self.recipients()),
            phase=now.phase,
            stage=now.stage,
            counted=site in now.counted,
            basis=now.basis,
            pooled=now.pooled,
            posterior=now.posterior,
            batch=self._batches.request(turn, site) if self._batches.owes(site) else None,
            refresh=self._refresh(site),
            handovers=holders.handovers,
            proposal=proposal if site in holders.names else None,
            scoring=bool(now.posterior) and self._may_score(turn, site),
            calendar=now.calendar,
            columns=now.columns if joining else None,
            **guarded,
        )
        turn.send(site, bulletin)
