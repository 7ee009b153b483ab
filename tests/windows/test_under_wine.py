"""The installed product on a Windows Python. Only `make test-wine` has one."""

import json
import os
import re
import subprocess

import pytest

import fedlogit
from support.cohorts import FORMULA, cohort, dealt, distance, pooled
from support.enrolment import run
from support.processes import Parties, eventually

PYTHON = os.environ.get("FEDLOGIT_WINDOWS_PYTHON")
pytestmark = pytest.mark.skipif(not PYTHON, reason="run `make test-wine`")
FRAME = cohort(300)


def windows(*arguments, folder=None):
    command = ["wine", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=folder, stdin=subprocess.PIPE, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def command(*arguments, folder=None):
    return windows(PYTHON, "-m", "fedlogit", *arguments, folder=folder)


def test_the_demo(tmp_path):
    assert "EXPLORER" in command("demo", folder=tmp_path)


def test_a_printed_command_runs_in_cmd(tmp_path):
    arguments = "--sites", "a,b", "--broker", "amqp://127.0.0.1:1"
    printed = command("init", "Ward 7 & R", *arguments, folder=tmp_path)
    home = re.search(r"fedlogit coordinator (.*)", printed)[1].strip()
    (tmp_path / "try.bat").write_text(f'@"Z:{PYTHON}" -m fedlogit status {home} --json\n')
    assert json.loads(windows("cmd", "/c", "try.bat", folder=tmp_path))["party"] == "coordinator"


def test_a_file_is_replaced_while_a_reader_has_it_open(tmp_path):
    script = """
import pathlib, threading
from fedlogit.federation import files
files.write(path := pathlib.Path("roster.json"), "old")
threading.Timer(0.5, path.open().close).start()
files.write(path, "new")
"""
    windows(PYTHON, "-c", script, folder=tmp_path)
    assert (tmp_path / "roster.json").read_text() == "new"


@pytest.mark.broker
def test_a_windows_site_serves_a_plan_beside_a_linux_one(tmp_path, broker_url):
    run("init", tmp_path, "--sites", "s0,s1", "--broker", broker_url, "--policy-format", 3)
    plan = {"name": "paper", "purpose": "A test", "analyses": {"main": {"formula": FORMULA}}}
    with Parties(tmp_path, dealt(FRAME, 2)) as parties:
        parties.start("coordinator", "s1")
        (hub := fedlogit.connect(parties.hub)).submit(plan)
        eventually(lambda: parties.status("s1")["studies"])
        run("approve", tmp_path / "s1", "paper")
        visit = "worker", "s0", "--data", "s0.csv", "--once"
        command(*visit, folder=tmp_path)
        command("approve", "s0", "paper", folder=tmp_path)
        command(*visit, "--stay", 300, folder=tmp_path)
        assert distance(hub.result("paper", wait=60)["main"], pooled(FORMULA, FRAME)) < 1e-6
        assert "1 of 1 analyses" in command("result", "s0", "paper", folder=tmp_path)
