"""A broker in memory, for parties that are threads of one process."""

import itertools
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from fedlogit.common.errors import AlreadyRunningError, BrokerError
from fedlogit.common.transport.base import Delivery, Parcel, Transport
from fedlogit.common.transport.topology import PREFETCH, routes
from fedlogit.common.transport.wakeup import Wakeup
from fedlogit.common.wire.identity import COORDINATOR


@dataclass
class _Queue:
    ready: deque[bytes] = field(default_factory=deque)
    unacked: dict[int, bytes] = field(default_factory=dict)
    consumer: "_EmbeddedTransport | None" = None


class EmbeddedBroker:
    def __init__(self, sites: Sequence[str]) -> None:
        self.queues = {name: _Queue() for name in (COORDINATOR, *sites)}
        self.routes = set(routes(sites))
        self.tags = itertools.count(1)
        self.lock = threading.Lock()

    def transport(self, name: str) -> Transport:
        return _EmbeddedTransport(self, name)


class _EmbeddedTransport:
    def __init__(self, broker: EmbeddedBroker, name: str) -> None:
        self._broker = broker
        self._name = name
        self._wakeup = Wakeup()

    def connect(self) -> None:
        self.close()
        with self._broker.lock:
            queue = self._broker.queues.get(self._name)
            if queue is None:
                raise BrokerError(f"the broker has no queue for {self._name}")
            if queue.consumer is not None:
                raise AlreadyRunningError(f"another copy of {self._name} is connected")
            queue.consumer = self

    def send(self, parcels: Sequence[Parcel]) -> list[bool]:
        with self._broker.lock:
            self._own_queue()
            return [self._route(parcel) for parcel in parcels]

    def receive(self, timeout: float) -> list[Delivery]:
        return self._wakeup.wait_for(self._take, timeout)

    def ack(self, deliveries: Sequence[Delivery]) -> None:
        with self._broker.lock:
            queue = self._own_queue()
            for delivery in deliveries:
                queue.unacked.pop(delivery.tag, None)

    def wake(self) -> None:
        self._wakeup.wake()

    def close(self) -> None:
        with self._broker.lock:
            queue = self._broker.queues.get(self._name)
            if queue is not None and queue.consumer is self:
                queue.ready.extendleft(reversed(queue.unacked.values()))
                queue.unacked.clear()
                queue.consumer = None
                self._wakeup.ring()

    def _own_queue(self) -> _Queue:
        queue = self._broker.queues.get(self._name)
        if queue is None or queue.consumer is not self:
            raise BrokerError("not connected to the broker")
        return queue

    def _route(self, parcel: Parcel) -> bool:
        if (self._name, parcel.recipient) not in self._broker.routes:
            return False
        queue = self._broker.queues[parcel.recipient]
        queue.ready.append(parcel.body)
        if queue.consumer is not None:
            queue.consumer._wakeup.ring()
        return True

    def _take(self) -> list[Delivery]:
        with self._broker.lock:
            queue = self._own_queue()
            count = min(len(queue.ready), PREFETCH - len(queue.unacked))
            taken = [Delivery(next(self._broker.tags), queue.ready.popleft()) for _ in range(count)]
            queue.unacked.update((delivery.tag, delivery.body) for delivery in taken)
            return taken
