"""A federation of real processes, driven through the commands."""

import json
import os
import subprocess
import time
from contextlib import ExitStack

from fedlogit import Result
from fedlogit.common.studies.results import StudyResult
from fedlogit.federation.home import Home
from fedlogit.federation.operating import status, studies
from support.cohorts import FORMULA
from support.data import FEDLOGIT, cli
from support.enrolment import run


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    cpu = time.process_time()
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        # Asking must leave the processor to those who are waited for.
        time.sleep(min(0.01 + 4 * (time.process_time() - cpu), 0.5))
        cpu = time.process_time()
    return outcome


class Parties(ExitStack):
    """Homes are `folder / name`. Without a broker URL they must be there already."""

    def __init__(self, folder, frames, broker_url=None):
        super().__init__()
        self.folder, self.hub, self.sites = folder, folder / "coordinator", list(frames)
        self.running = {}
        self.data = {site: folder / f"{site}.csv" for site in frames}
        if broker_url:
            run("init", folder, "--sites", ",".join(frames), "--broker", broker_url)
        for site, frame in frames.items():
            (folder / site / "data.toml").write_text("quiet_seconds = 0.1\n")
            self.export(site, frame)

    def export(self, site, frame):
        frame.write_csv(self.folder / "draft")
        os.replace(self.folder / "draft", self.data[site])

    def arguments(self, name):
        if name == "coordinator":
            return ["coordinator", self.hub]
        return ["worker", self.folder / name, "--data", self.data[name]]

    def start(self, *names, command=FEDLOGIT, env=None):
        for name in names or ("coordinator", *self.sites):
            with (self.folder / f"{name}.log").open("ab") as log:
                process = subprocess.Popen([*command, *self.arguments(name)], stderr=log, env=env)
            self.running[name] = self.enter_context(process)
            self.callback(process.kill)

    def await_connected(self):
        eventually(lambda: all(self.status(name)["connected"] for name in self.running))

    def kill(self, name):
        process = self.running.pop(name)
        assert process.poll() is None, self.log(name)
        process.kill()
        process.wait()

    def visit(self, site):
        """In this process, which spares each visit the start of Python."""
        run(*self.arguments(site), "--once", "--linger", 0)

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def submit(self, name, method="glore", formula=FORMULA, more=""):
        path = self.folder / f"{name}.toml"
        path.write_text(f'name = "{name}"\nformula = "{formula}"\nmethod = "{method}"\n{more}')
        run("submit", self.hub, path)

    def status(self, name="coordinator"):
        return status.status(Home.open(self.folder / name))

    def study(self, name):
        return next(each for each in self.status()["studies"] if each["name"] == name)

    def releases(self, site):
        with studies.view_of(Home.open(self.folder / site)) as store:
            return sum(entry["event"] == "released" for entry in store.audit_log())

    def result(self, name, wait=120):
        return Result(studies.result(Home.open(self.hub), name, wait))

    def printed_result(self, name):
        done = cli("result", self.hub, name, "--wait", 120, "--json")
        assert done.returncode == 0, done.stderr
        return Result(StudyResult(**json.loads(done.stdout)))

    def settled_at(self, name, rows):
        eventually(lambda: self.result(name).n == rows)
        return self.result(name)
