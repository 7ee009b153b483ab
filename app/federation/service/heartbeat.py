"""The thread that shows life while the party's own is busy."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fedlogit.common.runtime.party import Party
from fedlogit.federation.home import Home
from fedlogit.federation.operating import health

BEAT_SECONDS = 5.0
#: A turn may compute for any time, but wait only this long, as for a slow query.
STALL_SECONDS = 600.0
# Of a core. The idle threads take far less.
_COMPUTING = 0.02


class HeartbeatWriter:
    def __init__(self, home: Home, party: Party) -> None:
        self._home, self._party = home, party
        self._paused = ""
        self._moved_at = time.monotonic()
        self._looked = self._moved_at, time.process_time()

    def moved(self, paused: str) -> None:
        """From the party's thread, between turns."""
        self._moved_at = time.monotonic()
        if paused != self._paused:
            self._paused = paused
            health.beat(self._home, self._problem())

    def beat(self) -> None:
        (then, used), self._looked = self._looked, (time.monotonic(), time.process_time())
        if self._looked[1] - used > _COMPUTING * (self._looked[0] - then):
            self._moved_at = self._looked[0]
        problem = self._problem()
        health.beat(self._home, problem)
        if not problem:
            self._party.pulse_while_busy()

    @contextmanager
    def beating(self) -> Iterator[None]:
        stop = threading.Event()

        def run() -> None:
            while not stop.wait(BEAT_SECONDS):
                self.beat()

        health.beat(self._home, "")
        threading.Thread(target=run, name="fedlogit-heartbeat", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def _problem(self) -> str:
        if self._paused:
            return f"is paused until this is mended: {self._paused}"
        if (waited := time.monotonic() - self._moved_at) > STALL_SECONDS:
            return f"has been stuck for {waited:.0f} s without computing; see to its data source"
        return health.store_problem(self._home)
