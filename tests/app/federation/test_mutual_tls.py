"""What each party can and cannot do on a node booted from the generated broker folder."""

from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest

from fedlogit.common.errors import AlreadyRunningError, BrokerError
from fedlogit.common.transport.amqp import Link
from fedlogit.common.transport.base import Parcel
from fedlogit.common.transport.topology import Topology
from fedlogit.federation import certificates
from fedlogit.federation.home import Home
from support.enrolment import Federation, run, running_federation
from support.messages import collect

pytestmark = pytest.mark.broker


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    # As a regular expression, the first name would match the second.
    with running_federation(tmp_path_factory.mktemp("tls"), ["a.1", "a-1", "b"]) as running:
        yield running


@pytest.fixture
def names(federation):
    return Topology(federation.home("coordinator").roster().federation)


def connected(home):
    transport = home.transport()
    transport.connect()
    return closing(transport)


def link(broker):
    return closing(Link.open(broker, "test"))


def assert_round_trip(federation, home):
    with connected(federation.home("coordinator")) as hub, connected(home) as site:
        assert hub.send([Parcel(home.name, b"task")]) == [True]
        assert collect(site, 1)[0].body == b"task"
        assert site.send([Parcel("coordinator", b"answer"), Parcel("a-1", b"x")]) == [True, False]
        assert collect(hub, 1)[0].body == b"answer"


def test_parties_exchange_messages_even_from_a_moved_home(federation):
    moved = (federation.folder / "b").rename(federation.folder / "elsewhere")
    try:
        assert_round_trip(federation, Home.open(moved))
    finally:
        moved.rename(federation.folder / "b")


def test_a_second_copy_is_refused(federation):
    with connected(federation.home("b")), pytest.raises(AlreadyRunningError):
        connected(federation.home("b"))


@pytest.mark.parametrize("other", ["a-1", "coordinator"])
def test_a_site_has_no_rights_to_what_is_anothers(federation, names, other):
    queue, own_queue = names.queue(other), names.queue("a.1")
    broker = federation.home("a.1").broker()
    for attempt in (
        lambda site: site.consume(queue, 1, print),
        lambda site: site.call("queue_purge", queue),
        lambda site: site.call("queue_delete", queue),
        lambda site: site.call("queue_declare", names.lock(other), exclusive=True),
        lambda site: site.call("queue_bind", own_queue, names.exchange(other), routing_key=queue),
        lambda site: site.publish(names.exchange(other), [(names.queue("b"), b"x")]),
        lambda site: site.publish("", [(queue, b"x")]),
    ):
        with link(broker) as site, pytest.raises(BrokerError, match="ACCESS_REFUSED"):
            attempt(site)


def test_there_is_no_way_in_without_this_federations_certificate(federation, tmp_path):
    ours = federation.home("b").broker()
    theirs = Federation(tmp_path, ["b"]).home("b").broker()
    by_address = tuple(url.replace("localhost", "127.0.0.1") for url in ours.urls)
    for broker, fault in (
        (replace(ours, cert=None, key=None), "requires a client certificate"),
        (replace(ours, cert=theirs.cert, key=theirs.key), "does not trust the authority"),
        (replace(ours, ca=theirs.ca), "not trusted"),
        (replace(ours, urls=by_address), "for another host"),
    ):
        with pytest.raises(BrokerError, match=f"cannot connect.*{fault}"):
            link(broker)
    assert "guest" not in federation.node.ctl("list_users")


def test_an_expired_certificate_is_named_and_renewal_mends_it(federation, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "LIFETIME", timedelta(hours=-1))
        run("federation", "renew", federation.hub)
    federation.pin("b")
    with closing(federation.home("b").transport()) as site:
        with pytest.raises(BrokerError, match="our certificate has expired"):
            site.connect()
        run("federation", "renew", federation.hub)
        federation.pin("b")
        site.connect()


def test_a_site_is_added_to_a_running_broker_and_revoked(federation):
    federation.add("late")
    late = federation.home("late")
    assert_round_trip(federation, late)
    with connected(late) as site:
        federation.revoke("late")
        with pytest.raises(BrokerError, match="lost the connection"):
            site.receive(30)
    with pytest.raises(BrokerError, match="refused the login"):
        connected(late)
    assert_round_trip(federation, federation.home("b"))


def test_an_import_alone_takes_a_revoked_sites_rights(federation):
    federation.add("brief")
    run("federation", "revoke", federation.hub, "brief")
    run("federation", "broker", federation.hub, federation.broker_folder)
    federation.node.ctl("import_definitions", federation.broker_folder / "definitions.json")
    with pytest.raises(BrokerError, match="ACCESS_REFUSED"):
        connected(federation.home("brief"))
