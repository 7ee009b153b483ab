"""Many parties in one process run one at a time.

Each query of a store and each NumPy call lets go of the GIL. If another thread wants it, the two
swap, and on several cores that costs more than a small site's work.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fedlogit.common.transport.base import Delivery, Parcel, Transport

# A longer turn is spent on many rows or on waiting, and other threads cost it little.
_TURN_SECONDS = 0.04


class TurnLock:
    def __init__(self, seconds: float = _TURN_SECONDS) -> None:
        self._line, self._left = threading.Lock(), threading.Event()
        self._seconds, self._until = seconds, time.monotonic()

    def take(self) -> threading.Event:
        """Wait until the last taker has left or run over. Setting the event is leaving."""
        with self._line:
            self._left.wait(self._until - time.monotonic())
            self._left, self._until = threading.Event(), time.monotonic() + self._seconds
            return self._left


class TakingTurns:
    """A transport whose party holds the turn lock from each wait for the broker until the next."""

    def __init__(self, transport: Transport, lock: TurnLock) -> None:
        self._transport, self._turn_lock = transport, lock
        self._leaving = threading.Event()

    def connect(self) -> None:
        with self._waiting():
            self._transport.connect()

    def send(self, parcels: Sequence[Parcel]) -> list[bool]:
        with self._waiting():
            return self._transport.send(parcels)

    def receive(self, timeout: float) -> list[Delivery]:
        with self._waiting():
            return self._transport.receive(timeout)

    def ack(self, deliveries: Sequence[Delivery]) -> None:
        self._transport.ack(deliveries)

    def wake(self) -> None:
        self._transport.wake()

    def close(self) -> None:
        self._leaving.set()
        self._transport.close()

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self._leaving.set()
        yield
        self._leaving = self._turn_lock.take()
