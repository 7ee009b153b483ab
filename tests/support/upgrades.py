"""Federations whose parties run different versions, from real homes, on a simulated network."""

import json
import os
import random
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import msgpack
import polars as pl
import pytest

from fedlogit.common.studies.results import StudyResult
from fedlogit.common.wire.identity import COORDINATOR, Identity
from support.cohorts import FORMULA, cohort, dealt
from support.data import ROOT

#: The commit of each release.
RELEASES = {"0.1.0": "993451d", "0.2.0": "3606d03"}

ROWS = cohort(150).with_columns(pl.col("x1", "x2").round(2))
FRAMES = dealt(ROWS, 3)
_TERMS = {"Intercept": -4.0, "x1": 0.08, "x2": -0.3}
_MODEL = {
    "formula": "y ~ x1 + x2",
    "coefficients": [{"term": term, "estimate": value} for term, value in _TERMS.items()],
}
#: One of each kind that version 0.1.0 can run.
STUDIES = {
    "glore": {"formula": FORMULA},
    "explorer": {"formula": FORMULA, "method": "explorer"},
    "select": {"formula": FORMULA, "evaluate": False, "select": {"fold_count": 2}},
    "extend": {
        "formula": FORMULA,
        "evaluate": False,
        "extend": {"external": _MODEL, "imputations": 2},
    },
    "validate": {"validation": _MODEL},
    "firth": {"formula": "y ~ x1 + x3", "firth": True, "variables": {"x3": {"levels": [0, 1]}}},
    "gaussian": {"formula": "x1 ~ x2 * y", "family": "gaussian"},
}


def installed_release(version="0.1.0"):
    """The folder that it is installed in, which is kept for the next run."""
    commit = RELEASES[version]
    target = ROOT / "build" / f"release-{commit}-{sys.implementation.cache_tag}"
    if target.exists():
        return target
    target.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        archive, source, installed = (Path(scratch, name) for name in ("tar", "source", "site"))
        export = ["git", "-C", ROOT, "archive", "--output", archive, commit]
        if not shutil.which("git") or subprocess.run(export, capture_output=True).returncode:
            pytest.skip(f"the release is installed from commit {commit}; its history is not here")
        with tarfile.open(archive) as files:
            files.extractall(source, filter="data")
        options = "--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target"
        pip = [sys.executable, "-m", "pip", "install", *options, installed, source]
        done = subprocess.run(pip, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        if not target.exists():  # another pytest worker may have been quicker
            installed.rename(target)
    return target


def python_of(installed):
    """A command and its environment, in which `fedlogit` is that copy and not the checkout.

    Without the site module, the checkout's editable install is out of reach.
    """
    libraries = [sysconfig.get_path("purelib"), *(p for p in sys.path if "site-packages" in p)]
    path = os.pathsep.join([str(installed), *libraries])
    return [sys.executable, "-S", "-P"], os.environ | {"PYTHONPATH": path}


def toml(value):
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key} = {toml(each)}' for key, each in value.items())}}}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_toml(path, fields):
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in fields.items()))


def use_dummy_keys(homes):
    roster = json.loads((homes / COORDINATOR / "roster.json").read_text())
    digits = iter("123456789a")
    for name in roster["members"]:
        identity = Identity(name=name, signing=next(digits) * 64, agreement=next(digits) * 64)
        path, keys = homes / name / "identity.json", {"signing", "agreement"}
        path.write_text(
            json.dumps(json.loads(path.read_text()) | identity.model_dump(include=keys))
        )
        roster["members"][name] |= identity.member.model_dump(include=keys)
    for name in roster["members"]:
        (homes / name / "roster.json").write_text(json.dumps(roster))


