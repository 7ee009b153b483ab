"""An acknowledgement may wait for the answer's write, but never comes before the disk."""

import itertools
import sqlite3
from contextlib import closing

import pytest

from fedlogit.common.runtime.life import Life
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.transport.base import Parcel
from fedlogit.common.transport.embedded import EmbeddedBroker
from fedlogit.common.transport.topology import PREFETCH
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.common.wire.messages import Welcome
from fedlogit.common.wire.packing import pack


class Disk:
    """Follows SQLite's statements, to know how much of its log a power cut would spare."""

    def __init__(self, path):
        self._log, self._connect = path.with_name(f"{path.name}-wal"), sqlite3.connect
        self.safe = self.waits = 0

    @property
    def written(self):
        return self._log.stat().st_size if self._log.exists() else 0

    def connect(self, *arguments, **options):
        disk = self

        class Followed(sqlite3.Connection):
            def execute(self, query, *values):
                before, cursor = disk.written, super().execute(query, *values)
                if query == "COMMIT" and disk.written > before and self.is_full():
                    disk.safe, disk.waits = disk.written, disk.waits + 1
                return cursor

            def is_full(self):
                return super().execute("PRAGMA synchronous").fetchone() == (2,)

        return self._connect(*arguments, **options, factory=Followed)


class Site:
    """A party on a real store, whose logic may answer each message."""

    def __init__(self, path, disk):
        identities = [Identity.generate(name) for name in (COORDINATOR, "a")]
        roster = Roster(federation="f", members={each.name: each.member for each in identities})
        self._hub_keys, keys = (Keyring(each, roster) for each in identities)
        broker, store = EmbeddedBroker(["a"]), Store(path)
        self.disk, self.queue, self._hub = disk, broker.queues["a"], broker.transport(COORDINATOR)
        self.now, self.answers, self.handled, self.acked = 1e9, False, 0, 0
        self._numbers, self._needed = itertools.count(1), 0
        link = broker.transport("a")
        self._accept, store.accept = store.accept, self._accepting
        self._ack, link.ack = link.ack, self._acking
        self.party = Party(keys, store, link, self, lambda: self.now, Life(keys, store))
        self._hub.connect()
        self.party.connect()

    def _accepting(self, messages):
        repeats = self._accept(messages)
        self._needed = self.disk.written
        return repeats

    def _acking(self, deliveries):
        assert self.disk.safe >= self._needed
        self.acked += len(deliveries)
        self._ack(deliveries)

    def hear(self, count=1):
        for number in itertools.islice(self._numbers, count):
            body = self._hub_keys.seal("a", "", number, pack(Welcome(number=number)))
            self._hub.send([Parcel("a", body)])
        self.party.step(0)

    def receive(self, turn, sender, message):
        self.handled += 1
        if self.answers:
            turn.send(sender, message)

    def work(self, turn):
        return False

    connected = work


@pytest.fixture
def site(tmp_path, monkeypatch):
    disk = Disk(tmp_path / "state")
    monkeypatch.setattr(sqlite3, "connect", disk.connect)
    made = Site(tmp_path / "state", disk)
    disk.waits = 0
    with closing(made.party):
        yield made


@pytest.mark.parametrize("answers", [False, True])
def test_a_message_costs_one_wait_for_the_disk_whether_or_not_it_is_answered(site, answers):
    site.answers = answers
    site.hear()
    assert (site.handled, site.acked) == (1, 0)
    site.now += 1
    site.party.step(0)
    assert (site.acked, site.disk.waits) == (1, 1)


def test_an_answer_does_not_cover_a_later_message(site):
    site.answers = True
    site.hear()
    site.answers = False
    site.hear()
    site.party.disconnect()
    assert (site.acked, site.disk.waits, list(site.queue.ready)) == (2, 2, [])


def test_another_thread_acknowledges_during_a_long_turn(site):
    site.hear()
    site.now += 5
    site.party.pulse_while_busy()
    assert (site.acked, site.disk.waits) == (1, 1)


def test_a_long_queue_is_not_held_up_by_the_wait(site):
    site.hear(3 * PREFETCH)
    site.party.step(0)
    site.party.step(0)
    assert site.handled == site.acked == 3 * PREFETCH
