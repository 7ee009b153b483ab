"""Runs parties of one version of fedlogit for `support.upgrades`, which is their network and clock.

Each request on stdin names a method of `Host`. This file must work under each release too.
"""

import io
import logging
import os
import random
import re
import sys
import traceback
from contextlib import closing, redirect_stderr, redirect_stdout
from functools import cache
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import msgpack
import typer


@cache
def sources():
    """The text of each module of this copy of fedlogit, by the module's name."""
    found = {}
    for package in "fedlogit", "fedlogit.common", "fedlogit.coordinator", "fedlogit.worker":
        folder = Path(import_module(package).__file__).parent
        for path in folder.rglob("*.py"):
            parts = path.relative_to(folder).with_suffix("").parts
            found[".".join([package, *parts]).removesuffix(".__init__")] = path.read_text("utf-8")
    return found


def module_of(name):
    """Each version keeps its classes and functions in other modules, so they are found by name."""
    definition = re.compile(rf"\n(class|def) {name}\b")
    modules = [module for module, text in sources().items() if definition.search(text)]
    assert len(modules) == 1, f"{name} must be defined once, but is in {modules}"
    return import_module(modules[0])


def load(name):
    return getattr(module_of(name), name)


def add_study_key():
    """As a later version will. It must be there before anything else imports Study."""
    module, added = module_of("Study"), load("added")

    class Study(module.Study):
        throw_away: int = added(0)

    module.Study = Study


if "--one-more-key" in sys.argv:
    add_study_key()

Keyring, Party, Store, Delivery = map(load, ["Keyring", "Party", "Store", "Delivery"])
Gate, SiteLogic, open_source = map(load, ["Gate", "SiteLogic", "open_source"])
CoordinatorLogic, Home = map(load, ["CoordinatorLogic", "Home"])
CLI = typer.main.get_command(import_module("fedlogit.cli").build())


class Link:
    def __init__(self):
        self.arrived, self.sent = [], []

    def send(self, parcels):
        self.sent += [(parcel.recipient, parcel.body) for parcel in parcels]
        return [True] * len(parcels)

    def receive(self, timeout):
        arrived, self.arrived = self.arrived, []
        return [Delivery(tag, body) for tag, body in enumerate(arrived)]

    def connect(self): ...
    def ack(self, deliveries): ...
    def close(self): ...


class Host(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.parties, self.logged, self.now = {}, [], 0.0
        self.keys = {}

    def emit(self, record):
        self.logged.append(record.getMessage())

    def command(self, *arguments):
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
            assert not CLI.main(arguments, standalone_mode=False), printed.getvalue()
        return printed.getvalue()

    def step(self, path, now, arrived):
        self.now = now
        party = self.parties.get(path) or self._start(path)
        party.transport.arrived = arrived
        more = party.step(0)
        sent, party.transport.sent, logged, self.logged = party.transport.sent, [], self.logged, []
        return more, sent, logged

    def as_analyst(self, arrived, *arguments):
        """A command that finds `arrived` in its queue, and waits for no other reply."""
        link = Link()
        link.arrived = arrived
        with (
            patch.object(Home, "transport", lambda *_, **__: link),
            patch.object(module_of("AnalystLogic"), "PATIENCE_SECONDS", 0),
        ):
            return self.command(*arguments), link.sent

    def read(self, path, envelopes):
        """The messages in envelopes that were sent to this party, as they were packed."""
        return [self.keys[path].open(envelope).payload for envelope in envelopes]

    def take_sites_for(self, path, about):
        """Have this coordinator hear `about`, whatever a site says of its version and features."""
        logic = (self.parties.get(path) or self._start(path)).logic
        receive, update = logic.receive, about | {"features": tuple(about["features"])}

        def misheard(turn, sender, message):
            is_about = message.kind == "about"
            receive(turn, sender, message.model_copy(update=update) if is_about else message)

        logic.receive = misheard

    def fix_secrets(self):
        """Under format 2 the sites' secret draws steer the search for deciles, and its length."""
        os.urandom = lambda size: random.Random(size).randbytes(size)
        random.SystemRandom.uniform = lambda _, low, high: (low + high) / 2

    def stop(self, path):
        if party := self.parties.pop(path, None):
            party.close()

    def _start(self, path):
        home = Home.open(path)
        keys = self.keys[path] = Keyring(home.identity, home.roster())
        if home.is_coordinator:
            logic = CoordinatorLogic(keys)
        else:
            logic = SiteLogic(Gate(keys, open_source(f"{path}.csv"), home.policy()))
        store = Store(home.state_path)
        self.parties[path] = Party(keys, store, Link(), logic, clock=lambda: self.now)
        self.parties[path].connect()
        return self.parties[path]


def serve():
    with closing(Host()) as host:
        logging.getLogger().addHandler(host)
        for method, arguments in msgpack.Unpacker(sys.stdin.buffer.raw, max_buffer_size=0):
            try:
                reply = None, getattr(host, method)(*arguments)
            except Exception:
                reply = traceback.format_exc(), None
            sys.stdout.buffer.write(msgpack.packb(reply))
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    serve()