class Version(ExitStack):
    """A process that runs parties: an installed copy, or the checkout with one more study key."""

    def __init__(self, installed=None):
        super().__init__()
        python, environment = python_of(installed) if installed else ([sys.executable, "-P"], None)
        command = [*python, Path(__file__).with_name("party_host.py")]
        command += [] if installed else ["--one-more-key"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = self.enter_context(subprocess.Popen(command, env=environment, **pipes))
        self.callback(self._process.kill)
        self._replies = msgpack.Unpacker(self._process.stdout.raw, max_buffer_size=0)

    def __call__(self, method, *arguments):
        self._process.stdin.write(msgpack.packb([method, arguments], default=str))
        self._process.stdin.flush()
        failure, value = next(self._replies)
        assert failure is None, failure
        return value


class Federation:
    """The homes in `folder`. Each site's data are beside its home, and `version` runs them all."""

    def __init__(self, folder, version):
        self.folder, self.now, self.random = folder, 1.8e9, random.Random(0)
        self.sites = sorted(path.stem for path in folder.glob("*.csv"))
        self.versions = dict.fromkeys([COORDINATOR, *self.sites], version)
        self.queues = defaultdict(list)
        #: What the parties have logged as a warning or worse.
        self.complaints = []
        #: Every envelope that each party has been sent.
        self.received = defaultdict(list)

    @classmethod
    def create(cls, folder, frames, version, *options):
        sites = "--sites", ",".join(frames)
        version("command", "init", folder, *sites, "--broker", "amqp://localhost", *options)
        for site, frame in frames.items():
            frame.write_csv(folder / f"{site}.csv")
        return cls(folder, version)

    def call(self, name, method, *arguments):
        return self.versions[name](method, self.folder / name, *arguments)

    def switch(self, version, *names):
        for name in names or list(self.versions):
            self.call(name, "stop")
            self.versions[name] = version

    def export(self, site, frame):
        self.call(site, "stop")  # it watches no file here
        frame.write_csv(self.folder / f"{site}.csv")

    def set_policy(self, site, **settings):
        self.call(site, "stop")
        write_toml(self.folder / site / "policy.toml", settings)

    def messages(self, name, kind):
        """What a running party has been sent. Arrays are left as msgpack's extension values."""
        payloads = self.call(name, "read", self.received[name])
        return [each for each in map(msgpack.unpackb, payloads) if each["kind"] == kind]

    def step(self, name):
        self.now += 0.002
        arrived, self.queues[name] = self.queues[name], []
        more, sent, logged = self.call(name, "step", self.now, arrived)
        for recipient, body in sent:
            self.queues[recipient].append(body)
            self.received[recipient].append(body)
        self.complaints += [f"{name}: {line}" for line in logged]
        return bool(more or sent or arrived)

    def round(self):
        names = self.random.sample(list(self.versions), len(self.versions))
        return sum(map(self.step, names))

    def run(self):
        """Until nothing more happens, even after every wait has run out."""
        quiet = 0
        for _ in range(2000):
            quiet = 0 if self.round() else quiet + 1
            if quiet > 2:
                return
            self.now += 11 * bool(quiet)
        raise AssertionError("the parties never come to rest")

    def command(self, name, command, *arguments):
        return self.versions[name]("command", command, self.folder / name, *arguments)

    def as_analyst(self, version, name, command, *arguments):
        arrived = self.queues.pop(name, [])
        printed, sent = version("as_analyst", arrived, command, self.folder / name, *arguments)
        for recipient, body in sent:
            self.queues[recipient].append(body)
        return printed

    def submit(self, name, **fields):
        path = self.folder / f"{name}.toml"
        write_toml(path, fields)
        self.command(COORDINATOR, "submit", path)

    def status(self, name=COORDINATOR):
        return json.loads(self.command(name, "status", "--json"))

    def audit(self, site):
        return list(map(json.loads, self.command(site, "audit", "--json").splitlines()))

    def study(self, name):
        return next(each for each in self.status()["studies"] if each["name"] == name)

    def printed_result(self, name):
        return json.loads(self.command(COORDINATOR, "result", name, "--wait", "0", "--json"))

    def result(self, name):
        return StudyResult(**self.printed_result(name))
