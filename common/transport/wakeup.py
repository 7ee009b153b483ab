"""Waiting for deliveries without polling."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from fedlogit.common.transport.base import Delivery


class Wakeup:
    """Built on SimpleQueue, which unlike a Condition is safe in a signal handler."""

    def __init__(self) -> None:
        self._rings: SimpleQueue[bool] = SimpleQueue()

    def ring(self) -> None:
        """Make the waiter look again."""
        self._rings.put(False)

    def wake(self) -> None:
        """Make the current or next wait return, even with nothing."""
        self._rings.put(True)

    def wait_for(self, take: Callable[[], list[Delivery]], timeout: float) -> list[Delivery]:
        deadline = time.monotonic() + timeout
        woken = False
        while True:
            while not self._rings.empty():
                woken |= self._rings.get()
            deliveries = take()
            remaining = deadline - time.monotonic()
            if deliveries or woken or remaining <= 0:
                return deliveries
            with suppress(Empty):
                woken = self._rings.get(timeout=min(remaining, threading.TIMEOUT_MAX))
