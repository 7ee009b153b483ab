"""The one runtime: it stores a party's state and moves its messages.

A message is stored before it is acknowledged. A turn's changes, its outgoing messages and the
removal of its cause from the inbox are one transaction. The outbox is sent until confirmed.
"""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.errors import MessageError
from fedlogit.common.runtime.logic import Command, Logic, Turn
from fedlogit.common.runtime.store import OPERATOR, Store
from fedlogit.common.transport.base import Parcel, Transport
from fedlogit.common.wire.envelope import Keyring, Opened
from fedlogit.common.wire.messages import decode, run_of
from fedlogit.common.wire.packing import pack, unpack

log = logging.getLogger(__name__)
T = TypeVar("T")

_RESEND_SECONDS = 5.0
_REFUSED = "the queue of %s is missing, full or moving to another node; the message is kept"


class Party:
    """Methods that use the transport raise BrokerError; `connect` then resumes."""

    def __init__(
        self,
        keys: Keyring,
        store: Store,
        transport: Transport,
        logic: Logic,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.keys = keys
        self.store = store
        self.transport = transport
        self.logic = logic
        self._clock = clock
        self._more = True
        self._resend_at: dict[int, float] = {}

    def connect(self) -> None:
        self.transport.connect()
        self._resend_at.clear()
        self.act(self.logic.connected)

    def close(self) -> None:
        self.transport.close()
        self.store.close()

    def step(self, timeout: float, may_work: Callable[[], bool] = lambda: True) -> bool:
        """Take in what has arrived and do one piece of work. True if there may be more."""
        self.flush()
        self._collect(0 if self._more else timeout)
        self._more = may_work() and self.step_offline()
        self.flush()
        return self._more

    def step_offline(self) -> bool:
        while item := self.store.next_in_inbox():
            self._handle(*item)
        self._more = self.act(self.logic.work)
        return self._more

    def act(self, action: Callable[[Turn], T], handled: int | None = None) -> T:
        turn = Turn(self.store, self._clock())
        outcome = action(turn)
        parcels = {}
        for recipient, message in turn.sent:
            number = turn.next_number("message")
            envelope = self.keys.seal(recipient, run_of(message), number, pack(message))
            parcels[number] = Parcel(recipient, envelope)
        if turn.changes or turn.audited or handled is not None:
            self.store.commit(turn, parcels, handled)
        return outcome

    def flush(self) -> None:
        now = self._clock()
        due = [n for n in self.store.outbox() if self._resend_at.get(n, now) <= now]
        while due:
            parcels: dict[int, Parcel] = {}
            while due and sum(len(p.body) for p in parcels.values()) < MAX_PAYLOAD_BYTES:
                number = due.pop(0)
                parcels[number] = self.store.parcel(number)
            confirmed = dict(zip(parcels, self.transport.send(list(parcels.values())), strict=True))
            members = self.keys.roster.members
            for number, parcel in parcels.items():  # a revoked site will never make room
                confirmed[number] |= members[parcel.recipient].revoked
            self.store.confirm([number for number in parcels if confirmed[number]])
            for number, parcel in parcels.items():
                first_try = self._resend_at.pop(number, None) is None
                if not confirmed[number]:
                    self._resend_at[number] = now + _RESEND_SECONDS
                    if first_try:
                        log.warning(_REFUSED, parcel.recipient)

    def _collect(self, timeout: float) -> None:
        deliveries = self.transport.receive(timeout)
        opened: list[Opened] = []
        for delivery in deliveries:
            try:
                opened.append(self.keys.open(delivery.body))
            except MessageError as error:
                log.warning("set aside a message of %d bytes: %s", len(delivery.body), error)
        for repeat in self.store.accept(opened) if opened else ():
            log.info("set aside a message from %s: a duplicate or a replay", repeat.sender)
        if deliveries:
            self.transport.ack(deliveries)

    def _handle(self, position: int, sender: str, run: str, payload: bytes) -> None:
        def deliver(turn: Turn) -> None:
            if sender == OPERATOR:
                self.logic.command(turn, Command.model_validate(unpack(payload)))
                return
            try:
                message = decode(payload)
                if run_of(message) != run:
                    raise MessageError("its envelope names another study")
                self.logic.receive(turn, sender, message)
            except MessageError as error:
                log.warning("set aside a message from %s: %s", sender, error)

        self.act(deliver, position)
