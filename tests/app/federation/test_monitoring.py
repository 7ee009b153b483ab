"""Metrics and notices, against servers on loopback that these tests start."""

import json
import re
import socket
import threading
import urllib.request
from datetime import timedelta
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml
from aiosmtpd.controller import Controller
from prometheus_client.parser import text_string_to_metric_families

from fedlogit.common.errors import BrokerError, FedlogitError, InputError
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.federation import certificates
from fedlogit.federation.service import metrics, notifier
from fedlogit.federation.service.notifier import Notifier
from fedlogit.worker.disclosure.policy import Policy
from support.data import ROOT
from support.enrolment import Federation, run
from support.operating import FRAMES, Housed
from support.processes import eventually


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def scrape(home):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with metrics.serving(home, "127.0.0.1", port := free_port()):
        text = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
    return {" ".join([s.name, *s.labels.values()]): s.value for s in samples}


@pytest.fixture
def world(tmp_path):
    """Site s0 approves each study."""
    Federation(tmp_path, list(FRAMES))
    world = Housed(tmp_path)
    world.now = 1e9
    world.policies["s0"] = Policy(require_approval=True)
    world.homes["s0"].policy_path.write_text("require_approval = true\n")
    return world


def test_metrics_show_what_waits_and_hold_all_that_the_example_rules_use(world):
    world.submit()
    world.run()
    world.submit(name="next")
    hub, site = scrape(world.homes[COORDINATOR]), scrape(world.homes["s0"])
    assert all(name.startswith("fedlogit_") for name in hub | site)
    assert hub["fedlogit_studies running"] == hub["fedlogit_studies queued"] == 1
    assert (hub["fedlogit_queue_depth"], hub["fedlogit_outbox_depth"]) == (1, 0)
    assert hub["fedlogit_site_wait_seconds s0"] > hub["fedlogit_site_wait_seconds s1"] == 0
    assert hub["fedlogit_approvals_pending"] == site["fedlogit_approvals_pending"] == 1
    end = "fedlogit_certificate_expiry_timestamp_seconds"
    assert 0 < hub[f"{end} s0"] == site[f"{end} s0"] <= hub[f"{end} the broker"]
    assert 30 not in (hub | site).values()  # a site's patients
    rules = yaml.safe_load((ROOT / "docs/alerts.yml").read_text())["groups"][0]["rules"]
    used = {name for rule in rules for name in re.findall(r"fedlogit_\w+", rule["expr"])}
    assert used and used <= {name.split()[0] for name in hub}

    world.homes["s0"].policy_path.write_text("nonsense")
    assert scrape(world.homes["s0"])["fedlogit_healthy"] == 0


@pytest.mark.parametrize("address", ["", "0", "65536", "host:80", ":80", "1.2.3:80", "٩٠"])
def test_a_bad_metrics_address_is_refused(tmp_path, address):
    run("init", tmp_path, "--sites", "a", "--broker", "amqp://127.0.0.1:1")
    with pytest.raises(InputError, match="--metrics takes PORT or IP:PORT"):
        run("coordinator", tmp_path / COORDINATOR, "--metrics", address)


@pytest.mark.parametrize("asked", [False, True])
def test_a_worker_opens_a_port_only_for_metrics_and_on_loopback(tmp_path, monkeypatch, asked):
    run("init", tmp_path, "--sites", "a", "--broker", "amqp://127.0.0.1:1")
    (data := tmp_path / "a.csv").write_text("y,x\n1,2\n")
    port, opened, listen = free_port(), [], socket.socket.listen

    def noting(listener, *backlog):
        opened.append(listener.getsockname())
        listen(listener, *backlog)

    monkeypatch.setattr(socket.socket, "listen", noting)
    flag = ["--metrics", port] if asked else []
    with pytest.raises(BrokerError):
        run("worker", tmp_path / "a", "--data", data, "--once", *flag)
    assert opened == ([("127.0.0.1", port)] if asked else [])


