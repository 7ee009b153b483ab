"""Runs parties of one version of fedlogit for `support.upgrades`, which is their network and clock.

Each request on stdin names a method of `Host`. This file must work under the release too.
"""

import io
import logging
import sys
import traceback
from contextlib import closing, redirect_stderr, redirect_stdout
from importlib import import_module

import msgpack
import typer

import fedlogit

IS_RELEASE = fedlogit.__version__ == "0.1.0"


def load(name, now, in_release=None):
    return getattr(
        import_module(f"fedlogit.{in_release if IS_RELEASE and in_release else now}"), name
    )


def add_study_key():
    """As a later version will. It must be there before anything else imports Study."""
    module, added = (
        import_module("fedlogit.common.studies.study"),
        load("added", "common.base.schema"),
    )

    class Study(module.Study):
        throw_away: int = added(0)

    module.Study = Study


if not IS_RELEASE:
    add_study_key()

Keyring = load("Keyring", "common.wire.envelope", "common.envelope")
Party = load("Party", "common.runtime.party", "common.runtime")
Delivery = load("Delivery", "common.transport.base")
Gate = load("Gate", "worker.disclosure.gate", "worker.gate")
SiteLogic = load("SiteLogic", "worker.site")
open_source = load("open_source", "worker.reading.sources")
CoordinatorLogic = load("CoordinatorLogic", "coordinator.coordinator")
Home = load("Home", "federation.home")
CLI = typer.main.get_command(load("build", "cli")())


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

    def stop(self, path):
        if party := self.parties.pop(path, None):
            party.close()

    def _start(self, path):
        home = Home.open(path)
        keys = Keyring(home.identity, home.roster())
        if home.is_coordinator:
            logic = CoordinatorLogic(keys)
        else:
            logic = SiteLogic(Gate(keys, open_source(f"{path}.csv"), home.policy()))
        store = load("Store", "common.runtime.store", "common.store")(home.state_path)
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
