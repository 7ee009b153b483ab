"""Whether an EXPLORER study has settled, and if not, what it is waiting for."""

from dataclasses import dataclass

from fedlogit.common.disclosure.rules import Rules
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.calendar import day_of
from fedlogit.coordinator.explorer.batches import Batches
from fedlogit.coordinator.explorer.holders import KeyHolders
from fedlogit.coordinator.explorer.model import RunningModel
from fedlogit.coordinator.explorer.sites import SiteState, Timeouts
from fedlogit.coordinator.explorer.timekeeping import clock_warnings
from fedlogit.coordinator.lifecycle.records import StudyRecord, Wait

_REMARKS = {
    "away": "is away: the model holds its last contribution, which it has not checked since",
    "revoked": "was revoked: any contribution that it made stays in the model",
    "withdrawing": "is withdrawing: its rows are still in the model",
    "not joined": "has not joined: its rows are not in the model",
}


@dataclass(frozen=True)
class Progress:
    states: dict[str, SiteState]
    model: RunningModel
    batches: Batches
    holders: KeyHolders
    rules: Rules
    timeouts: Timeouts
    now: float

    def update(self, turn: Turn, record: StudyRecord) -> None:
        """Bring the record up to date, and store it if that changed anything."""
        before = dict(record)
        version, record.version = self.model.version, self.model.now.version
        record.freshness = [
            peer.freshness(site, version, self._present(peer)) for site, peer in self.states.items()
        ]
        record.warnings = self._warnings(record)
        record.stage, record.waiting = self._stage()
        record.state, record.error = "running", None
        if obstacle := self._obstacle():
            record.state = "blocked"
            record.set_error(obstacle)
        elif self._settled():
            record.state, record.stage = "settled", f"version {version}"
        if dict(record) != before:
            record.save(turn)

    def _present(self, peer: SiteState) -> bool:
        return peer.present(self.now, self.timeouts)

    def _quiet(self) -> bool:
        """No site that is here has anything under way."""
        if self.batches.closed or self.batches.has_news or self.holders.successors:
            return False
        return not any(
            not peer.answered or (peer.state == "active" and not peer.agrees(self.model.version))
            for peer in self.states.values()
            if self._present(peer)
        )

    def _settled(self) -> bool:
        version = self.model.version
        agreeing = sum(peer.agrees(version) for peer in self.states.values())
        return bool(version) and self._quiet() and agreeing >= self.rules.min_sites

    def _obstacle(self) -> FedlogitError | None:
        out = {n: s for n, s in self.states.items() if s.out}
        willing = len(self.states) - len(out)
        if willing < self.rules.min_sites and (out or self.batches.pending):
            standings = {site: peer.standing for site, peer in out.items() if peer.standing}
            why = {site: standing.reason for site, standing in standings.items()}
            reasons = [f"site {site}: {why.get(site) or peer.state}" for site, peer in out.items()]
            error = InputError if any(s.bad_input for s in standings.values()) else FedlogitError
            return error("; ".join(reasons) or "refused by policy rule min_sites: too few sites")
        now = self.model.now
        if now.committed and now.total is None and (gone := [n for n in now.counted if n in out]):
            return FedlogitError(
                f"site {', '.join(gone)} has left the start ({out[gone[0]].state}), and to go on "
                "without it would show its own totals"
            )
        all_in = all(s.updated is not None for n, s in self.states.items() if n not in out)
        if self.model.now.obstacle and all_in and self._quiet():
            return self.model.obstacle()
        return None

    def _stage(self) -> tuple[str, dict[str, Wait]]:
        batches, model = self.batches, self.model
        stage = "opening profile" if model.opening else f"learning, version {model.now.version}"
        if model.now.obstacle:
            stage += f"; more rows are needed ({model.now.obstacle})"
        waiting = {
            site: Wait(since=peer.sent_at, reason=peer.standing.reason if peer.standing else "")
            for site, peer in self.states.items()
            if not peer.answered or peer.state in ("waiting", "refused")
        }
        if batches.closed:
            stage += f"; batch {batches.number} is waiting for key holders"
            for site in filter(batches.owes, self.states):
                standing = self.states[site].standing
                reason = (standing.reason if standing else "") or "key holder"
                waiting[site] = Wait(since=batches.closed.since, reason=reason)
        elif successors := self.holders.successors:
            stage += f"; waiting for key holders to hand over to {', '.join(successors)}"
        elif batches.has_news:
            stage += f"; uploads from {', '.join(batches.pending)} are waiting for more sites"
            if model.now.guarded and model.now.total is None:
                stage += " (to start without a site could show its totals)"
        return stage, waiting

    def _warnings(self, record: StudyRecord) -> list[str]:
        found = []
        for each in record.freshness:
            standing = self.states[each.site].standing
            if standing and standing.state in ("refused", "waiting"):
                found.append(f"Site {each.site} is not taking part at present: {standing.reason}.")
            elif each.state in _REMARKS:
                found.append(f"Site {each.site} {_REMARKS[each.state]}.")
            found += [f"Site {each.site} {note}." for note in (standing.notes if standing else ())]
        if (revoked := self.holders.revoked) and not self.holders.successors:
            found.append(
                f"Key holder {', '.join(revoked)} was revoked: name others with "
                "`fedlogit key-holders`."
            )
        if calendar := self.model.now.calendar:
            found += clock_warnings(calendar, day_of(self.now))
        if self.model.now.obstacle and self.model.now.version:
            found.append(f"A newer version is withheld: {self.model.now.obstacle}.")
        return found
