"""One AMQP connection. Only this module imports pika.

The caller's thread runs pika's loop while it waits, since passing each message between threads
costs more than the message. Once the caller has been away for a while, a thread of the link's own
takes over, so heartbeats go on through a long computation. The first fault ends the link for good:
recovery is a new link.
"""

import logging
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from typing import Any

import pika
from pika import exceptions
from pika.adapters.select_connection import IOLoop
from pika.adapters.utils.selector_ioloop_adapter import SelectorIOServicesAdapter

from fedlogit.common.errors import BrokerError
from fedlogit.common.transport.address import Address, Broker
from fedlogit.common.transport.proxy import Proxy, ProxyError

# pika logs each failure several times over, and each reaches our caller as one BrokerError.
logging.getLogger("pika").propagate = False

#: A quorum queue that has lost its majority is silent, though heartbeats go on.
REPLY_SECONDS = 60.0
CLOSE_SECONDS = 2.0
# For each of many requests. A busy cluster takes a while to create a quorum queue.
_SECONDS_EACH = 0.5
SLOWEST_BYTES_PER_SECOND = 20_000
# The broker gives up on a client that reads nothing for 30 seconds, whatever the heartbeat.
_UNATTENDED_SECONDS = 2.0

_TLS_FAULTS = {
    "certificate is not yet valid": (
        "this machine's clock, which says {today}, is behind the date of its certificate; "
        "set the clock"
    ),
    "certificate has expired": (
        "its certificate is expired, unless this machine's clock, which says {today}, is ahead"
    ),
    "CERTIFICATE_VERIFY_FAILED": "its certificate is for another host or not trusted",
    "CERTIFICATE_EXPIRED": "our certificate has expired, or the broker's clock is wrong",
    "UNKNOWN_CA": "it does not trust the authority that issued our certificate",
    "CERTIFICATE_REQUIRED": "it requires a client certificate",
    "WRONG_VERSION_NUMBER": "that port does not speak TLS",
}


class LockedError(BrokerError):
    """Another connection holds an exclusive queue."""


def explain(error: BaseException, *, proxied: bool = False) -> str:
    # pika wraps a cause up to three deep, and often keeps only its text.
    text = repr(error)
    if proxied and re.search("get local issuer|self.signed certificate", text):
        return (
            "its certificate is not the federation's, so the proxy seems to inspect TLS; ask to "
            "exempt the broker's address from that"
        )
    for mark, meaning in _TLS_FAULTS.items():
        if mark in text:
            return meaning.format(today=date.today())
    match error:
        case exceptions.ProbableAuthenticationError() | exceptions.AuthenticationError():
            return "it refused the login (wrong password or method, unknown or revoked user)"
        case exceptions.ProbableAccessDeniedError():
            return "it refused access to the virtual host"
        case exceptions.ConnectionBlockedTimeout():
            return "it takes no messages, being short of memory or disk space"
        case exceptions.ChannelClosed() | exceptions.ConnectionClosed():
            return str(error.reply_text)
        case exceptions.IncompatibleProtocolError():
            return "it hung up at once (not an AMQP port, or one that needs TLS)"
    if "gaierror" in text:
        return "the host name is unknown"
    if re.search("timeout|timed out", text, re.IGNORECASE):
        return "it did not answer in time"
    if cause := re.search(r"Error\(\d+, '([^']+)'", text):
        return cause[1].lower()
    return "it closed the connection" if "EOF" in text else text


def _parameters(broker: Broker, address: Address, proxy: Proxy | None, label: str) -> Any:
    by_password = pika.PlainCredentials(address.user, address.password)
    return pika.ConnectionParameters(
        host=(proxy or address).host,
        port=(proxy or address).port,
        virtual_host=address.vhost,
        credentials=pika.credentials.ExternalCredentials() if broker.cert else by_password,
        ssl_options=pika.SSLOptions(broker.tls_context(), address.host) if address.secure else None,
        client_properties={"connection_name": label},
        heartbeat=address.options["heartbeat"],
        socket_timeout=address.options["socket_timeout"],
        stack_timeout=2 * address.options["socket_timeout"],
        blocked_connection_timeout=address.options["blocked_connection_timeout"],
    )


class _Loop(IOLoop):
    """One that a signal handler may wake: pika's would deadlock if it were being woken already."""

    def __init__(self) -> None:
        super().__init__()
        self._guard, self._wakeable = threading.RLock(), True
        self.activate_poller()

    def add_callback_threadsafe(self, callback: Callable[[], None]) -> None:
        with self._guard:
            if self._wakeable:
                try:
                    self._wakeable = False
                    super().add_callback_threadsafe(callback)
                finally:
                    self._wakeable = True

    def run_once(self, seconds: float) -> None:
        timer = self.call_later(seconds, lambda: None)
        self.poll()
        self.remove_timeout(timer)
        self.process_timeouts()

    def close(self) -> None:
        with self._guard:
            self._wakeable = False
            super().close()


