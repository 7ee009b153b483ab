"""One contract for both transports, then what only RabbitMQ can get wrong."""

import secrets
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from fedlogit.common.base.limits import MAX_MESSAGE_BYTES
from fedlogit.common.errors import AlreadyRunningError, BrokerError, InputError
from fedlogit.common.transport import topology
from fedlogit.common.transport.amqp import Link
from fedlogit.common.transport.base import Parcel
from fedlogit.common.transport.embedded import EmbeddedBroker
from fedlogit.common.transport.rabbit import Broker, RabbitTransport, declare, remove
from fedlogit.common.transport.topology import PREFETCH, Topology
from fedlogit.common.wire.identity import COORDINATOR
from support.broker import Node, free_ports
from support.messages import collect

ODD_NAMES = ["St. Mary's #1 *", "病院" * 200, "bad\udcffbyte"]
SITES = ["a", "b", *ODD_NAMES]


class Network(ExitStack):
    """Makes transports and closes them at the end. Without a URL they are embedded."""

    def __init__(self, url=None, sites=("a", "b"), **options):
        super().__init__()
        self.federation = secrets.token_hex(6)
        self.names = Topology(self.federation)
        self.broker = Broker.parse(url) if url else None
        self.embedded = EmbeddedBroker(sites)
        if url:
            declare(self.broker, self.federation, sites, **options)

    def transport(self, name):
        if self.broker:
            return self.enter_context(closing(RabbitTransport(self.broker, self.federation, name)))
        return self.enter_context(closing(self.embedded.transport(name)))

    def connect(self, *names):
        transports = [self.transport(name) for name in names]
        for transport in transports:
            transport.connect()
        return transports

    def call(self, *arguments, **options):
        with closing(Link.open(self.broker, "test")) as link:
            link.call(*arguments, **options)

    def has(self, party):
        """Whether the party's queue exists, and its exchange."""
        found = []
        for kind in ("queue", "exchange"):
            try:
                self.call(f"{kind}_declare", getattr(self.names, kind)(party), passive=True)
                found.append(True)
            except BrokerError as error:
                assert "NOT_FOUND" in str(error)
                found.append(False)
        return found


def bodies(transport, count):
    return [delivery.body for delivery in collect(transport, count)]


@pytest.fixture(
    params=[
        "embedded",
        pytest.param("quorum", marks=pytest.mark.broker),
        pytest.param("temporary", marks=pytest.mark.broker),
    ]
)
def network(request):
    url = None if request.param == "embedded" else request.getfixturevalue("broker_url")
    with Network(url, SITES, temporary=request.param == "temporary") as made:
        yield made
    if url:
        remove(made.broker, made.federation, SITES)


class TestContract:
    def test_each_site_gets_its_own_messages_even_if_it_connects_later(self, network):
        [hub] = network.connect(COORDINATOR)
        assert hub.send([]) == []
        assert all(hub.send([Parcel(site, bytes([i])) for i, site in enumerate(SITES)]))
        for i, site in enumerate(network.connect(*SITES)):
            assert bodies(site, 1) == [bytes([i])]
            assert site.send([Parcel(COORDINATOR, bytes([i]))]) == [True]
        assert sorted(bodies(hub, len(SITES))) == [bytes([i]) for i in range(len(SITES))]

    def test_an_unreachable_recipient_holds_up_nobody_else(self, network):
        a, b, hub = network.connect("a", "b", COORDINATOR)
        parcels = [Parcel(name, b"x") for name in ("b", COORDINATOR, "nobody", "a", COORDINATOR)]
        assert a.send(parcels) == [False, True, False, False, True]
        assert bodies(hub, 2) == [b"x", b"x"]
        assert b.receive(0.05) == []

    def test_only_unacknowledged_messages_come_again(self, network):
        hub, a = network.connect(COORDINATOR, "a")
        hub.send([Parcel("a", body) for body in (b"1", b"2", b"3")])
        a.ack([delivery for delivery in collect(a, 3, ack=False) if delivery.body == b"2"])
        a.connect()
        assert sorted(bodies(a, 2)) == [b"1", b"3"]
        assert a.receive(0.05) == []

    def test_an_ack_from_an_earlier_connection_loses_nothing(self, network):
        hub, a = network.connect(COORDINATOR, "a")
        hub.send([Parcel("a", b"kept")])
        stale = collect(a, 1, ack=False)
        a.connect()
        collect(a, 1, ack=False)
        a.ack(stale)
        a.connect()
        assert bodies(a, 1) == [b"kept"]

    def test_a_message_outlives_more_crashes_than_the_default_delivery_limit(self, network):
        hub, a = network.connect(COORDINATOR, "a")
        hub.send([Parcel("a", b"kept")])
        for _ in range(22):
            assert collect(a, 1, ack=False)[0].body == b"kept"
            a.connect()

    def test_a_backlog_comes_in_bounded_portions(self, network):
        hub, a = network.connect(COORDINATOR, "a")
        assert hub.send([Parcel("a", b"x")] * (PREFETCH + 5)) == [True] * (PREFETCH + 5)
        first = collect(a, PREFETCH, ack=False)
        assert (len(first), a.receive(0.1)) == (PREFETCH, [])
        a.ack(first)
        assert len(collect(a, 5)) == 5

    def test_the_largest_messages_pass(self, network):
        hub, a = network.connect(COORDINATOR, "a")
        body = secrets.token_bytes(MAX_MESSAGE_BYTES)
        assert hub.send([Parcel(to, body) for to in ("a", "nobody", "a")]) == [True, False, True]
        assert bodies(a, 2) == [body, body]

    def test_a_second_copy_is_refused_until_the_first_leaves(self, network):
        hub, first = network.connect(COORDINATOR, "a")
        second = network.transport("a")
        with pytest.raises(AlreadyRunningError, match="another copy of a"):
            second.connect()
        second.close()
        hub.send([Parcel("a", b"x")])
        assert bodies(first, 1) == [b"x"]
        first.close()
        second.connect()

    def test_wake_ends_one_wait_from_anywhere(self, network):
        [a] = network.connect("a")
        a.wake()
        assert a.receive(3600) == []
        threading.Timer(0.02, a.wake).start()
        assert a.receive(3600) == []
        previous = signal.signal(signal.SIGALRM, lambda *_: a.wake())
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            assert a.receive(3600) == []
        finally:
            signal.signal(signal.SIGALRM, previous)

    def test_use_without_a_connection_is_a_broker_error(self, network):
        [a] = network.connect("a")
        a.close()
        a.close()
        for use in (lambda: a.send([]), lambda: a.receive(0), lambda: a.ack([])):
            with pytest.raises(BrokerError, match="not connected"):
                use()
        with pytest.raises(BrokerError, match="no queue"):
            network.connect("stranger")


