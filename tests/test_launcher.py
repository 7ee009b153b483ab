"""The tests' quick way to start the command behaves as the command does."""

import os
import subprocess

import pytest

from support.broker import free_ports
from support.data import FEDLOGIT, FRESH
from support.enrolment import run
from support.processes import eventually

pytestmark = pytest.mark.skipif(FEDLOGIT == FRESH, reason="it needs Linux")


def outcome(command, *arguments, **options):
    done = subprocess.run([*command, *arguments], capture_output=True, text=True, **options)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("arguments", [["--version"], ["status", "é"]])
def test_it_prints_and_ends_alike(arguments, tmp_path):
    assert outcome(FEDLOGIT, *arguments, cwd=tmp_path) == outcome(FRESH, *arguments, cwd=tmp_path)


def test_it_starts_afresh_where_the_interpreter_would_start_otherwise():
    assert "typer" in outcome(FEDLOGIT, "--version", env=os.environ | {"PYTHONVERBOSE": "1"})[2]


def test_kill_9_reaches_the_fork(tmp_path):
    run("init", tmp_path, "--sites", "a", "--broker", f"amqp://127.0.0.1:{free_ports(1)[0]}")
    home = tmp_path / "coordinator"
    with subprocess.Popen([*FEDLOGIT, "coordinator", home]) as process:
        try:
            eventually(lambda: "not running" not in run("status", home))
        finally:
            process.kill()
    eventually(lambda: "not running" in run("status", home), 10)
