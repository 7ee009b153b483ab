"""Signs of life between each site and the coordinator.

A site sends a pulse every 20 seconds and the coordinator answers it. Each that goes unanswered
doubles the wait for the next, so a year's absence leaves about twenty in a queue. The coordinator
sends the first, in answer to a Hello, so version 0.1.0 gets none from either side.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from fedlogit.common.errors import MessageError
from fedlogit.common.runtime.logic import Sign, Turn, last_signs
from fedlogit.common.runtime.store import Store
from fedlogit.common.transport.base import Parcel
from fedlogit.common.wire.envelope import Keyring, Opened
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import KNOWS_ABOUT, Hello, decode
from fedlogit.common.wire.packing import pack
from fedlogit.common.wire.pulse import PULSE, Pulse

PULSE_SECONDS = 20.0
# How stale the stored time of a sign may be, which spares a busy party a write for each message.
_SAVE_SECONDS = 5.0


@dataclass
class Life:
    """One party's side. `charter` reads its own, and `on_charter` gets the other side's."""

    keys: Keyring
    store: Store
    charter: Callable[[], str] = str
    on_charter: Callable[[str], None] = lambda _: None
    paused: bool = False

    def __post_init__(self) -> None:
        self.signs = last_signs(self.store)
        self._saved = dict(self.signs)
        self._is_site = self.keys.name != COORDINATOR
        self._began, self._numbers = 0, itertools.count(1)
        self._latest: dict[str, tuple[int, int]] = {}
        #: Who is owed a pulse now, and whether it is to ask for one in return.
        self._owed: dict[str, bool] = {}
        # At a site: when the last went, which is None until the coordinator has sent one.
        self._sent_at: float | None = None
        self._unanswered = 0
        self._their_roster, self._charter_due = "", False
        # At the coordinator: a hash of the charter that each site was sent since its Hello.
        self._chartered: dict[str, int] = {}
        self._roster = self.keys.roster

    def start(self, began: int) -> None:
        self._began = began
        for site in () if self._is_site else self.keys.roster.sites:
            if (sign := self.signs.get(site)) and sign.pulses and not sign.asked:
                self.signs[site], self._owed[site] = sign._replace(asked=True), True

    def connected(self) -> None:
        """The coordinator may now be of another version, and a pulse may have been lost."""
        if self._is_site:
            self._sent_at, self._their_roster = None, ""
            self._owed.clear()
        self._chartered.clear()

    def note_messages(
        self, messages: Iterable[Opened], repeats: Sequence[Opened], now: float
    ) -> None:
        for message in messages:
            sender = message.sender
            if self.keys.roster.members[sender].analyst:  # it comes and goes, and has no pulse
                continue
            sign = self.signs.get(sender, Sign(now))
            hello = None if self._is_site else _hello(message)
            # Even a repeat is answered: it may be from a site whose numbers were set back.
            if hello and KNOWS_ABOUT in hello.runs:
                self._owed[sender] = self._owed.get(sender, False) or not hello.again
                if not hello.again:
                    self._chartered.pop(sender, None)
            if message not in repeats:
                pulses = sign.pulses and not (hello and KNOWS_ABOUT not in hello.runs)
                self.signs[sender] = Sign(now, pulses, sign.paused and pulses)

    def note_pulse(self, opened: Opened, pulse: Pulse, now: float) -> None:
        sender = opened.sender
        if self._is_site and sender != COORDINATOR:
            raise MessageError("a site takes no such message from that sender")
        if self.keys.roster.members[sender].analyst:
            raise MessageError("an analyst has no pulse")
        began, number = self._latest.get(sender, (0, 0))
        if began == pulse.began and opened.number <= number:
            return
        self._latest[sender] = pulse.began, opened.number
        self.signs[sender] = Sign(now, pulses=True, paused=pulse.paused)
        if pulse.charter:
            self.on_charter(pulse.charter)
        if not self._is_site:
            self._owed.setdefault(sender, False)
            return
        if pulse.roster not in (self._their_roster, self.keys.roster.fingerprint):
            self._charter_due = True
        self._their_roster, self._unanswered = pulse.roster, 0
        if pulse.query or self._charter_due or self._sent_at is None:
            self._owed[sender] = False

    def due(self, steady: float) -> list[Parcel]:
        wait = PULSE_SECONDS * 2**self._unanswered
        if self._sent_at is not None and steady - self._sent_at >= wait:
            self._owed[COORDINATOR] = False
        if not self._is_site and self._roster is not self.keys.roster:
            self._roster = self.keys.roster
            for site in self._roster.sites:
                if site in self._chartered and self.signs.get(site, Sign(0)).pulses:
                    self._owed.setdefault(site, False)
        owed, self._owed = self._owed, {}
        charter = self.charter() if owed and not self._is_site else ""
        if owed and self._is_site:
            self._sent_at, self._unanswered = steady, self._unanswered + 1
            charter, self._charter_due = self.charter() if self._charter_due else "", False
        return [
            self._parcel(
                peer,
                query=query,
                seen=self.store.highest_seen(peer),
                charter=charter if self._is_site else self._unless_sent(peer, charter),
            )
            for peer, query in owed.items()
        ]

    def due_while_busy(self, steady: float) -> list[Parcel]:
        """For another thread, during a long turn. Answers lie unread, so none is waited for."""
        if self._sent_at is None or self._unanswered > 1 or steady - self._sent_at < PULSE_SECONDS:
            return []
        self._sent_at = steady
        return [self._parcel(COORDINATOR)]

    def unsaved(self) -> list[str]:
        def differs(new: Sign, old: Sign | None) -> bool:
            return not old or new[1:] != old[1:] or abs(new.time - old.time) >= _SAVE_SECONDS

        return [name for name, sign in self.signs.items() if differs(sign, self._saved.get(name))]

    def save(self, turn: Turn) -> None:
        for name in self.unsaved():
            self._saved[name] = self.signs[name]
            turn.put(f"life/{name}", self.signs[name]._asdict())

    def _unless_sent(self, site: str, charter: str) -> str:
        if not charter or self._chartered.get(site) == hash(charter):
            return ""
        self._chartered[site] = hash(charter)
        return charter

    def _parcel(self, peer: str, **content: object) -> Parcel:
        own = {"began": self._began, "paused": self.paused, "roster": self.keys.roster.fingerprint}
        return Parcel(peer, self.keys.seal(peer, PULSE, next(self._numbers), pack(own | content)))


def _hello(message: Opened) -> Hello | None:
    with suppress(MessageError):
        if not message.run and isinstance(decoded := decode(message.payload), Hello):
            return decoded
    return None