@pytest.mark.parametrize(
    ("url", "fault"),
    [
        ("localhost:5672", "does not start with amqp"),
        ("http://u:hunter2@localhost", "does not start with amqp"),
        ("amqp://u:hunter2@", "no host"),
        ("amqp://u:hunter2@a..b", "bad host"),
        ("amqp://u:hunter2/x@localhost", "bad host or port"),
        ("amqp://u:12/hunter2@localhost", "stray @"),
        ("amqp://u:hunter2@localhost?hartbeat=1", "option other than heartbeat"),
        ("amqp://u:hunter2@localhost?heartbeat=0", "whole seconds"),
    ],
)
def test_a_malformed_url_is_named_without_its_password(url, fault):
    with pytest.raises(InputError, match=fault) as caught:
        Broker.parse(url)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("urls", "files", "fault"),
    [
        ((), {}, "is missing"),
        (("amqps://localhost",), {"cert": "a.crt"}, "go together"),
        (("amqps://localhost", "amqp://localhost"), {"ca": "a.crt"}, "must start with amqps"),
    ],
)
def test_incomplete_broker_settings(urls, files, fault):
    with pytest.raises(InputError, match=fault):
        Broker(urls, **files)


def test_a_broker_shows_no_password():
    broker = Broker.parse("amqp://u:hunter2,%2F@one, amqps://u:hunter2@[::1]/v")
    assert repr(broker) == "Broker(one:5672, [::1]:5671)"
    assert broker.addresses[0].password == "hunter2,/"
    assert "hunter2" not in repr(broker.addresses)


def test_an_unreachable_broker_is_one_error_and_no_noise():
    [port] = free_ports(1)
    program = f"""
import logging
from fedlogit.common.transport.rabbit import Broker, declare
logging.basicConfig(level=logging.INFO)
try:
    declare(Broker.parse("amqp://u:hunter2@127.0.0.1:{port}"), "f", ["a"])
except Exception as error:
    print(repr(error))
"""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", program], capture_output=True, text=True
    )
    expected = f"cannot connect to the broker at 127.0.0.1:{port}: connection refused"
    assert (done.stdout, done.stderr) == (f"BrokerError({expected!r})\n", "")


