"""What protocol logic sees of the world.

Logic has no socket, clock or database. It is handed a Turn, and the runtime commits all that the
turn changed and sent in one transaction, or none of it.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, Protocol

from fedlogit.common.base.schema import Record
from fedlogit.common.wire.messages import Message

#: A party that has shown no life for this long counts as absent, and fails `health`.
SILENCE_SECONDS = 60.0


class Command(Record):
    """An instruction from the party's own operator."""

    action: Literal[
        "submit", "submit plan", "cancel", "approve", "reject", "withdraw", "release", "holders",
        "erase",
    ]  # fmt: skip
    study: str
    detail: dict[str, Any] = {}


class State(Protocol):
    def get(self, key: str) -> Any:
        """None if there is no such key."""

    def keys(self, prefix: str) -> Iterable[str]: ...


class Sign(NamedTuple):
    """Another party's last sign of life."""

    time: float
    #: It sends them unasked, so its silence means something.
    pulses: bool = False
    paused: bool = False
    #: It has been asked for another since.
    asked: bool = False

    def overdue(self, now: float) -> bool:
        return self.pulses and abs(now - self.time) > SILENCE_SECONDS


def last_signs(state: State) -> dict[str, Sign]:
    return {key.removeprefix("life/"): Sign(**state.get(key)) for key in state.keys("life/")}


class Turn:
    def __init__(self, state: State, now: float) -> None:
        #: The wall clock, which may step either way.
        self.now = now
        #: Seconds that never step back while the process lives: for timers, and not for storing.
        self.steady = now
        #: The lowest number that `next_number` may give.
        self.floor = int(now * 1e6)
        self.signs: Mapping[str, Sign] = {}
        #: None marks a deleted key.
        self.changes: dict[str, object] = {}
        self.sent: list[tuple[str, Message]] = []
        self.audited: list[dict[str, object]] = []
        self.erased = False
        self._state = state

    def get(self, key: str) -> Any:
        return self.changes[key] if key in self.changes else self._state.get(key)

    def keys(self, prefix: str) -> list[str]:
        changed = (key for key in self.changes if key.startswith(prefix))
        known = {*self._state.keys(prefix), *changed}
        return sorted(key for key in known if self.changes.get(key, True) is not None)

    def put(self, key: str, value: object) -> None:
        """The value is stored as it is at the end of the turn."""
        self.changes[key] = value

    def clear(self, prefix: str) -> None:
        self.changes.update(dict.fromkeys(self.keys(prefix)))

    def erase(self, prefix: str) -> None:
        """Clear, and leave no copy in the store's files."""
        self.clear(prefix)
        self.erased = True

    def next_number(self, counter: str) -> int:
        """Always rises, even in a party that was restored from a backup: see numbering.py."""
        number: int = max((self.get(f"counter/{counter}") or 0) + 1, self.floor)
        self.put(f"counter/{counter}", number)
        return number

    def last_seen(self, party: str) -> float | None:
        return sign.time if (sign := self.signs.get(party)) else None

    def absent(self, party: str) -> bool:
        """It is known to do no work. Of version 0.1.0, and on one machine, that is never known."""
        sign = self.signs.get(party)
        return sign is not None and (sign.paused or sign.overdue(self.now))

    def send(self, recipient: str, message: Message) -> None:
        self.sent.append((recipient, message))

    def audit(self, event: str, **details: object) -> None:
        self.audited.append({"event": event, **details})


def note_restore(turn: Turn, cause: str) -> None:
    """The store has forgotten part of its past, and with it what earlier studies released."""
    turn.put("memory/lost", turn.now)
    turn.audit("restored", study="", cause=cause)


class Logic(Protocol):
    """What logic keeps in memory is a cache: after a crash it is built again from the state."""

    def receive(self, turn: Turn, sender: str, message: Message) -> None:
        """Note a message. Raises MessageError, before any change, to have it set aside."""

    def command(self, turn: Turn, command: Command) -> None: ...

    def connected(self, turn: Turn) -> None: ...

    def restored(self, turn: Turn) -> None:
        """The state has turned out to be an old copy, and what was sent since may be unheard."""

    def work(self, turn: Turn) -> bool:
        """Do one piece of what is due, with the inbox empty. True if there may be more."""
