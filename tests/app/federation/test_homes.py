"""Homes, and the trial federation that `init` makes."""

import shlex
import stat
import subprocess
import sys
from contextlib import closing

import pytest

from fedlogit.common.base.typed_files import load_toml
from fedlogit.common.errors import AlreadyRunningError, InputError
from fedlogit.common.transport.base import Parcel
from fedlogit.federation.home import Home
from fedlogit.worker.disclosure.policy import Policy
from support.data import cli
from support.enrolment import Federation, run
from support.messages import collect

URL = "amqp://user:hunter2@localhost"


@pytest.fixture
def trial(tmp_path):
    run("init", tmp_path / "trial", "--sites", "a, b", "--broker", URL)
    return tmp_path / "trial"


def test_init_prints_commands_that_a_shell_can_take_and_no_password(tmp_path):
    folder = tmp_path / "Ann's trial"
    done = cli("init", folder, "--sites", "a,b", "--broker", URL)
    commands = [shlex.split(line) for line in done.stdout.splitlines() if line.startswith("  ")]
    assert (done.returncode, done.stderr) == (0, "")
    assert ["fedlogit", "worker", str(folder / "b"), "--data", "b.csv"] in commands
    home = Home.open(folder / "a", "site")
    assert "hunter2" not in done.stdout + run("federation", "show", home.path) + repr(vars(home))
    assert home.roster() == Home.open(folder / "coordinator", "coordinator").roster()
    assert load_toml(home.policy_path, Policy) == Policy()


@pytest.mark.parametrize(
    ("sites", "fault"),
    [
        (",", "1 to 250 sites"),
        (",".join(f"s{i}" for i in range(251)), "1 to 250 sites"),
        ("a,A", "is taken"),
        ("a,Coordinator", "reserved"),
        ("a,../b", "cannot name a site"),
    ],
    ids=["none", "many", "twice", "reserved", "path"],
)
def test_init_refuses_bad_sites_before_writing_anything(tmp_path, sites, fault):
    with pytest.raises(InputError, match=fault):
        run("init", tmp_path / "trial", "--sites", sites, "--broker", URL)
    assert list(tmp_path.iterdir()) == []


def test_a_home_is_never_overwritten(trial):
    keys = Home.open(trial / "a").identity
    (trial / "coordinator").rename(trial / "moved")
    done = cli("init", trial, "--sites", "new,a", "--broker", URL)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "never overwritten" in done.stderr
    assert sorted(path.name for path in trial.iterdir()) == ["a", "b", "moved"]
    with pytest.raises(InputError, match="never overwritten"):
        run("federation", "request", trial / "a", "--name", "a")
    assert Home.open(trial / "a").identity == keys


def test_homes_and_secrets_are_private(tmp_path, trial):
    Federation(tmp_path / "real", ["a"])
    marks = ("PRIVATE KEY", "hunter2", '"name": "a",\n  "signing"')
    texts = {path: path.read_text() for path in tmp_path.rglob("*.*") if path.is_file()}
    secrets = [path for path, text in texts.items() if any(mark in text for mark in marks)]
    assert len(secrets) == 9
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    homes = [path.parent for path in tmp_path.rglob("home.toml")]
    assert {stat.S_IMODE(path.stat().st_mode) for path in homes} == {0o700}


@pytest.mark.parametrize(
    ("name", "role", "fault"),
    [
        ("absent", None, "does not exist"),
        (".", "coordinator", r"did you mean .*coordinator\?"),
        (".", "site", r"did you mean .*a\?"),
        ("a", "coordinator", "home of site a"),
        ("coordinator", "site", "is the coordinator's home"),
    ],
)
def test_the_wrong_folder_is_explained(trial, name, role, fault):
    with pytest.raises(InputError, match=fault):
        Home.open(trial / name, role)


@pytest.mark.parametrize("name", ["home.toml", "identity.json", "roster.json"])
def test_a_newer_format_is_refused(trial, name):
    path = trial / "a" / name
    text = path.read_text()
    path.write_text(text.replace("format = 1", "format = 2").replace('"format": 1', '"format": 2'))
    with pytest.raises(InputError, match="upgrade fedlogit"):
        Home.open(trial / "a").roster()


def test_emptied_settings_are_named(trial):
    (trial / "a" / "home.toml").write_text("")
    with pytest.raises(InputError, match=r"home\.toml names no `broker`"):
        Home.open(trial / "a").broker()


def test_a_damaged_key_is_not_shown(trial):
    key = Home.open(trial / "a").identity.signing
    path = trial / "a" / "identity.json"
    path.write_text(path.read_text().replace(key, key[:-1]))
    with pytest.raises(InputError, match="signing") as caught:
        Home.open(trial / "a")
    assert key[:8] not in str(caught.value)


def test_another_federations_roster_is_noticed(tmp_path, trial):
    run("init", tmp_path / "other", "--sites", "a", "--broker", URL)
    (tmp_path / "other/a/roster.json").replace(trial / "a/roster.json")
    with pytest.raises(InputError, match="does not list the keys of a"):
        Home.open(trial / "a").roster()


def test_the_lock_keeps_out_a_second_copy_and_dies_with_its_holder(trial):
    program = (
        "import sys; from fedlogit.federation.home import Home\n"
        "with Home.open(sys.argv[1]).lock(): print(flush=True); input()"
    )
    home = Home.open(trial / "a")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, home.path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(AlreadyRunningError, match="another copy of a"), home.lock():
            pass
        holder.kill()
    with home.lock(), pytest.raises(AlreadyRunningError), home.lock():
        pass


@pytest.mark.broker
def test_a_trial_keeps_messages_for_parties_that_have_never_connected(tmp_path, broker_url):
    run("init", tmp_path, "--sites", "a,b", "--broker", broker_url)
    (tmp_path / "b").rename(tmp_path / "moved")
    a, hub, b = (Home.open(tmp_path / name).transport() for name in ("a", "coordinator", "moved"))
    with closing(a):
        a.connect()
        assert a.send([Parcel("coordinator", b"early")]) == [True]
    with closing(hub):
        hub.connect()
        assert collect(hub, 1)[0].body == b"early"
        assert hub.send([Parcel("b", b"task")]) == [True]
    with closing(b):
        b.connect()
        assert collect(b, 1)[0].body == b"task"
