"""What protocol logic sees of the world.

Logic has no socket, clock or database. It is handed a Turn, and the runtime commits all that the
turn changed and sent in one transaction, or none of it.
"""

from collections.abc import Iterable
from typing import Any, Literal, Protocol

from fedlogit.common.base.schema import Record
from fedlogit.common.wire.messages import Message


class Command(Record):
    """An instruction from the party's own operator."""

    action: Literal["submit", "cancel", "approve", "reject", "withdraw"]
    study: str
    detail: dict[str, Any] = {}


class State(Protocol):
    def get(self, key: str) -> Any:
        """None if there is no such key."""

    def keys(self, prefix: str) -> Iterable[str]: ...


class Turn:
    def __init__(self, state: State, now: float) -> None:
        self.now = now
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
        """Always rises. It follows the clock, so a party restored from a backup repeats none."""
        number: int = max((self.get(f"counter/{counter}") or 0) + 1, int(self.now * 1e6))
        self.put(f"counter/{counter}", number)
        return number

    def send(self, recipient: str, message: Message) -> None:
        self.sent.append((recipient, message))

    def audit(self, event: str, **details: object) -> None:
        self.audited.append({"event": event, **details})


class Logic(Protocol):
    """What logic keeps in memory is a cache: after a crash it is built again from the state."""

    def receive(self, turn: Turn, sender: str, message: Message) -> None:
        """Note a message. Raises MessageError, before any change, to have it set aside."""

    def command(self, turn: Turn, command: Command) -> None: ...

    def connected(self, turn: Turn) -> None: ...

    def work(self, turn: Turn) -> bool:
        """Do one piece of what is due, with the inbox empty. True if there may be more."""
