"""An analyst has no daemon: it connects, sends a request, and waits for the reply.

The broker takes one connection of a party at a time, so a long wait is a series of short visits.
Replies go to the home's store, where the process that asked finds them, whichever one was visiting.
"""

import secrets
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from pydantic import ValidationError

from fedlogit.common.base.spelling import printable
from fedlogit.common.errors import (
    AlreadyRunningError,
    FedlogitError,
    InputError,
    MessageError,
)
from fedlogit.common.runtime.logic import Command, State, Turn
from fedlogit.common.runtime.party import Party
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Ask, Message, Reply
from fedlogit.common.wire.packing import unpack
from fedlogit.coordinator.analyst_requests.replies import Outcome
from fedlogit.federation import files, stores
from fedlogit.federation.home import Home

#: How long the coordinator gets to answer, where the caller sets no time.
PATIENCE_SECONDS = 15.0
_VISIT_SECONDS, _BETWEEN_SECONDS = 2.0, 0.2
# What a process that was killed has left behind.
_ABANDONED_SECONDS = 30 * 86_400


class AnalystLogic:
    def receive(self, turn: Turn, sender: str, message: Message) -> None:
        if sender != COORDINATOR or not isinstance(message, Reply):
            raise MessageError("an analyst takes no such message from that sender")
        if turn.get(f"ask/{message.run}/sent"):
            turn.put(f"ask/{message.run}/part/{message.part}", message)

    def connected(self, turn: Turn) -> None:
        for key in turn.keys("ask/"):
            if key.endswith("/sent") and turn.now - turn.get(key) > _ABANDONED_SECONDS:
                turn.clear(key.removesuffix("sent"))

    def command(self, turn: Turn, command: Command) -> None:
        """It is given none."""

    def restored(self, turn: Turn) -> None:
        """It keeps nothing that others rely on."""

    def work(self, turn: Turn) -> bool:
        return False


def request(action: str, **content: Any) -> Ask:
    return Ask(run=secrets.token_hex(16), action=action, **content)


def ask(home: Home, question: Ask, seconds: float | None = None) -> Outcome | None:
    """None if the coordinator has not answered in time. The broker then keeps the request."""
    name = question.study.name if question.study else question.name
    submits = question.action == "submit"
    deadline = time.monotonic() + (PATIENCE_SECONDS if seconds is None else seconds)

    def send(turn: Turn) -> None:
        turn.put(f"ask/{question.run}/sent", turn.now)
        if submits:  # so that a refusal is heard of, however late it comes
            turn.put(f"submitted/{name}", question)
        turn.send(COORDINATOR, question)

    def forget(turn: Turn) -> None:
        turn.clear(f"ask/{question.run}/")
        if submits:
            turn.put(f"submitted/{name}", None)

    sent = False
    while True:
        with _visit(home) as party:
            if not sent:
                party.act(send)
                party.flush()
                sent = True
            leave = min(deadline, time.monotonic() + _VISIT_SECONDS)
            while not (outcome := reply(party.store, question)) and time.monotonic() < leave:
                party.step(0.1)
            late = time.monotonic() >= deadline
            if outcome or (late and not submits):
                party.act(forget)
            if not outcome and late and party.store.outbox():
                raise FedlogitError(
                    "the broker has no room for the request; it goes with this home's next one"
                )
        if outcome:
            return checked(outcome)
        if late:
            return None
        time.sleep(_BETWEEN_SECONDS)


def reply(state: State, question: Ask) -> Outcome | None:
    keys = state.keys(f"ask/{question.run}/part/")
    parts = sorted((Reply.model_validate(state.get(key)) for key in keys), key=lambda r: r.part)
    if not parts or len(parts) < parts[0].parts:
        return None
    try:
        return Outcome.model_validate(unpack(b"".join(part.content for part in parts)))
    except (ValidationError, FedlogitError):
        return Outcome(error="the coordinator's reply cannot be read; upgrade fedlogit here")


def checked(outcome: Outcome) -> Outcome:
    if outcome.error:
        text = "\n".join(map(printable, outcome.error.splitlines()))
        raise (InputError if outcome.bad_input else FedlogitError)(text)
    return outcome


@contextmanager
def _visit(home: Home) -> Iterator[Party]:
    keys, busy = Keyring(home.identity, home.roster()), f"another command is using {home.path}"
    with closing(stores.writing(home)) as store, files.locked(home.path / "ask.lock", busy, 120):
        party = Party(keys, store, home.transport(), AnalystLogic())
        try:
            _connect(party)
            yield party
        finally:
            party.disconnect()


def _connect(party: Party) -> None:
    """The broker may hold the last visit's place for a moment."""
    deadline = time.monotonic() + 3 * _VISIT_SECONDS
    while True:
        try:
            return party.connect()
        except AlreadyRunningError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_BETWEEN_SECONDS)
