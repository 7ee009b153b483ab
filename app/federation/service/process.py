"""A party as a process: it keeps connected, follows its settings, and stops when told to."""

import json
import logging
import random
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from fedlogit.common.base.typed_files import validated
from fedlogit.common.errors import AlreadyRunningError, BrokerError, FedlogitError, InputError
from fedlogit.common.runtime.life import Life
from fedlogit.common.runtime.logic import Logic
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.envelope import Keyring
from fedlogit.federation import files, stores
from fedlogit.federation.documents import Charter
from fedlogit.federation.enrolment import admission, consent
from fedlogit.federation.home import Home
from fedlogit.federation.service import enrolment_listener
from fedlogit.federation.service.heartbeat import HeartbeatWriter
from fedlogit.federation.service.notifier import Notifier

log = logging.getLogger(__name__)

#: The longest wait before a look at what no message announces: commands, files and deadlines.
IDLE_SECONDS = 0.2
# After a quiet spell the looks are rarer, as they are all that an idle party spends time on.
_QUIET_SECONDS, _DOZING_SECONDS = 10.0, 1.0
_BACKOFF_SECONDS = 0.25, 15.0
# A copy that was just killed holds its place at the broker for a moment.
_HANDOVER_SECONDS = 3.0


class LiveSettings:
    """Files that apply without a restart. While one is changing or wrong, the party does nothing.

    To carry on under the old policy could release what the site has just forbidden.
    """

    def __init__(self, paths: Sequence[Path], load: Callable[[], None]) -> None:
        self._paths, self._load = paths, load
        self._seen = self._loaded = self._stamps()
        self._since = 0.0
        #: What is wrong with them.
        self.fault = ""
        load()

    def current(self) -> bool:
        stamps, now = self._stamps(), time.monotonic()
        if stamps != self._seen:
            self._seen, self._since = stamps, now
        if stamps != self._loaded:
            if now - self._since < IDLE_SECONDS:  # an editor empties a file before it writes
                return False
            self._loaded = stamps
            try:
                self._load()
            except InputError as error:
                self.fault = str(error)
                log.error("paused until this is mended: %s", error)
            else:
                self.fault = ""
                log.info("took up the changed settings")
        return not self.fault

    def _stamps(self) -> list[tuple[int, int, int] | None]:
        def stamp(path: Path) -> tuple[int, int, int] | None:
            try:
                found = path.stat()
            except OSError:
                return None
            return found.st_ino, found.st_mtime_ns, found.st_size

        return [stamp(path) for path in self._paths]


class Service:
    def __init__(self, home: Home, party: Party, settings: LiveSettings) -> None:
        self.party = party
        self.stopping = False
        self._home, self._settings = home, settings
        self._was_connected = False
        self.heartbeat = HeartbeatWriter(home, party)

    def connect(self) -> None:
        deadline = time.monotonic() + _HANDOVER_SECONDS
        while True:
            try:
                self.party.connect()
                break
            except AlreadyRunningError as error:
                if self._was_connected:  # our own lost connection, until its heartbeats run out
                    raise BrokerError("the broker still holds an earlier connection") from error
                if time.monotonic() > deadline:
                    raise
                time.sleep(IDLE_SECONDS)
        self._was_connected = True
        files.write(self._home.connected_path, "", synced=False)
        log.info("%s is connected to the broker", self._home.name)

    def step(self) -> bool:
        dozing = self.party.quiet_seconds > _QUIET_SECONDS
        return self.party.step(_DOZING_SECONDS if dozing else IDLE_SECONDS, self._may_work)

    def serve(self) -> None:
        """Until a signal stops it, through any outage of the broker."""
        (pause, longest), reported = _BACKOFF_SECONDS, ""
        while not self.stopping:
            confirmed = self.party.confirmed
            try:
                self.connect()
                while not self.stopping:
                    self.step()
                    pause, reported = _BACKOFF_SECONDS[0], ""
            except BrokerError as error:
                self._home.connected_path.unlink(missing_ok=True)
                self.party.disconnect()
                if str(error) != reported:
                    log.warning("%s; trying again until it answers", reported := str(error))
                if self.party.confirmed > confirmed:  # messages get through between the cuts
                    pause = _BACKOFF_SECONDS[0]
                self._work_offline(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, longest)

    def stop(self, *_: object) -> None:
        self.stopping = True
        self.party.transport.wake()

    def _may_work(self) -> bool:
        current = self._settings.current()
        self.heartbeat.moved(self._settings.fault)
        if self.party.life:
            self.party.life.paused = bool(self._settings.fault)
        return current

    def _work_offline(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self.stopping and time.monotonic() < deadline:
            if not (self._may_work() and self.party.step_offline()):
                time.sleep(IDLE_SECONDS)


@contextmanager
def running(home: Home, keys: Keyring, logic: Logic, settings: LiveSettings) -> Iterator[Service]:
    """Holds the home's lock, and turns SIGTERM and Ctrl-C into a stop between two turns."""
    # The store comes first: a lock without one is the sign of a loss.
    with closing(stores.writing(home)) as store, home.lock(), ExitStack() as stack:
        store.check()
        party = Party(
            keys, store, home.transport(), logic, life=life_of(home, keys, store), in_pieces=True
        )
        service = Service(home, party, settings)
        stack.enter_context(Notifier(home).watching())
        stack.callback(party.disconnect)
        stack.enter_context(service.heartbeat.beating())
        home.connected_path.unlink(missing_ok=True)
        before = {
            kind: signal.signal(kind, service.stop) for kind in (signal.SIGTERM, signal.SIGINT)
        }
        try:
            yield service
        finally:
            home.connected_path.unlink(missing_ok=True)
            for kind, handler in before.items():
                signal.signal(kind, handler)
    log.info("%s has stopped", home.name)


def life_of(home: Home, keys: Keyring, store: Store) -> Life:
    on_charter = _recall if home.is_coordinator else _receive
    return Life(keys, store, partial(_charter, home), partial(on_charter, home))


def _charter(home: Home) -> str:
    try:
        return files.read(home.charter_path)
    except InputError:  # a trial has none
        return ""


def _receive(home: Home, text: str) -> None:
    try:
        news = consent.receive(home, validated(Charter, json.loads(text), "its charter"))
    except (FedlogitError, ValueError, RecursionError, OSError) as error:
        log.error("refused a charter from the coordinator: %s", error)
        return
    if news:
        log.warning("%s", news)


def _recall(home: Home, text: str) -> None:
    """A site has pinned another roster than the coordinator's. Mostly, it is only behind."""
    try:
        changed = admission.recall(home, validated(Charter, json.loads(text), "its charter"))
    except (FedlogitError, ValueError, RecursionError, OSError) as error:
        log.error("a site has pinned another roster: %s", error)
        return
    if changed:
        log.warning(
            "the roster had gone back, as after a restore, and is mended from a site's charter "
            "(%s); run `fedlogit federation broker`",
            ", ".join(changed),
        )


def run_coordinator(home: Home) -> None:
    from fedlogit.coordinator.coordinator import CoordinatorLogic

    keys = Keyring(home.identity, home.roster())

    def load() -> None:
        keys.roster = home.roster()

    with (
        running(
            home, keys, CoordinatorLogic(keys), LiveSettings([home.roster_path], load)
        ) as service,
        enrolment_listener.attended(home),
    ):
        service.serve()