class _Tunnelling(SelectorIOServicesAdapter):
    """pika connects to the proxy. This asks for the tunnel before pika starts TLS on the socket."""

    def __init__(self, loop: _Loop, proxy: Proxy, address: Address) -> None:
        super().__init__(loop)
        self._proxy, self._address = proxy, address
        #: Why there is no tunnel.
        self.fault = ""

    def connect_socket(
        self,
        sock: socket.socket,
        resolved_addr: Any,
        on_done: Callable[[BaseException | None], None],
    ) -> Any:
        def connected(error: BaseException | None) -> None:
            self.fault = f"the proxy cannot be reached: {explain(error)}" if error else ""
            try:
                if error is None:
                    seconds = self._address.options["socket_timeout"]
                    self._proxy.tunnel(sock, str(self._address), seconds)
            except ProxyError as refusal:
                self.fault, error = str(refusal), refusal
            on_done(error)

        return super().connect_socket(sock, resolved_addr, connected)


class Link:
    """For one calling thread at a time. A consumer's callback may run on the link's own."""

    def __init__(self, address: Address, parameters: Any, proxy: Proxy | None = None) -> None:
        self._address, self._proxy = address, proxy
        self._fault: BrokerError | None = None
        self._replied = False
        self._connection: Any = None
        self._channel: Any = None
        self._publisher: Any = None
        self._published = 0
        self._unconfirmed: set[int] = set()
        self._returned: set[int] = set()
        self._nacked: set[int] = set()
        self._loop = _Loop()
        self._tunnelling = proxy and _Tunnelling(self._loop, proxy, address)
        #: pika is not thread-safe, so it is used only under this lock.
        self._lock = threading.Lock()
        #: None while the caller has the lock or waits for it.
        self._left_at: float | None = time.monotonic()
        self._hung_up = False
        self._closed = threading.Event()
        with self._faults_noted():
            self._connection = pika.SelectConnection(
                parameters,
                on_open_callback=self._on_open,
                on_open_error_callback=self._on_closed,
                on_close_callback=self._on_closed,
                custom_ioloop=self._tunnelling or self._loop,
            )
        self._keeper = threading.Thread(target=self._keep, name="fedlogit-amqp", daemon=True)
        self._keeper.start()

    @classmethod
    def open(cls, broker: Broker, label: str) -> "Link":
        faults = []
        for address in broker.addresses:
            proxy = Proxy.chosen(broker.proxy, str(address))
            link = cls(address, _parameters(broker, address, proxy, label), proxy)
            try:
                link._request(lambda: None)
            except BrokerError as fault:
                link.close()
                faults.append(str(fault))
            else:
                return link
        raise BrokerError("; ".join(faults))

    def call(self, method: str, *arguments: object, **options: object) -> None:
        """Run one of a pika channel's synchronous methods."""
        self._request(
            lambda: getattr(self._channel, method)(*arguments, callback=self._reply, **options)
        )

    def call_all(self, requests: Sequence[tuple[str, Mapping[str, object]]]) -> None:
        """Several methods with their options, in one round trip. A refusal of any one raises."""

        def send() -> None:
            # The broker takes them in order, and answers only the one that has a callback.
            for left, (method, options) in enumerate(requests, 1 - len(requests)):
                getattr(self._channel, method)(callback=None if left else self._reply, **options)

        self._request(send, REPLY_SECONDS + len(requests) * _SECONDS_EACH)

    def consume(self, queue: str, prefetch: int, deliver: Callable[[int, bytes], None]) -> None:
        self.call("basic_qos", prefetch_count=prefetch)
        self.call("basic_consume", queue, lambda _, how, __, body: deliver(how.delivery_tag, body))

    def publish(
        self, exchange: str, messages: Sequence[tuple[str, bytes]], *, persistent: bool = True
    ) -> list[bool]:
        """Send (routing key, body) pairs together, then wait until the broker has judged each."""
        if self._publisher is None:
            self._request(lambda: self._connection.channel(on_open_callback=self._on_publisher))
        channel, mode = self._publisher, 2 if persistent else 1
        numbers = range(self._published + 1, self._published + 1 + len(messages))
        self._published += len(messages)

        def send() -> None:
            self._unconfirmed, self._returned, self._nacked = set(numbers), set(), set()
            for number, (key, body) in zip(numbers, messages, strict=True):
                # A return has no delivery tag, so the message carries its own.
                properties = pika.BasicProperties(delivery_mode=mode, message_id=str(number))
                channel.basic_publish(exchange, key, body, properties, mandatory=True)

        size = sum(len(body) for _, body in messages)
        self._request(send, REPLY_SECONDS + size / SLOWEST_BYTES_PER_SECOND)
        if self._nacked:
            # On 3.10, a channel that first used a quorum queue while its leader was dead goes on
            # asking that leader, and nacks for ever.
            self._publisher = None
            with self._attended():
                if channel.is_open:
                    channel.close()
                self._loop.run_once(0)
        refused = self._returned | self._nacked
        return [number not in refused for number in numbers]

    def ack(self, tags: Sequence[int], *, and_earlier: bool = False) -> None:
        with self._attended():
            for tag in tags:
                self._channel.basic_ack(tag, multiple=and_earlier)
            self._loop.run_once(0)

    def wait(self, until: Callable[[], object], seconds: float) -> None:
        """Take in what the broker sends. Whoever else makes `until` true must `ring`."""
        with self._attended():
            self._run(lambda: self._fault or until(), seconds)

    def ring(self) -> None:
        """Safe in any thread and in a signal handler."""
        self._loop.add_callback_threadsafe(lambda: None)

    def check(self) -> None:
        if self._fault:
            raise type(self._fault)(str(self._fault))

    @property
    def lost(self) -> bool:
        """Whether it has ended by a fault, and not because it was closed."""
        return self._fault is not None and not self._closed.is_set()

    def close(self) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        with self._taken():
            if self._connection and not self._hung_up:
                with self._faults_noted():
                    self._end("we closed the connection")
                    self._run(lambda: self._hung_up, 2 * CLOSE_SECONDS)
            self._hung_up = True
            self._loop.close()
        self._keeper.join()

    def _request(self, action: Callable[[], object], seconds: float = REPLY_SECONDS) -> None:
        with self._attended():
            action()
            self._run(lambda: self._fault or self._replied, seconds)
            if not self._replied:
                self._end("it did not answer in time")
            self._replied = False

    @contextmanager
    def _attended(self) -> Iterator[None]:
        self.check()
        try:
            with self._taken():
                self.check()
                with self._faults_noted():
                    yield
        except BrokerError:
            raise
        except BaseException:
            # After Ctrl-C, the late reply would be taken for that of the next request.
            self.close()
            raise
        self.check()

    @contextmanager
    def _taken(self) -> Iterator[None]:
        self._left_at = None
        if self._lock.locked():
            self.ring()
        with self._lock:
            try:
                yield
            finally:
                self._left_at = time.monotonic()

    @contextmanager
    def _faults_noted(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(explain(error))
            with suppress(Exception):
                self._abort()

    def _run(self, until: Callable[[], object], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self._loop.run_once(0 if until() else seconds)
        while not until() and (left := deadline - time.monotonic()) > 0:
            self._loop.run_once(left)

    def _keep(self) -> None:
        patience = min(self._address.options["heartbeat"] / 4, _UNATTENDED_SECONDS)

        def unattended() -> bool:
            left_at = self._left_at
            return not (self._hung_up or left_at is None or time.monotonic() < left_at + patience)

        while not self._closed.wait(patience):
            if unattended():
                with self._lock, self._faults_noted():
                    while unattended():
                        self._loop.run_once(REPLY_SECONDS)

    def _error(self, reason: str) -> BrokerError:
        what = "lost the connection to" if self._channel else "cannot connect to"
        kind = LockedError if reason.startswith("RESOURCE_LOCKED") else BrokerError
        via = f" through the proxy {self._proxy}" if self._proxy else ""
        return kind(f"{what} the broker at {self._address}{via}: {reason}")

    # Everything below runs under the lock.

    def _on_open(self, connection: Any) -> None:
        connection.channel(on_open_callback=self._on_channel)

    def _on_channel(self, channel: Any) -> None:
        self._channel = channel
        channel.add_on_close_callback(lambda _, error: self._end(explain(error)))
        channel.add_on_cancel_callback(lambda _: self._end("it stopped serving our queue"))
        self._reply()

    def _on_publisher(self, channel: Any) -> None:
        self._publisher, self._published = channel, 0
        channel.add_on_close_callback(self._on_publisher_closed)
        channel.add_on_return_callback(
            lambda _, __, properties, ___: self._returned.add(int(properties.message_id))
        )
        channel.confirm_delivery(self._on_confirm, callback=self._reply)

    def _on_publisher_closed(self, channel: Any, error: BaseException) -> None:
        if channel is self._publisher:
            self._end(explain(error))

    def _on_confirm(self, frame: Any) -> None:
        last = frame.method.delivery_tag
        judged = {n for n in self._unconfirmed if n <= last} if frame.method.multiple else {last}
        judged &= self._unconfirmed
        if isinstance(frame.method, pika.spec.Basic.Nack):
            self._nacked |= judged
        self._unconfirmed -= judged
        if judged and not self._unconfirmed:
            self._reply()

    def _reply(self, _frame: object = None) -> None:
        self._replied = True

    def _fail(self, reason: str) -> None:
        self._fault = self._fault or self._error(reason)

    def _end(self, reason: str) -> None:
        self._fail(reason)
        if not (self._connection.is_closing or self._connection.is_closed):
            self._connection.close()
            self._loop.call_later(CLOSE_SECONDS, self._abort)

    def _abort(self) -> None:
        """A blocked broker never answers a close, and pika has no public way to hang up."""
        if not self._connection.is_closed:
            self._connection._terminate_stream(exceptions.StreamLostError("abandoned"))

    def _on_closed(self, _connection: object, error: BaseException) -> None:
        no_tunnel = self._tunnelling.fault if self._tunnelling else ""
        self._fail(no_tunnel or explain(error, proxied=self._proxy is not None))
        self._hung_up = True
