"""Who holds an EXPLORER study's keys, and their replacement."""

import logging
from collections.abc import Iterable, Sequence

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.runtime.logic import Command, State, Turn
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.escrow import MAX_HOLDERS, choose_holders
from fedlogit.common.wire.handover import HANDOVER, Consent, Handover, spare_holders
from fedlogit.common.wire.identity import Roster
from fedlogit.coordinator.lifecycle.records import StudyRecord
from fedlogit.coordinator.lifecycle.versions import lacks

log = logging.getLogger(__name__)


def key_holders(state: State, record: StudyRecord) -> tuple[str, ...]:
    """Empty unless the study keeps a model up to date."""
    study = record.study
    if record.over or not study.is_online:
        return ()
    stored = state.get(f"run/{record.run}/holders")
    return tuple(stored or study.key_holders or choose_holders(record.sites))


def _unable(state: State, record: StudyRecord, roster: Roster) -> list[str]:
    return [s for s in record.sites if s in roster.sites and lacks(state, s, {HANDOVER})]


def replacement(state: State, record: StudyRecord, roster: Roster, new: Sequence[str]) -> Command:
    """Raises InputError unless these can become the study's key holders."""
    name = record.study.name
    if not key_holders(state, record) or not record.submitted:
        raise InputError(f"{name} is not a running EXPLORER study, so it has no key holders")
    sites = [site for site in record.sites if site in roster.sites]
    if not (set(new) <= set(sites) and 2 <= len(set(new)) == len(new) <= MAX_HOLDERS):
        raise InputError(
            f"the key holders must be 2 to {MAX_HOLDERS} of the study's sites ({', '.join(sites)})"
        )
    if unable := _unable(state, record, roster):
        raise InputError(
            f"site {', '.join(unable)} must first connect with a version of fedlogit that can "
            "change key holders"
        )
    return Command(action="holders", study=name, detail={"run": record.run, "holders": list(new)})


class KeyHolders:
    def __init__(self, turn: Turn, record: StudyRecord, keys: Keyring) -> None:
        self._record, self._keys, self._key = record, keys, f"run/{record.run}"
        self.names = key_holders(turn, record)
        if turn.get(f"{self._key}/holders") is None:
            turn.put(f"{self._key}/holders", self.names)
        self.handovers = tuple(
            map(Handover.model_validate, turn.get(f"{self._key}/handovers") or ())
        )
        self.successors = tuple(turn.get(f"{self._key}/successors") or ())

    @property
    def term(self) -> int:
        return len(self.handovers)

    @property
    def revoked(self) -> list[str]:
        return [name for name in self.names if name not in self._keys.roster.sites]

    @property
    def proposal(self) -> Handover | None:
        if not self.successors:
            return None
        return Handover(term=self.term, old=self.names, new=self.successors)

    def news(self, site: str, proposal: Handover | None) -> tuple[int, ...]:
        """Changes whenever the site must be told something of the holders."""
        asked = proposal.new if proposal and site in self.names else ()
        return (self.term, *map(self._record.sites.index, asked)) if self.term or asked else ()

    def propose(self, turn: Turn, successors: Sequence[str]) -> None:
        """A proposal is never just dropped: a holder that has signed it opens nothing more."""
        if self.successors or set(successors) != set(self.names):
            self.successors = tuple(successors)
            turn.put(f"{self._key}/successors", self.successors)

    def check_roster(self) -> None:
        if spare_holders(self.names, self._keys.roster.sites) < 0:
            raise FedlogitError("too many of the key holders were revoked; submit a new study")

    def replace_revoked(self, turn: Turn) -> None:
        """Unasked, unless the study names its holders."""
        roster, record = self._keys.roster, self._record
        if set(self.successors or self.names) <= set(roster.sites):
            return
        if record.study.key_holders or _unable(turn, record, roster):
            return
        ranked = dict.fromkeys((*self.successors, *self.names, *record.sites))
        if len(successors := choose_holders([s for s in ranked if s in roster.sites])) > 1:
            self.propose(turn, successors)

    def hand_over(self, turn: Turn, consents: Iterable[Consent]) -> bool:
        """True once enough of the holders have agreed to the proposal."""
        keys, run, proposal = self._keys, self._record.run, self.proposal
        if proposal is None:
            return False
        given = tuple(each for each in consents if proposal.accepts(keys, run, each))
        handover = proposal.model_copy(update={"consents": given})
        if not handover.is_agreed(keys, run):
            return False
        self.names, self.successors = handover.new, ()
        self.handovers += (handover,)
        turn.put(f"{self._key}/holders", self.names)
        turn.put(f"{self._key}/handovers", [each.model_dump() for each in self.handovers])
        turn.put(f"{self._key}/successors", None)
        log.info("study %s: key holders %s", self._record.study.name, ", ".join(self.names))
        return True