def test_a_metrics_port_in_use_is_named(world):
    listener = socket.create_server(("127.0.0.1", 0))
    with listener, pytest.raises(FedlogitError, match=r"cannot serve metrics at 127\.0\.0\.1:"):
        run("coordinator", world.homes[COORDINATOR].path, "--metrics", listener.getsockname()[1])


@pytest.fixture
def chat():
    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.open.wait()
            server.heard += [body["message"]] * (server.status == 200)
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        server.heard, server.status, server.open = [], 200, threading.Event()
        server.url = f"json://127.0.0.1:{server.server_port}/hunter2"
        server.open.set()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def subscribe(home, *urls, more=""):
    (home.path / "notify.toml").write_text(f"urls = {json.dumps(urls)}\n{more}")
    Notifier(home).look()
    return home


def test_each_event_is_told_once_even_across_restarts_and_without_data(world, chat):
    world.submit("y ~ absent", name="old")
    world.run()
    homes = [subscribe(world.homes[name], chat.url) for name in (COORDINATOR, "s0")]
    world.submit(evaluate=False)
    world.submit("y ~ absent", name="bad")
    for _ in range(2):
        world.run()
        for home in homes * 2:
            Notifier(home).look()
        world.decide("s0", "approve")
    assert sorted(chat.heard) == [
        "Study bad has failed. See `fedlogit status`.",
        "Study study awaits approval at a site.",
        "Study study awaits approval here. See `fedlogit status`.",
        "Study study has finished. See `fedlogit result`.",
    ]


def test_a_notice_is_kept_until_it_is_taken_and_holds_nothing_up(world, chat, monkeypatch, caplog):
    monkeypatch.setattr(notifier, "RETRY_SECONDS", (0.01, 0.01))
    monkeypatch.setattr(notifier, "LOOK_SECONDS", 0.01)
    monkeypatch.setattr(notifier, "_SHARE", 1)
    hub = subscribe(
        world.homes[COORDINATOR], "nosuch://hunter2", chat.url, more='events = ["failed"]'
    )
    chat.status = 500
    chat.open.clear()
    with Notifier(hub).watching():
        world.submit(name="waits")
        world.submit("y ~ absent")
        world.run()
        chat.open.set()
        eventually(lambda: "URL 2 of notify.toml is kept" in caplog.text)
        chat.status = 200
        eventually(lambda: chat.heard)
    assert chat.heard == ["Study study has failed. See `fedlogit status`."]
    assert "knows no such URL" in caplog.text
    assert not any("hunter2" in r.getMessage() for r in caplog.records if "fedlogit" in r.name)


def test_a_certificate_near_its_end_is_told_by_mail(tmp_path, monkeypatch):
    class Inbox(list):
        async def handle_DATA(self, server, session, envelope):
            self.append(message_from_bytes(envelope.content).get_payload(decode=True).decode())
            return "250 OK"

    monkeypatch.setattr(certificates, "LIFETIME", timedelta(days=20))
    site = Federation(tmp_path, ["a"]).home("a")
    server = Controller(inbox := Inbox(), hostname="127.0.0.1", port=free_port())
    server.start()
    try:
        to = "from=site@example.org&to=it@example.org"
        subscribe(site, f"mailto://127.0.0.1:{server.port}?{to}&format=text")
        Notifier(site).look()
        run("notify", site.path)
    finally:
        server.stop()
    assert [text[:28] for text in inbox] == [
        "The certificate of a expires",
        "This is a test. Notices will",
    ]
    with pytest.raises(FedlogitError, match="nothing was delivered to URL 1"):
        run("notify", site.path)


@pytest.mark.parametrize("text", ["urls = [json://a:hunter2@b]", 'urls = "json://a:hunter2@b"'])
def test_a_slip_in_the_settings_shows_no_password(world, text):
    (world.homes["s0"].path / "notify.toml").write_text(text)
    with pytest.raises(InputError, match=r"notify\.toml") as caught:
        run("notify", world.homes["s0"].path)
    assert "hunter2" not in str(caught.value)
