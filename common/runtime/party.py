"""The one runtime: it stores a party's state and moves its messages.

A message is on the disk before it is acknowledged. A turn's changes, its outgoing messages and the
removal of its cause from the inbox are one transaction. The outbox is sent until confirmed.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import TypeVar

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.errors import BrokerError, MessageError, StoreError
from fedlogit.common.runtime import pieces
from fedlogit.common.runtime.bundles import outgoing
from fedlogit.common.runtime.life import Life
from fedlogit.common.runtime.logic import Command, Logic, Turn, note_restore
from fedlogit.common.runtime.numbering import Numbering
from fedlogit.common.runtime.store import OPERATOR, Store
from fedlogit.common.transport.base import Delivery, Parcel, PartlySentError, Transport
from fedlogit.common.transport.topology import PREFETCH
from fedlogit.common.wire.envelope import Keyring, Opened
from fedlogit.common.wire.messages import Bundle, Piece, decode, run_of
from fedlogit.common.wire.packing import unpack
from fedlogit.common.wire.pulse import PULSE, decode_pulse

log = logging.getLogger(__name__)
T = TypeVar("T")

# A queue has a new leader within a moment, but may be full for hours. So the wait doubles.
_FIRST_RESEND_SECONDS, _RESEND_SECONDS = 0.1, 5.0
# An acknowledgement waits this long at most. By then the turn that answered its message has mostly
# waited for the disk anyway, and the broker can log several as one.
_ACK_SECONDS = 0.25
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
        life: Life | None = None,
        *,
        in_pieces: bool = False,
    ) -> None:
        """Without `life` it gives no signs of life, as on one machine.

        `in_pieces` is for a real network, where messages are worth compressing and cutting up.
        """
        self.keys = keys
        self.store = store
        self.transport = transport
        self.logic = logic
        self.life = life
        self._clock, self._in_pieces = clock, in_pieces
        self._wall = self._steady = clock()
        self._numbering = Numbering(store, self._wall)
        #: Held while the transport is in use, for the sake of `pulse_while_busy`.
        self._wire = threading.Lock()
        self._more = True
        #: Messages that the broker took just before a connection was lost.
        self.confirmed = 0
        self._active_at = self._steady
        #: For each refused message: when to send it again, and how long that wait is.
        self._resend: dict[int, tuple[float, float]] = {}
        self._unacked: list[Delivery] = []
        self._ack_at = math.inf
        if life:
            life.start(self._numbering.floor)

    @property
    def quiet_seconds(self) -> float:
        """Since it last dealt with a message or a command, or sent a message."""
        return self._steady - self._active_at

    def connect(self) -> None:
        with self._wire:
            self._unacked, self._ack_at = [], math.inf
            resumed = self.transport.connect()
            if self.life:
                self.life.connected()
        self._resend.clear()
        # A Hello has everything that is owed sent again, which on such a link would never end.
        if not resumed:
            self.act(self.logic.connected)

    def disconnect(self) -> None:
        with self._wire:
            try:
                with suppress(BrokerError, StoreError):  # they then come again
                    self._acknowledge()
            finally:
                self.transport.close()

    def close(self) -> None:
        self.disconnect()
        self.store.close()

    def step(self, timeout: float, may_work: Callable[[], bool] = lambda: True) -> bool:
        """Take in what has arrived and do one piece of work. True if there may be more."""
        self.flush()
        with self._wire:
            due = min([self._ack_at, *(at for at, _ in self._resend.values())])
            self._collect(0 if self._more else max(min(timeout, due - self._steady), 0))
        self._more = may_work() and self.step_offline()
        self.flush()
        return self._more

    def step_offline(self) -> bool:
        while item := self.store.next_in_inbox():
            self._handle(*item)
        self._more = self.act(self.logic.work)
        return self._more

    def act(self, action: Callable[[Turn], T], handled: int | None = None) -> T:
        turn = Turn(self.store, self._tick())
        turn.steady, turn.floor = self._steady, self._numbering.floor
        if self.life:
            turn.signs = self.life.signs
        outcome = action(turn)
        parcels = {}
        for recipient, run, whole in outgoing(turn):
            for payload in (
                pieces.split(turn, recipient, run, whole) if self._in_pieces else [whole]
            ):
                # Without gaps for each recipient, so that its record of them stays small.
                number = turn.next_number(f"to/{recipient}")
                envelope = self.keys.seal(recipient, run, number, payload)
                parcels[turn.next_number("message")] = Parcel(recipient, envelope)
        if parcels or handled is not None:
            self._active_at = self._steady
        if turn.changes or turn.audited or handled is not None:
            self.store.commit(turn, parcels, handled)
        return outcome

    def flush(self) -> None:
        with self._wire:
            self._flush()

    def pulse_while_busy(self) -> None:
        """The one method for another thread: it shows life during a long turn."""
        if self.life and self._wire.acquire(blocking=False):
            try:
                steady = self._steady + max(self._clock() - self._wall, 0)
                with suppress(BrokerError, StoreError):  # the party's own thread will meet it too
                    if steady >= self._ack_at:  # the broker would lose patience in the end
                        self.store.sync_from_afar()
                        self._acknowledge()
                    if parcels := self.life.due_while_busy(steady):
                        self.transport.send(parcels)
            finally:
                self._wire.release()

    def _tick(self) -> float:
        before, self._wall = self._wall, self._clock()
        self._steady += max(self._wall - before, 0)
        return self._wall

    def _flush(self) -> None:
        self._tick()
        now = self._steady
        due = [n for n in self.store.outbox() if self._resend.get(n, (now, 0))[0] <= now]
        while due:
            parcels: dict[int, Parcel] = {}
            while due and sum(len(p.body) for p in parcels.values()) < MAX_PAYLOAD_BYTES:
                number = due.pop(0)
                parcels[number] = self.store.parcel(number)
            try:
                taken = self.transport.send(list(parcels.values()))
            except PartlySentError as error:
                if sent := list(compress(parcels, error.taken)):
                    self.store.confirm(sent)
                    self._active_at, self.confirmed = self._steady, self.confirmed + len(sent)
                raise
            confirmed = dict(zip(parcels, taken, strict=True))
            members = self.keys.roster.members
            for number, parcel in parcels.items():  # a revoked site will never make room
                confirmed[number] |= members[parcel.recipient].revoked
            self.store.confirm([number for number in parcels if confirmed[number]])
            for number, parcel in parcels.items():
                _, waited = self._resend.pop(number, (now, 0))
                if not confirmed[number]:
                    wait = min(2 * waited or _FIRST_RESEND_SECONDS, _RESEND_SECONDS)
                    self._resend[number] = now + wait, wait
                    if not waited:
                        log.warning(_REFUSED, parcel.recipient)

    def _collect(self, timeout: float) -> None:
        self._pulse()
        deliveries = self.transport.receive(timeout)
        now = self._tick()
        opened: list[Opened] = []
        for delivery in deliveries:
            try:
                envelope = self.keys.open(delivery.body)
                if envelope.run == PULSE:
                    self._take_pulse(envelope, now)
                else:
                    opened.append(envelope)
            except MessageError as error:
                log.warning("set aside a message of %d bytes: %s", len(delivery.body), error)
        repeats = self.store.accept(opened) if opened else []
        for repeat in repeats:
            log.info("set aside a message from %s: a duplicate or a replay", repeat.sender)
        if self.life:
            self.life.note_messages(opened, repeats, now)
        if deliveries:
            self._pulse()  # before the ack, so that a crash leaves none unanswered
            self._unacked += (Delivery(delivery.tag, b"") for delivery in deliveries)
            # Without signs of life, no other thread would acknowledge during a long turn.
            self._ack_at = min(self._ack_at, self._steady + _ACK_SECONDS * bool(self.life))
        if self._steady >= self._ack_at or len(self._unacked) >= PREFETCH // 2:
            self._acknowledge()

    def _acknowledge(self) -> None:
        if self._unacked:
            self.store.sync()
            deliveries, self._unacked, self._ack_at = self._unacked, [], math.inf
            self.transport.ack(deliveries)

    def _pulse(self) -> None:
        if self.life and (parcels := self.life.due(self._steady)):
            self.transport.send(parcels)
        if self.life and self.life.unsaved():
            self.act(self.life.save)

    def _take_pulse(self, envelope: Opened, now: float) -> None:
        if self.life is None:
            return
        pulse = decode_pulse(envelope.payload)
        self.life.note_pulse(envelope, pulse, now)
        if number := self._numbering.forgotten(self.store, envelope.sender, pulse.seen):
            self.act(lambda turn: self._catch_up(turn, envelope.sender, number))

    def _catch_up(self, turn: Turn, witness: str, number: int) -> None:
        cause = f"{witness} has had messages that this store does not remember"
        log.warning("this home seems to have been restored from a copy: %s", cause)
        self._numbering.overtake(turn, number, set(self.keys.roster.members) - {self.keys.name})
        note_restore(turn, cause)
        self.logic.restored(turn)

    def _handle(self, position: int, sender: str, run: str, payload: bytes) -> None:
        def deliver(turn: Turn) -> None:
            if sender == OPERATOR:
                self.logic.command(turn, Command.model_validate(unpack(payload)))
            else:
                self._deliver(turn, sender, run, payload)

        self.act(deliver, position)

    def _deliver(self, turn: Turn, sender: str, run: str | None, payload: bytes) -> None:
        """`run` is the one on the envelope, and None for a message from within a bundle."""
        try:
            message = decode(payload)
            if isinstance(message, Piece) and message.run == run:
                if (whole := pieces.join(turn, sender, message)) is None:
                    return
                message = decode(whole)
            if run is not None and run_of(message) != run:
                raise MessageError("its envelope names another study")
            if not isinstance(message, Bundle):
                self.logic.receive(turn, sender, message)
            elif run is None:
                raise MessageError("it is a bundle within a bundle")
            else:
                for each in message.messages:
                    self._deliver(turn, sender, None, each)
        except MessageError as error:
            log.warning("set aside a message from %s: %s", sender, error)
