"""What an operator leans on for months: health, the printed steps, and other systems' files."""

import os
import shlex
import socket
import ssl
import subprocess
import sys
import threading
import time
from datetime import timedelta
from types import SimpleNamespace

import pytest

from fedlogit.common.errors import BrokerError, FedlogitError, InputError
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.federation import certificates, files, stores
from fedlogit.federation.documents import Charter
from fedlogit.federation.home import Home
from fedlogit.federation.operating import health, status
from fedlogit.federation.service import heartbeat, process
from support.enrolment import Federation, run
from support.operating import Housed
from support.processes import eventually

FLAGS = ["--installed-at", "/etc/rabbit mq", "--listen", "127.0.0.1:15671"]


@pytest.fixture
def hub(tmp_path):
    run("init", tmp_path, "--sites", "a,b,c", "--broker", "amqp://127.0.0.1:1")
    (tmp_path / "heart.toml").write_text('formula = "y ~ x"')
    return Home.open(tmp_path / COORDINATOR)


@pytest.mark.parametrize("by_the_release", [False, True])
def test_the_printed_broker_command_keeps_its_flags(tmp_path, monkeypatch, by_the_release):
    monkeypatch.chdir(tmp_path)
    federation = Federation(tmp_path, ["a", "b"])
    run("federation", "broker", federation.hub, "broker", *FLAGS)
    written = (tmp_path / "broker/rabbitmq.conf").read_text()
    if by_the_release:
        (federation.hub / "broker.json").unlink()
        run("federation", "broker", federation.hub, "broker")
    for printed in (
        federation.admit(federation.request("c")),
        run("federation", "revoke", federation.hub, "b"),
        run("federation", "renew", federation.hub),
    ):
        command = shlex.split(next(x for x in printed.splitlines() if "federation broker" in x))
        assert command[-4:] == FLAGS
        run(*command[1:])
        assert (tmp_path / "broker/rabbitmq.conf").read_text() == written


def test_a_charter_from_a_clock_that_was_ahead_does_not_bar_the_next(tmp_path):
    federation = Federation(tmp_path, ["a"])
    home = federation.home(COORDINATOR)
    charter = Charter.model_validate_json(federation.charter.read_text())
    ahead = charter.model_copy(update={"issued": charter.issued + timedelta(days=300)})
    files.save(federation.charter, ahead.signed(home.identity))
    federation.pin("a")
    run("federation", "renew", federation.hub)
    federation.pin("a")
    assert federation.home("a").charter_path.read_text() == federation.charter.read_text()