@pytest.mark.broker
class TestRabbit:
    def test_a_refused_login_or_virtual_host_is_named(self, broker_url):
        with pytest.raises(BrokerError, match="refused the login") as caught:
            Network(broker_url.replace("@", "hunter2@"))
        assert "hunter2" not in str(caught.value)
        with pytest.raises(BrokerError, match="virtual host"):
            Network(broker_url.replace("%2F", "absent"))

    def test_the_next_address_is_tried(self, broker_url):
        with Network(f"amqp://127.0.0.1:{free_ports(1)[0]},{broker_url}") as network:
            [a] = network.connect("a")
            assert a.send([Parcel(COORDINATOR, b"x")]) == [True]

    def test_a_computation_may_outlast_the_heartbeat(self, broker_url):
        with Network(f"{broker_url}?heartbeat=1") as network:
            [a] = network.connect("a")
            end = time.monotonic() + 4.5
            while time.monotonic() < end:
                sum(range(1000))
            assert a.send([Parcel(COORDINATOR, b"x")]) == [True]

    def test_a_deleted_queue_or_exchange_is_noticed(self, broker_url):
        with Network(broker_url) as network:
            a, b = network.connect("a", "b")
            network.call("queue_delete", network.names.queue("a"))
            with pytest.raises(BrokerError, match="stopped serving"):
                a.receive(30)
            network.call("exchange_delete", network.names.exchange("b"))
            with pytest.raises(BrokerError, match="no exchange"):
                b.send([Parcel(COORDINATOR, b"x")])

    def test_a_full_queue_refuses_and_keeps_what_it_took(self, broker_url, monkeypatch):
        monkeypatch.setattr(topology, "SITE_QUEUE_BYTES", 250)
        with Network(broker_url) as network:
            [hub] = network.connect(COORDINATOR)
            sent = [bytes([i]) * 100 for i in range(20)]
            taken = [body for body in sent if hub.send([Parcel("a", body)]) == [True]]
            assert 2 <= len(taken) < len(sent)
            assert hub.send([Parcel("a", b"x"), Parcel("b", b"x")]) == [False, True]
            assert bodies(*network.connect("a"), len(taken))[: len(taken)] == taken

    def test_a_refusal_among_many_declarations_is_told(self, broker_url, monkeypatch):
        broker, federation = Broker.parse(broker_url), secrets.token_hex(6)
        declare(broker, federation, ["b"], temporary=True)
        monkeypatch.setattr(topology, "SITE_QUEUE_BYTES", 250)
        with pytest.raises(BrokerError, match=r"PRECONDITION_FAILED.*to\.b"):
            declare(broker, federation, ["a", "b", "c"], temporary=True)
        remove(broker, federation, ["a", "b", "c"])

    def test_parties_may_declare_at_the_same_moment(self, broker_url):
        broker = Broker.parse(broker_url)
        for _ in range(5):
            federation = secrets.token_hex(6)
            a, b, hub = parties = [
                RabbitTransport(broker, federation, name, declares=lambda: ["a", "b"])
                for name in ("a", "b", COORDINATOR)
            ]
            with closing(a), closing(b), closing(hub), ThreadPoolExecutor(3) as pool:
                list(pool.map(RabbitTransport.connect, parties))
                assert hub.send([Parcel("a", b"x"), Parcel("b", b"y")]) == [True, True]
                assert bodies(a, 1) + bodies(b, 1) == [b"x", b"y"]

    @pytest.mark.parametrize("temporary", [False, True])
    def test_remove_leaves_nothing(self, broker_url, temporary):
        network = Network(broker_url, temporary=temporary)
        assert network.has("a") == [True, True]
        remove(network.broker, network.federation, ["a", "b"])
        assert [network.has(party) for party in ("a", "b", COORDINATOR)] == [[False, False]] * 3

    def test_an_abandoned_temporary_federation_vanishes(self, broker_url, monkeypatch):
        monkeypatch.setattr(topology, "TEMPORARY_MILLISECONDS", 1000)
        network = Network(broker_url, ["a"], temporary=True)
        for _ in range(15):
            # Looking at a queue counts as using it.
            time.sleep(1.5)
            if not any(left := network.has("a") + network.has(COORDINATOR)):
                break
        assert not any(left)


@pytest.mark.broker
class TestFailingBroker:
    @pytest.fixture(scope="class")
    @staticmethod
    def node():
        with Node() as node:
            yield node.start()

    @pytest.mark.long
    def test_confirmed_messages_survive_kill_9(self, node):
        with Network(node.url) as network:
            hub, a = network.connect(COORDINATOR, "a")
            node.settle()
            sent = [bytes([i]) for i in range(50)]
            assert all(hub.send([Parcel("a", body) for body in sent]))
            node.kill()
            with pytest.raises(BrokerError, match="lost the connection"):
                hub.receive(30)
            node.start()
            a.connect()
            assert sorted(bodies(a, len(sent))) == sent

    def test_a_broker_short_of_memory_is_an_error_and_not_a_hang(self, node):
        with Network(f"{node.url}?blocked_connection_timeout=1") as network:
            [hub] = network.connect(COORDINATOR)
            node.ctl("set_vm_memory_high_watermark", "0.000001")
            try:
                with pytest.raises(BrokerError, match="short of memory or disk"):
                    for _ in range(1000):
                        hub.send([Parcel("a", b"x")])
            finally:
                node.ctl("set_vm_memory_high_watermark", "0.4")

    def test_a_channel_that_was_nacked_is_not_used_again(self, node, monkeypatch):
        """After a failover it may nack for ever. A full queue is the sure way to get a nack."""
        monkeypatch.setattr(topology, "SITE_QUEUE_BYTES", 1)
        with Network(node.url) as network:
            [hub] = network.connect(COORDINATOR)
            assert hub.send([Parcel("b", b"x")]) == [True]
            before = set(node.ctl("list_channels", "pid").split())
            assert not all(hub.send([Parcel("a", b"full")])[0] for _ in range(50))
            assert hub.send([Parcel("b", b"")]) == [True]
            after = set(node.ctl("list_channels", "pid").split())
            assert len(after - before) == len(before - after) == 1
