"""The transport over RabbitMQ."""

import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from fedlogit.common.errors import AlreadyRunningError, BrokerError
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.amqp import Link, LockedError
from fedlogit.common.transport.base import Delivery, Parcel, PartlySentError
from fedlogit.common.transport.topology import PREFETCH, Topology, routes
from fedlogit.common.wire.identity import COORDINATOR

__all__ = ["Broker", "RabbitTransport", "declare", "remove"]

log = logging.getLogger(__name__)

#: Unconfirmed bytes. pika copies what it sends, and a task may go to hundreds of sites.
WINDOW_BYTES = 32 * 2**20
#: After this many connections in a row have each been lost within this time, messages go one by
#: one. Otherwise the same first bytes of a large batch would be sent on every connection.
_CUTS, _SOUND_SECONDS = 2, 600.0
_SMALL_WINDOW_BYTES = 16_000


def declare(
    broker: Broker, federation: str, sites: Sequence[str], *, temporary: bool = False
) -> None:
    """Create what is missing. Temporary queues and exchanges vanish once nobody uses them."""
    with closing(Link.open(broker, "fedlogit declare")) as link:
        _declare(link, Topology(federation, temporary), sites)


def remove(broker: Broker, federation: str, sites: Sequence[str]) -> None:
    """Delete the queues, with any messages in them, and the exchanges."""
    topology, parties = Topology(federation), (COORDINATOR, *sites)
    with closing(Link.open(broker, "fedlogit remove")) as link:
        link.call_all([
            *(("queue_delete", {"queue": topology.queue(party)}) for party in parties),
            *(("exchange_delete", {"exchange": topology.exchange(party)}) for party in parties),
        ])  # fmt: skip


def _declare(link: Link, topology: Topology, sites: Sequence[str]) -> None:
    requests: list[tuple[str, dict[str, object]]] = []
    # The broker need not write the exchanges of a one-machine run to its disk.
    kept = {"durable": not topology.temporary, "auto_delete": topology.temporary}
    for party in (COORDINATOR, *sites):
        queue, arguments = topology.queue(party), topology.arguments(party)
        requests += (
            ("queue_declare", {"queue": queue, "durable": True, "arguments": arguments}),
            ("exchange_declare", {"exchange": topology.exchange(party), **kept}),
        )
    for sender, recipient in routes(sites):
        queue, exchange = topology.queue(recipient), topology.exchange(sender)
        requests.append(
            ("queue_bind", {"queue": queue, "exchange": exchange, "routing_key": queue})
        )
    link.call_all(requests)


def _windows(parcels: Sequence[Parcel], limit: int) -> Iterator[list[Parcel]]:
    window: list[Parcel] = []
    size = 0
    for parcel in parcels:
        if window and size + len(parcel.body) > limit:
            yield window
            window, size = [], 0
        window.append(parcel)
        size += len(parcel.body)
    if window:
        yield window


class RabbitTransport:
    """`declares` names the sites whose queues to create on each connection, if the login may.

    A `temporary` party belongs to a one-machine run, which fails if it loses a connection. So the
    broker need not put its messages on disk.
    """

    def __init__(
        self,
        broker: Broker,
        federation: str,
        name: str,
        *,
        lock: bool = True,
        temporary: bool = False,
        declares: Callable[[], Sequence[str]] | None = None,
    ) -> None:
        self._broker = broker
        self._topology = Topology(federation, temporary)
        self._name = name
        self._lock = lock
        self._declares = declares
        self._link: Link | None = None
        self._woken = False
        self._arrived: deque[tuple[int, bytes]] = deque()
        # The broker's tags start again with each connection, so a late ack could hit another
        # message. Ours never repeat.
        self._tags = itertools.count(1)
        self._unacked: dict[int, int] = {}
        self._cuts, self._opened_at, self._just_cut = 0, 0.0, False

    def connect(self) -> bool:
        self.close()
        resumes, self._just_cut = self._just_cut and self._cuts > _CUTS, False
        self._unacked = {}
        arrived = self._arrived = deque()

        def deliver(tag: int, body: bytes) -> None:
            arrived.append((tag, body))

        link = self._link = Link.open(self._broker, self._topology.queue(self._name))
        self._opened_at = time.monotonic()
        try:
            if self._lock:
                lock, classic = self._topology.lock(self._name), {"x-queue-type": "classic"}
                link.call("queue_declare", lock, exclusive=True, arguments=classic)
            if self._declares:
                _declare(link, self._topology, self._declares())
            prefetch = 1 if self._cuts >= _CUTS else PREFETCH
            link.consume(self._topology.queue(self._name), prefetch, deliver)
        except LockedError:
            self.close()
            raise AlreadyRunningError(
                f"another copy of {self._name} is connected to the broker"
            ) from None
        except BaseException:
            self.close()
            raise
        return resumes

    def send(self, parcels: Sequence[Parcel]) -> list[bool]:
        link, exchange = self._connected(), self._topology.exchange(self._name)
        taken: list[bool] = []
        for window in _windows(
            parcels, _SMALL_WINDOW_BYTES if self._cuts >= _CUTS else WINDOW_BYTES
        ):
            messages = [(self._topology.queue(p.recipient), p.body) for p in window]
            try:
                taken += link.publish(exchange, messages, persistent=not self._topology.temporary)
            except BrokerError as error:
                raise PartlySentError(str(error), taken) from None
        return taken

    def receive(self, timeout: float) -> list[Delivery]:
        self._connected().wait(lambda: self._arrived or self._woken, timeout)
        self._woken, deliveries = False, []
        while self._arrived:
            tag = next(self._tags)
            self._unacked[tag], body = self._arrived.popleft()
            deliveries.append(Delivery(tag, body))
        return deliveries

    def ack(self, deliveries: Sequence[Delivery]) -> None:
        link = self._connected()
        if tags := [self._unacked.pop(d.tag) for d in deliveries if d.tag in self._unacked]:
            # A quorum queue writes each acknowledgement to its log, so one for all is cheaper.
            last = max(tags)
            all_before = all(other > last for other in self._unacked.values())
            link.ack([last] if all_before else tags, and_earlier=all_before)

    def wake(self) -> None:
        self._woken = True
        if link := self._link:
            link.ring()

    def close(self) -> None:
        link, self._link = self._link, None
        if link:
            if link.lost:
                self._note_cut()
            link.close()

    def _note_cut(self) -> None:
        brief = time.monotonic() - self._opened_at < _SOUND_SECONDS
        self._cuts, self._just_cut = self._cuts + 1 if brief else 0, True
        if self._cuts == _CUTS:
            log.warning(
                "the connection to the broker keeps being cut, perhaps by a firewall or a proxy; "
                "messages now go one at a time, which is slower"
            )

    def _connected(self) -> Link:
        if self._link is None:
            raise BrokerError("not connected to the broker")
        self._link.check()
        return self._link