def test_a_clock_that_is_behind_is_not_taken_for_a_bad_certificate(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        federation = Federation(tmp_path, ["a"], f"amqps://127.0.0.1:{listener.getsockname()[1]}")
        monkeypatch.setattr(certificates, "CLOCK_SKEW", timedelta(days=-3))
        federation.distribute()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(tmp_path / "broker/broker.crt", tmp_path / "broker/broker.key")

        def greet():
            with listener.accept()[0] as peer, pytest.raises(OSError):
                context.wrap_socket(peer, server_side=True)

        threading.Thread(target=greet, daemon=True).start()
        with pytest.raises(BrokerError, match=r"this machine's clock, which says 2.*is behind"):
            federation.home("a").transport().connect()


def listing(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("used", [False, True])
def test_reading_creates_and_changes_nothing(hub, tmp_path, used):
    for name in (COORDINATOR, "a") if used else ():
        stores.writing(Home.open(tmp_path / name)).close()
    before = listing(tmp_path)
    for command in ("status", hub.path), ("status", tmp_path / "a"), ("audit", tmp_path / "a"):
        run(*command)
    for command in ("health", hub.path), ("result", hub.path, "heart"):
        with pytest.raises(FedlogitError, match=r"not running|no study"):
            run(*command)
    assert listing(tmp_path) == before


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make another user's files")
def test_what_root_writes_in_a_home_belongs_to_its_owner(hub, tmp_path):
    for path in hub.path, *hub.path.iterdir():
        os.chown(path, 4321, 4321)
    run("submit", hub.path, tmp_path / "heart.toml")
    with hub.lock():
        run("status", hub.path)
    assert hub.state_path.exists()
    assert {path.stat().st_uid for path in hub.path.iterdir()} == {4321}


@pytest.mark.parametrize("begun", [False, True])
def test_a_cancelled_study_is_submitted_again_while_the_coordinator_is_stopped(tmp_path, begun):
    world, hub = Housed(tmp_path), tmp_path / COORDINATOR
    world.leave("s0")
    for formula in "y ~ x1", "y ~ x2", "y ~ x3":
        (tmp_path / "heart.toml").write_text(f'formula = "{formula}"\nevaluate = false')
        run("submit", hub, tmp_path / "heart.toml")
        with pytest.raises(InputError, match="already queued"):
            run("submit", hub, tmp_path / "heart.toml")
        if begun and formula == "y ~ x1":
            world.run()
        if formula != "y ~ x3":
            run("cancel", hub, "heart")
    world.away.clear()
    world.run()
    assert world.result("heart").formula == "y ~ x3"


@pytest.fixture
def running(hub):
    """A connected service whose party only counts its pulses."""
    party = SimpleNamespace(connect=lambda: None, step=lambda _, may_work: may_work(), pulses=[])
    party.life, party.quiet_seconds = SimpleNamespace(paused=False), 0
    party.pulse_while_busy = lambda: party.pulses.append(1)
    stores.writing(hub).close()
    service = process.Service(hub, party, process.LiveSettings([hub.roster_path], hub.roster))
    with hub.lock():
        service.connect()
        service.heartbeat.beat()
        yield service


def later(monkeypatch, **ahead):
    for name, seconds in ahead.items():
        real = getattr(time, name)
        monkeypatch.setattr(time, name, lambda real=real, seconds=seconds: real() + seconds)


def test_health_fails_for_a_frozen_party(hub, running, monkeypatch):
    assert "running and connected" in run("health", hub.path)
    later(monkeypatch, time=61)
    with pytest.raises(FedlogitError, match="no sign of life for 6"):
        run("health", hub.path)
    assert "no sign of life" in run("status", hub.path)


def test_health_fails_while_a_bad_setting_pauses_the_party(hub, running, monkeypatch):
    monkeypatch.setattr(process, "IDLE_SECONDS", 0)
    good = hub.roster_path.read_text()
    hub.roster_path.write_text("{")
    assert not running.step()
    assert running.party.life.paused
    with pytest.raises(FedlogitError, match=r"is paused.*roster\.json"):
        run("health", hub.path)
    hub.roster_path.write_text(good)
    assert running.step()
    assert health.problem(hub) is None


def test_a_long_computation_is_life_and_a_long_wait_is_not(hub, running, monkeypatch):
    later(monkeypatch, time=3600, monotonic=3600, process_time=3000)
    running.heartbeat.beat()
    assert (health.problem(hub), len(running.party.pulses)) == (None, 2)
    later(monkeypatch, time=3600, monotonic=3600)
    running.heartbeat.beat()
    assert "stuck" in health.problem(hub)
    assert len(running.party.pulses) == 2


def test_the_heart_beats_by_itself(hub, running, monkeypatch):
    monkeypatch.setattr(heartbeat, "BEAT_SECONDS", 0.01)
    with running.heartbeat.beating():
        hub.state_path.unlink()
        assert "lost its store" in eventually(lambda: health.problem(hub))


def test_status_gives_each_sites_last_sign_of_life(tmp_path, monkeypatch):
    world = Housed(tmp_path)
    world.leave("s2")
    world.run()
    world.leave("s1")
    world.now += 600
    world.run()
    monkeypatch.setattr(time, "time", lambda: world.now)
    signs = status.status(world.homes[COORDINATOR])["signs_of_life"]
    assert [each["state"] for each in signs.values()] == ["alive", "silent", "unknown"]
    assert signs["s0"]["last_seen"] > signs["s1"]["last_seen"]
    assert f"s1: silent, last sign of life {signs['s1']['last_seen']}" in run(
        "status", tmp_path / COORDINATOR
    )


def test_on_macos_writes_go_through_the_drives_cache(tmp_path, monkeypatch):
    calls = []
    fake = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: calls.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fake)
    monkeypatch.setattr(files.platform, "system", lambda: "Darwin")
    files.write(tmp_path / "file", "text")
    assert calls == [51, 51]  # the file, and its name in the folder
    assert Store(tmp_path / "state")._rows("PRAGMA fullfsync") == [(1,)]


def test_on_windows_a_home_is_private_or_is_not_made(tmp_path, monkeypatch):
    calls = []

    def tool(command, **_):
        calls.append(command[1:])
        if str(tmp_path / "fat") in command[1]:
            raise subprocess.CalledProcessError(1, command)
        return SimpleNamespace(stdout=b'"ward\\\\ann","S-1-5-21-7-1001"\r\n')

    monkeypatch.setattr(files.platform, "system", lambda: "Windows")
    monkeypatch.setattr(files.subprocess, "run", tool)
    run("federation", "request", tmp_path / "a", "--name", "a")
    grants = [f"*{sid}:(OI)(CI)F" for sid in ("S-1-5-21-7-1001", "S-1-5-18", "S-1-5-32-544")]
    assert calls[2] == [str(tmp_path / "a"), "/inheritance:r", "/grant:r", *grants]
    with pytest.raises(InputError, match=r"cannot make .* private"):
        run("federation", "request", tmp_path / "fat", "--name", "b")
    assert not list((tmp_path / "fat").iterdir())
