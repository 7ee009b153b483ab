"""A site behind a proxy, or on a link that keeps being cut, and the command that diagnoses both."""

import json
import ssl
import subprocess
from urllib.parse import urlsplit

import numpy as np
import polars as pl
import pytest

import fedlogit
from fedlogit.common.errors import BrokerError, InputError
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.amqp import Link
from fedlogit.common.transport.proxy import Proxy
from fedlogit.federation.home import Home
from fedlogit.federation.operating.doctor import examine
from support.broker import Node, free_ports
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.data import FRESH
from support.enrolment import Federation, boot, fingerprint_of, run
from support.networks import closed_network, cutting, serving, tinyproxy
from support.processes import Parties, eventually

pytestmark = pytest.mark.broker

FRAME = cohort(300)
PASSWORD = "s3cret"


def plan(formula=FORMULA):
    analyses = {"main": {"formula": formula, "evaluate": False}}
    return {"name": "paper", "purpose": "A test", "analyses": analyses}


def failed(home):
    return {c.name: f"{c.found}; {c.remedy}" for c in examine(home, None) if c.state == "failed"}


def test_each_fault_of_a_proxy_is_named_without_the_password(tmp_path, broker_url):
    def fault(proxy, url=broker_url):
        with pytest.raises(BrokerError) as caught:
            Link.open(Broker((url,), proxy=proxy), "test")
        assert PASSWORD not in str(caught.value)
        return str(caught.value)

    port, (closed,) = urlsplit(broker_url).port, free_ports(1)
    with tinyproxy(tmp_path, port, login=("it", PASSWORD)) as proxy:
        Link.open(Broker((broker_url,), proxy=f"http://it:{PASSWORD}@{proxy}"), "test").close()
        assert "needs a login" in fault(f"http://{proxy}")
        assert "password is wrong" in fault(f"http://it:{PASSWORD}x@{proxy}")
        elsewhere = f"amqp://127.0.0.1:{closed}"
        assert "refuses a tunnel (status 403)" in fault(f"http://it:{PASSWORD}@{proxy}", elsewhere)
    assert "proxy cannot be reached" in fault(f"http://it:{PASSWORD}@127.0.0.1:{closed}")
    with serving(lambda caller: caller.recv(4096) and caller.sendall(b"SSH-2.0\r\n")) as other:
        assert "not an HTTP proxy" in fault(f"http://127.0.0.1:{other}")


def test_the_environment_is_used_only_when_the_setting_says_so(monkeypatch):
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:9")
    monkeypatch.setenv("no_proxy", "inside.example.org")
    assert Proxy.chosen(None, "broker.example.org:5671") is None
    assert Proxy.chosen("environment", "broker.example.org:5671") == Proxy("127.0.0.1", 9)
    assert Proxy.chosen("environment", "inside.example.org:5671") is None
    with pytest.raises(InputError, match="does not start with http://") as caught:
        Proxy.parse(f"socks5://it:{PASSWORD}@127.0.0.1:9")
    assert PASSWORD not in str(caught.value)


def test_a_proxy_that_inspects_tls_is_named(tmp_path):
    (port,) = free_ports(1)
    home = Federation(tmp_path / "ours", ["a"], f"amqps://localhost:{port}").home("a")
    stranger = Federation(tmp_path / "theirs", ["a"]).home("a")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(stranger.certificate_path("a"), stranger.tls_key_path)

    def inspect(connection):
        connection.recv(4096)
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        context.wrap_socket(connection, server_side=True).close()

    assert "only a proxy leads out" in failed(home)["port"]
    with serving(inspect) as proxy:
        home.set_proxy(f"http://127.0.0.1:{proxy}")
        with pytest.raises(BrokerError, match="the proxy seems to inspect TLS"):
            home.transport().connect()
        assert list(faults := failed(Home.open(home.path))) == ["certificate"]
        assert "from TLS inspection" in faults["certificate"]


def test_a_site_with_no_other_route_joins_and_serves_a_plan_through_a_proxy(tmp_path):
    with Node() as node, closed_network() as (inside, gateway):
        hub, url = tmp_path / "coordinator", f"amqps://localhost:{node.port}"
        run("federation", "create", hub, "--broker", url, "--sites", "s0,s1")
        run("federation", "broker", hub, tmp_path / "broker")
        boot(node, tmp_path / "broker")
        for site in "s0", "s1":
            (tmp_path / "data" / site).mkdir(parents=True)
        with (
            tinyproxy(tmp_path, node.port, gateway, ("it", PASSWORD)) as proxy,
            Parties(tmp_path / "data", dealt(FRAME, 2)) as parties,
        ):
            parties.folder, parties.hub = tmp_path, hub
            parties.start("coordinator")
            commands = {"s0": [*inside, *FRESH], "s1": FRESH}

            def join(site, *more):
                invitation = hub / "invitations" / f"{site}.invitation"
                arguments = "federation", "join", tmp_path / site, invitation, "--policy-format", 3
                command = map(str, [*commands[site], *arguments, *more])
                pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
                return subprocess.Popen(list(command), text=True, **pipes)

            assert "cannot connect" in join("s0", "--wait", 0).communicate()[1]
            joins = join("s0", "--proxy", f"http://it:{PASSWORD}@{proxy}"), join("s1")
            eventually(lambda: len(Home.open(hub).roster().sites) == 2)
            for each in joins:
                said = each.communicate(f"{fingerprint_of(hub)}\nyes\n", 120)
                assert each.returncode == 0 and PASSWORD not in "".join(said), said
            assert not list((tmp_path / "s0").glob(".invitation*"))

            doctor = [*commands["s0"], "doctor", tmp_path / "s0", "--data", parties.data["s0"]]
            checks = json.loads(subprocess.check_output([*doctor, "--json"]))["checks"]
            names = ["name", "proxy", "port", "certificate", "login", "clock", "disk", "data"]
            assert [(c["name"], c["state"]) for c in checks] == [(name, "ok") for name in names]

            (connection := fedlogit.connect(hub)).submit(plan())
            for site, command in commands.items():
                parties.start(site, command=command)
            for site in commands:
                eventually(lambda site=site: parties.status(site)["studies"])
                run("approve", tmp_path / site, "paper")
            result = connection.result("paper", wait=120)
            assert distance(result["main"], pooled(FORMULA, FRAME)) < 1e-6
            assert PASSWORD not in parties.log("s0")


def test_a_plan_finishes_on_a_link_that_is_cut_every_100_kb(tmp_path, broker_url):
    random, names = np.random.default_rng(0), [f"x{i}" for i in range(115)]
    frame = pl.DataFrame({name: random.normal(size=600) for name in ("y", *names)})
    wide = plan(f"y ~ {' + '.join(names)}") | {"defaults": {"family": "gaussian"}}
    address, cuts = urlsplit(broker_url), []
    with (
        serving(cutting((address.hostname, address.port), 100_000, cuts)) as port,
        Parties(tmp_path, dealt(frame, 2), broker_url) as parties,
    ):
        settings = tmp_path / "s0" / "home.toml"
        settings.write_text(settings.read_text().replace(f":{address.port}", f":{port}"))
        parties.start()
        found = fedlogit.connect(parties.hub).run(wide, wait=120)["main"]
        assert "keeps being cut" in parties.log("s0")
    expected = np.linalg.lstsq(np.c_[np.ones(600), frame[names]], frame["y"])[0]
    assert len(cuts) > 2 and np.allclose(list(found.params.values()), expected, atol=1e-10)
