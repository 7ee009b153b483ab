"""The real parties on a simulated network and clock, in one thread, under a seeded schedule.

Messages are delayed, duplicated and reordered. A party can crash before or after any write to its
store or to the broker, and comes back with nothing but its store.
"""

import itertools
import random
from dataclasses import dataclass

from fedlogit.common.errors import BrokerError
from fedlogit.common.runtime.life import Life
from fedlogit.common.runtime.logic import Command
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.study import Study
from fedlogit.common.transport.base import Delivery
from fedlogit.common.wire.envelope import PROTOCOL_VERSION, Keyring, Opened
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.common.wire.messages import Bundle, decode
from fedlogit.common.wire.packing import pack, unpack
from fedlogit.common.wire.pulse import PULSE
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.coordinator.lifecycle.records import current_result, read_record
from fedlogit.coordinator.lifecycle.submission import evaluation, submission
from fedlogit.worker.disclosure.gate import Gate, site_studies
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.site import SiteLogic
from support.cohorts import FORMULA, LiveData


class Crash(BaseException):
    pass


@dataclass(frozen=True)
class Faults:
    """Chances, for each message or write."""

    delay: float = 0
    duplicate: float = 0
    crash: float = 0
    disconnect: float = 0
    #: At each step of a party, that its clock is set anew: right, or out by up to a year.
    clock: float = 0
    #: Crash at exactly this point, counting the moments before and after every write.
    crash_at: int | None = None


@dataclass(frozen=True)
class Seen:
    sender: str
    recipient: str
    message: object


class _Keyring(Keyring):
    """The wire's record, the recipient and each duplicate would all check one signature."""

    def __init__(self, identity, roster):
        super().__init__(identity, roster)
        self._opened = {}

    def open(self, envelope, purpose="message"):
        roster, opened = self._opened.get((envelope, purpose), (None, None))
        if roster is not self.roster:
            opened = super().open(envelope, purpose)
            self._opened[envelope, purpose] = self.roster, opened
            if len(self._opened) > 20:  # some tests watch the memory
                del self._opened[next(iter(self._opened))]
        return opened


class _Unsealed(Keyring):
    """Envelopes in the clear. Sums are still masked."""

    def seal(self, recipient, run, number, payload, purpose="message"):
        header = pack([self.roster.federation, purpose, run, self.name, recipient, number])
        return pack([PROTOCOL_VERSION, header, payload])

    def open(self, envelope, purpose="message"):
        _, header, payload = unpack(envelope)
        _, stated, run, sender, recipient, number = unpack(header)
        assert (stated, recipient) == (purpose, self.name)
        return Opened(sender, run, number, payload)


class _Store(Store):
    def __init__(self, write):
        super().__init__()
        self._write = write

    def accept(self, *arguments):
        return self._write(super().accept, *arguments)

    def commit(self, *arguments):
        return self._write(super().commit, *arguments)

    def confirm(self, *arguments):
        return self._write(super().confirm, *arguments)


class _Link:
    def __init__(self, world, name):
        self._world, self._name, self._unacked = world, name, {}

    def connect(self):
        self.close()

    def close(self):
        self._world.queues[self._name] += self._unacked.values()
        self._unacked.clear()

    def send(self, parcels):
        self._in_two_writes(parcels, self._post)
        return [True] * len(parcels)

    def _post(self, parcel):
        if unpack(unpack(parcel.body)[1])[2] == PULSE:
            self._world.queues[parcel.recipient].append(parcel.body)
        else:
            self._world.post(self._name, parcel)

    def receive(self, timeout):
        world, queue = self._world, self._world.queues[self._name]
        if world.faults.delay:
            world.random.shuffle(queue)
        arriving, queue[:] = list(queue), []
        deliveries = []
        for body in arriving:
            if world.chance(world.faults.delay):
                queue.append(body)
            else:
                deliveries.append(Delivery(next(world.tags), body))
                self._unacked[deliveries[-1].tag] = body
        return deliveries

    def ack(self, deliveries):
        self._in_two_writes(deliveries, lambda delivery: self._unacked.pop(delivery.tag))

    def _in_two_writes(self, items, action):
        """So that a fault can leave any part of a batch done."""
        cut = self._world.random.randrange(len(items))
        for part in filter(None, (items[:cut], items[cut:])):
            self._world.write(list, map(action, part), on_network=True)


