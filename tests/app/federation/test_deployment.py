"""The guides, the page on deployment and the Compose file, run against a native node."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from fedlogit.common.base.typed_files import load_json
from fedlogit.common.errors import BrokerError, FedlogitError, InputError
from fedlogit.common.transport.base import Parcel
from fedlogit.common.transport.topology import Topology
from fedlogit.federation.documents import Invitation
from fedlogit.federation.enrolment import guest, invitations
from fedlogit.federation.enrolment.consent import waiting
from fedlogit.federation.home import Home
from support.broker import Node
from support.data import FEDLOGIT, ROOT
from support.enrolment import boot, fingerprint_of, run

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


class Terminals(ExitStack):
    """Runs commands in one folder, and ends those that it left running."""

    def __init__(self, folder):
        super().__init__()
        self.options = {"cwd": folder, "env": ENVIRONMENT, "text": True}
        self.running = []

    def attempt(self, command, env=ENVIRONMENT):
        options = self.options | {"env": env}
        return subprocess.run(command, capture_output=True, timeout=180, **options)

    def run(self, command, env=ENVIRONMENT):
        done = self.attempt(command, env)
        assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def start(self, command, **options):
        process = self.enter_context(subprocess.Popen(command, **self.options, **options))
        self.callback(process.kill)
        self.running.append(process)
        return process


def blocks_of(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S))


def commands_of_guide(page="deployment.md"):
    return blocks_of(page, "sh").replace("\\\n", "").splitlines()


def succeeds(words):
    """For a command that a reader would give only once a message has arrived."""
    try:
        return run(*words) or True
    except FedlogitError as error:
        print(error)
        return False


@pytest.mark.broker
def test_the_analysts_guide_and_then_the_privacy_officers(tmp_path, broker_url, monkeypatch):
    monkeypatch.chdir(tmp_path)
    analyst, printed = commands_of_guide("guide-analyst.md"), ""
    officer = [
        line.replace(" north", " trial/north") for line in commands_of_guide("guide-privacy.md")
    ]
    deciding = next(n for n, line in enumerate(analyst) if " approve " in line)
    afterwards = next(n for n, line in enumerate(officer) if " result " in line)
    # The officer takes the place of north's approver, and acts again before the plan is closed.
    lines = analyst[:deciding] + officer[:afterwards] + analyst[deciding + 1 : -1]
    with Terminals(tmp_path) as terminals:
        for line in lines + officer[afterwards:] + analyst[-1:]:
            command = shlex.split(line.replace("amqp://guest:guest@localhost:5672", broker_url))
            match command[1:]:
                case ["coordinator" | "worker", *_]:
                    terminals.start(command)
                case ["approve", *_] | ["result", "trial/north", *_] | ["status", _, _]:
                    until(partial(succeeds, command[1:]))
                case ["result", *_]:
                    printed = run(*command[1:])
                case _:
                    run(*command[1:])
    assert blocks_of("guide-analyst.md", "toml") == Path("data/plan.toml").read_text()
    for line in blocks_of("guide-analyst.md", "text").splitlines():
        assert " ".join(line.split()) in " ".join(printed.split())
    assert Path("mi.docx").exists()
    assert "Your name" in run("audit", "trial/north", "mi")


@pytest.mark.broker
def test_the_guide_works_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Node() as node, Terminals(tmp_path) as terminals:
        ours = {
            "broker.example.org:5671": f"localhost:{node.port}",
            "/etc/rabbitmq/fedlogit": str(tmp_path / "broker"),
        }
        joining, results = [], []
        for line in commands_of_guide():
            for example, actual in ours.items():
                line = line.replace(example, actual)
            match command := shlex.split(line):
                case ["env", *settings, "rabbitmq-server"]:
                    paths = dict(setting.split("=") for setting in settings)
                    node.config_file = paths["RABBITMQ_CONFIG_FILE"]
                    node.plugins_file = paths["RABBITMQ_ENABLED_PLUGINS_FILE"]
                    node.start()
                case ["rabbitmqctl", *arguments]:
                    node.ctl(*arguments)
                case ["fedlogit", "coordinator" | "worker", *rest] if "--once" not in rest:
                    terminals.start(command)
                case ["fedlogit", "federation", "join", home, invitation, *_]:
                    shutil.copy(invitation, f"{home}.stolen")
                    joining.append((Path(home), terminals.start(command, stdin=subprocess.PIPE)))
                case ["fedlogit", "federation", "show", "hub"]:
                    hold_the_call(joining)
                    joining = []
                case ["fedlogit", "federation", verb, home, *rest]:
                    if verb == "accept":
                        await_roster(Path(home))
                    speaker = Path(rest[0]).parent if verb == "admit" else "hub"
                    run(
                        *(fingerprint_of(speaker) if w == "FINGERPRINT" else w for w in command[1:])
                    )
                case ["fedlogit", "approve", *_]:
                    until(partial(succeeds, command[1:]))
                case ["fedlogit", "result", *_]:
                    results.append(terminals.run(command))
                    follow_the_it_guide()
                case _:
                    terminals.run(command)
        assert ["Intercept" in result for result in results] == [True]
        north, hub = Home.open("north"), Home.open("hub")
        assert sorted(north.roster().sites) == ["city", "hill", "lake", "north"]
        until(lambda: north.charter_path.read_text() == hub.charter_path.read_text())
        assert "river" in Home.open("city").roster().sites  # it never consented
        with pytest.raises(BrokerError, match="refused the login"):
            Home.open("river").transport().connect()
        check_what_a_used_invitation_gives(load_json(Path("north.stolen"), Invitation))


def follow_the_it_guide():
    """Its site is north, which has just joined by the same command."""
    join, *others = commands_of_guide("guide-it.md")
    assert join in commands_of_guide()
    for line in others:
        run(*shlex.split(line)[1:])
    assert Path("north.zip").exists()


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def await_roster(path):
    until((path / "offered.json").exists)
    until(lambda: (o := waiting(Home.open(path))) and o.charter.roster == Home.open("hub").roster())


def hold_the_call(joining):
    until(lambda: not invitations.awaited(Home.open("hub")))
    for home, process in joining:
        await_roster(home)
        assert not (home / "roster.json").exists()
        process.stdin.write(f"{fingerprint_of('hub')}\nyes\n")
        process.stdin.flush()
    until(lambda: all((home / "roster.json").exists() for home, _ in joining))


def check_what_a_used_invitation_gives(invitation):
    with pytest.raises(InputError, match="used already, with other keys"):
        run("federation", "join", "impostor", "north.stolen", "--wait", 60)
    names = Topology(invitation.federation)
    with guest.connection(Home.open("impostor"), invitation) as transport:
        transport.connect()
        parcels = [
            Parcel(name, b"") for name in ("coordinator", "north", invitations.ENROLMENT_QUEUE)
        ]
        assert transport.send(parcels) == [False, False, True]
        with pytest.raises(BrokerError, match="ACCESS_REFUSED"):
            transport._link.consume(names.queue("north"), 1, print)


def test_three_sites_and_an_analyst_take_eight_commands():
    commands = commands_of_guide()
    first = next(n for n, line in enumerate(commands) if "federation create" in line)
    last = next(n for n, line in enumerate(commands) if n > first and " submit " in line)
    assert last - first == 8
    # Each `join` makes one check, and nothing else does.
    assert sum("join" in line or "FINGERPRINT" in line for line in commands[first:last]) == 4


def services(replacements=()):
    yaml = pytest.importorskip("yaml", reason="reading the Compose file needs PyYAML")
    text = (ROOT / "docker-compose.yml").read_text()
    for inside, outside in replacements:
        text = text.replace(inside, outside)
    return yaml.safe_load(text)["services"]


def test_each_compose_party_mounts_only_its_own_volume():
    found = services()
    for name in ("coordinator", "north", "river", "city"):
        own = f"/srv/fedlogit/{name}"
        assert found[name]["volumes"] == [f"{name}:{own}"]
        words = found[name]["command"] + found[name]["healthcheck"]["test"]
        assert all(word.startswith(f"{own}/") for word in words if word.startswith("/"))


@pytest.mark.broker
@pytest.mark.long
def test_the_compose_services_reach_a_result(tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "PATH", f"{Path(FEDLOGIT[0]).parent}:{ENVIRONMENT['PATH']}")
    with Node() as node, Terminals(tmp_path) as terminals:
        found = services(
            [
                ("/srv/fedlogit", str(tmp_path)),
                ("/opt/fedlogit/bin", str(ROOT / "scripts")),
                ("amqps://broker", "amqps://localhost"),
                ("5671", str(node.port)),
            ]
        )
        setup, broker, result = (found.pop(name) for name in ("setup", "broker", "result"))
        terminals.run(setup["command"])
        assert "already set up" in terminals.run(setup["command"])
        boot(node, tmp_path / "broker")
        assert broker["environment"].items() <= node.environment.items()
        terminals.run(broker["healthcheck"]["test"][1:], node.environment)
        checks = [party["healthcheck"]["test"][1:] for party in found.values()]
        assert terminals.attempt(checks[0]).returncode == 1
        for party in found.values():
            terminals.start(party["command"])
        analyst = subprocess.Popen(result["command"], stdout=subprocess.PIPE, **terminals.options)
        terminals.callback(analyst.kill)
        for site in "north", "river", "city":
            assert "format = 3" in (tmp_path / site / "home/policy.toml").read_text()
            until(partial(succeeds, ["approve", tmp_path / site / "home", "mi"]))
        assert "3 of 3 analyses have a result" in analyst.communicate(timeout=180)[0]
        deadline = time.monotonic() + 60
        for check in checks:
            while terminals.attempt(check).returncode:
                assert time.monotonic() < deadline, check
        for process in terminals.running:
            process.terminate()
        assert [process.wait(60) for process in terminals.running] == [0] * 4
