"""Real homes with two analysts, the parties in one thread, and a broker in memory."""

import threading
import time

import polars as pl

import fedlogit
from fedlogit.common.runtime.life import Life
from fedlogit.common.runtime.party import Party
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.embedded import EmbeddedBroker
from fedlogit.common.wire.envelope import Keyring
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.federation import stores
from fedlogit.federation.enrolment import trial
from fedlogit.federation.home import Home
from fedlogit.federation.operating import status, studies
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.site import SiteLogic
from support.cohorts import LiveData, cohort, dealt

ROWS = cohort(600).with_columns(
    sex=pl.when(pl.col("x3") == 1).then(pl.lit("male")).otherwise(pl.lit("female")),
    fate=pl.when(pl.col("y") == 1).then(pl.lit("dead")).otherwise(pl.lit("living")),
)
OFFER = {name: [] for name in ("y", "x1", "x2", "x3")} | {
    "sex": ["male", "female"],
    "fate": ["dead", "living"],
}


class Running:
    def __init__(self, folder):
        frames = dealt(ROWS, 3)
        made = trial.init(folder, list(frames), Broker.parse("amqp://localhost"), ["x", "y"])
        self.homes = {home.name: home for home in made}
        self.keys = {home.name: Keyring(home.identity, home.roster()) for home in made}
        self.gates = {
            name: Gate(self.keys[name], LiveData(frame), Policy(offer=OFFER))
            for name, frame in frames.items()
        }
        self.x, self.y, self.hub = (fedlogit.connect(folder / n) for n in ("x", "y", "coordinator"))
        self.down, self.stopping = set(), False
        self.thread = threading.Thread(target=self._serve)

    def _serve(self):
        logics = {name: SiteLogic(gate) for name, gate in self.gates.items()}
        parties = []
        for name, logic in {
            "coordinator": CoordinatorLogic(self.keys["coordinator"]),
            **logics,
        }.items():
            parts = self.keys[name], stores.writing(self.homes[name])
            parties.append(Party(*parts, self.homes[name].transport(), logic, life=Life(*parts)))
            parties[-1].connect()
        while not self.stopping:
            busy = [party.step(0) for party in parties if party.keys.name not in self.down]
            if not any(busy):
                time.sleep(0.01)
        for party in parties:
            party.close()

    def at_site(self, name):
        return status.status(self.homes[name])["studies"]

    def log(self, name):
        with studies.view_of(self.homes[name]) as store:
            return store.audit_log()

    def pin(self, party, analyst, member):
        roster = self.homes[party].roster()
        members = {n: m for n, m in (roster.members | {analyst: member}).items() if m}
        self.keys[party].roster = roster.model_copy(update={"members": members})


def until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def running_parties(tmp_path, monkeypatch):
    broker = EmbeddedBroker(["s0", "s1", "s2", "x", "y"])
    monkeypatch.setattr(Home, "transport", lambda home: broker.transport(home.name))
    parties = Running(tmp_path)
    parties.thread.start()
    try:
        until(lambda: [len(each["sites"]) for each in parties.hub.variables()][:1] == [3])
        yield parties
    finally:
        parties.stopping = True
        parties.thread.join()
