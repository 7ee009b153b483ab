"""Running unattended, and what differs on Windows. `make test-wine` tries the latter for real."""

import shlex
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PureWindowsPath
from xml.etree import ElementTree

import pytest

import fedlogit
from fedlogit.common.base import platforms
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.privacy import accounting
from support.cohorts import FORMULA, cohort
from support.enrolment import run


@pytest.fixture
def site(tmp_path):
    folder = tmp_path / "100% of R&D's $HOME"
    run("init", folder, "--sites", "a,b", "--broker", "amqp://127.0.0.1:1")
    return folder / "a"


def test_systemd_accepts_the_unit(site, tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    for home, data in (site, ["--data", site / "a.csv"]), (site.parent / "coordinator", []):
        unit = tmp_path / f"{home.name}.service"
        run("service", home, *data, "--for", "systemd", "--output", unit)
        done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
        assert done.returncode == 0 and unit.name not in done.stderr, done.stderr
        assert "100%% of R&D's $$HOME" in unit.read_text()


def test_the_cron_line_and_the_task_keep_every_path_whole(site, tmp_path):
    nightly = "service", site, "--data", site / "a.csv", "--at", "2:30"
    words = shlex.split(run(*nightly).replace(r"\%", "%"))
    assert words[:6] == ["30", "2", "*", "*", "*", sys.executable]
    assert words[9:15] == ["worker", str(site), "--data", str(site / "a.csv"), "--once", "--stay"]
    run(*nightly, "--for", "windows", "--output", tmp_path / "task.xml")
    task = ElementTree.parse(tmp_path / "task.xml")
    assert f'worker "{site}"' in task.find(".//{*}Arguments").text
    assert task.find(".//{*}StartBoundary").text.endswith("T02:30:00")
    with pytest.raises(InputError, match="time of day"):
        run(*nightly[:-1], "25:00")


def test_a_command_is_quoted_for_cmd():
    words = "fedlogit", r"C:\homes\a", "C:\\R & D\\", "a,b"
    assert platforms.command_line(words, windows=True) == r'fedlogit C:\homes\a "C:\R & D\\" "a,b"'


def test_sqlite_takes_the_name_of_a_file_on_a_share(tmp_path):
    uri = platforms.sqlite_uri(PureWindowsPath(r"\\files\ward 7\a#1.db"))
    assert uri == "file:////files/ward%207/a%231.db"
    assert platforms.sqlite_uri(PureWindowsPath(r"C:\a.db")) == "file:///C:/a.db"
    # With a host, as pathlib writes it, this is an "invalid uri authority".
    as_share = PureWindowsPath(f"/{tmp_path}/a.db")
    with closing(sqlite3.connect(platforms.sqlite_uri(as_share), uri=True)) as database:
        database.execute("CREATE TABLE t (x)")
    assert (tmp_path / "a.db").exists()


def test_without_opendp_only_a_private_study_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp", None)
    accounting.epsilon_of.cache_clear()
    assert fedlogit.fit(FORMULA, [cohort(200)], evaluate=False).converged
    with pytest.raises(FedlogitError, match="needs OpenDP"):
        accounting.epsilon_of(0.123, 1e-6)