class World:
    """`wire` holds every message that was sent, as its recipient would read it, but no pulse."""

    keyring = _Keyring
    #: As on a real network, where messages are compressed and cut up.
    in_pieces = False

    def __init__(self, frames, *, policy=None, faults=None, seed=0):
        self.random, self.faults = random.Random(seed), faults or Faults()
        self.now, self.points, self.crashes = 1.8e9, 0, 0
        self.tags, self.wire, self.away = itertools.count(), [], set()
        self.data, self.policies, self.keys, self.stores = {}, {}, {}, {}
        self.queues, self.links, self.parties = {}, {}, {}
        self.roster = None
        self.visiting = set()
        #: The seconds by which a party's clock is wrong.
        self.skew = {}
        self._enrol(COORDINATOR)
        for name, frame in frames.items():
            self.add_site(name, frame, policy)

    def add_site(self, name, frame, policy=None):
        self.data[name], self.policies[name] = LiveData(frame), policy or Policy()
        self._enrol(name)

    def _enrol(self, name):
        identity = Identity.generate(name)
        members = {**(self.roster.members if self.roster else {}), name: identity.member}
        self.keys[name] = self.keyring(identity, self.roster)
        self.pin(Roster(federation="simulated", members=members, serial=len(members)))
        self.stores[name], self.queues[name] = _Store(self.write), []
        self.links[name] = _Link(self, name)

    def pin(self, roster):
        self.roster = roster
        for keys in self.keys.values():
            keys.roster = roster

    def revoke(self, name):
        members = self.roster.members
        members = members | {name: members[name].model_copy(update={"revoked": True})}
        self.pin(self.roster.model_copy(update={"members": members, "serial": 99}))

    def backup(self, name):
        return self.stores[name]._db.serialize()

    def restore(self, name, backup):
        self.kill(name)
        self.stores[name]._db.deserialize(backup)

    def chance(self, probability):
        return probability > 0 and self.random.random() < probability

    def write(self, action, *arguments, on_network=False):
        self._point(on_network)
        outcome = action(*arguments)
        self._point(on_network)
        return outcome

    def _point(self, on_network):
        self.points += 1
        if self.points == self.faults.crash_at or self.chance(self.faults.crash):
            raise Crash
        if on_network and self.chance(self.faults.disconnect):
            raise BrokerError("lost the connection")

    def post(self, sender, parcel):
        opened = self.keys[parcel.recipient].open(parcel.body)
        self.wire.append(Seen(sender, parcel.recipient, message := decode(opened.payload)))
        for payload in message.messages if isinstance(message, Bundle) else ():
            self.wire.append(Seen(sender, parcel.recipient, decode(payload)))
        self.queues[parcel.recipient] += [parcel.body] * (1 + self.chance(self.faults.duplicate))

    def sent(self, kind, sender=None):
        of_kind = (seen for seen in self.wire if isinstance(seen.message, kind))
        return [seen for seen in of_kind if sender in (None, seen.sender)]

    def kill(self, name):
        self.parties.pop(name, None)
        self.links[name].close()

    def leave(self, name):
        self.away.add(name)
        self.kill(name)

    def _logic(self, name):
        if name == COORDINATOR:
            return CoordinatorLogic(self.keys[name])
        gate = Gate(self.keys[name], self.data[name], self.policies[name])
        return SiteLogic(gate, visiting=name in self.visiting)

    def step(self, name):
        """True if the party may have more to do."""
        self.now += 0.002
        if self.chance(self.faults.clock):
            self.skew[name] = self.random.choice([0, 30, 3600, 3e7]) * self.random.uniform(-1, 1)
        try:
            party, connected = self.parties.get(name, (None, False))
            if party is None:
                parts = self.keys[name], self.stores[name], self.links[name], self._logic(name)
                party = Party(
                    *parts, lambda: self.now + self.skew.get(name, 0), Life(*parts[:2]),
                    in_pieces=self.in_pieces,
                )  # fmt: skip
            self.parties[name] = party, False
            if not connected:
                party.connect()
            more = party.step(0)
            self.parties[name] = party, True
            return more
        except Crash:
            self.crashes += 1
            self.kill(name)
        except BrokerError:
            self.links[name].close()
        return True

    def party(self, name):
        return self.parties[name][0]

    def quiesce(self, meanwhile=lambda: None):
        """Run everyone who is present until nobody has anything to do."""
        present = [name for name in self.stores if name not in self.away]
        for _ in range(5000):
            before = self.points
            order = self.random.sample(present, len(present))
            busy = [self.step(name) for name in order]
            meanwhile()
            if not (any(busy) or self.points > before or any(map(self.queues.get, present))):
                return
        raise AssertionError("the parties never come to rest")

    def run(self, meanwhile=lambda: None):
        """Until nothing more happens, even after every wait has run out."""
        for _ in range(100):
            self.quiesce(meanwhile)
            before, self.now = len(self.wire), self.now + 11
            self.quiesce(meanwhile)
            if len(self.wire) == before:
                return
        raise AssertionError("the parties never fall silent")

    def visit(self, name):
        """As `worker --once` does, with every other site away."""
        self.visiting.add(name)
        self.away = set(self.data) - {name}
        released = -1
        self.quiesce()
        while (party := self.party(name)).logic.released > max(released, 0):
            released = party.logic.released
            party.act(party.logic.connected)
            self.quiesce()
        self.leave(name)
        self.now += 3600

    def submit(self, formula=FORMULA, **fields):
        study = Study(formula=formula, **fields)
        self.stores[COORDINATOR].queue_command(submission(study, self.roster))

    def evaluate(self, name="study"):
        store = self.stores[COORDINATOR]
        store.queue_command(evaluation(store, self.record(name), self.roster))

    def decide(self, site, action):
        for each in site_studies(self.stores[site]):
            command = Command(action=action, study=each.study.name, detail={"run": each.run})
            self.stores[site].queue_command(command)

    def record(self, name="study"):
        return read_record(self.stores[COORDINATOR], name)

    def result(self, name="study"):
        return current_result(self.stores[COORDINATOR], self.record(name))

    def outcome(self, formula=FORMULA, **fields):
        """Submit a study and run it. Returns its result, or raises what the analyst is told."""
        self.submit(formula, **fields)
        self.run()
        record = self.record(fields.get("name", "study"))
        if record.error:
            raise record.as_error()
        assert record.state in ("finished", "settled"), record
        return self.result(record.study.name)


class UnsealedWorld(World):
    """For thousands of schedules, where nobody forges and envelopes would take 40% of the time."""

    keyring = _Unsealed
