"""The thread that sends notices. Nothing that goes wrong here holds up the party's work."""

import json
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.federation import files
from fedlogit.federation.home import Home
from fedlogit.federation.operating import notices
from fedlogit.federation.operating.notices import Notice

log = logging.getLogger(__name__)

LOOK_SECONDS = 2.0
RETRY_SECONDS = 5.0, 900.0
_LEAVING_SECONDS = 15.0
# Of a core, however many studies there are to look through.
_SHARE = 0.002
# These are told once. The others are told again if they pass and come back.
_ONCE = "finished", "failed"


class Notifier:
    """What each URL has been told is kept in a file, so a restart neither repeats nor loses any."""

    def __init__(self, home: Home) -> None:
        self._home, self._path = home, home.path / "notified.json"
        self._told: dict[str, list[str]] = {}
        with suppress(InputError, ValueError, TypeError):
            self._told = dict(json.loads(files.read(self._path)))
        #: For each URL that fails: when to try again, and the wait that led there.
        self._retries: dict[str, tuple[float, float]] = {}
        self._complaint = ""

    def look(self, *, sending: bool = True) -> None:
        try:
            self._look(sending)
            self._complaint = ""
        except Exception as error:
            known = isinstance(error, FedlogitError | OSError)
            complaint = str(error) if known else f"an unexpected {type(error).__name__}"
            if complaint != self._complaint:
                log.error("no notices are sent: %s", complaint)
            self._complaint = complaint

    @contextmanager
    def watching(self) -> Iterator[None]:
        stop = threading.Event()

        def run() -> None:
            wait = 0.0
            while not stop.wait(wait):
                began = time.thread_time()
                self.look()
                wait = min(max(LOOK_SECONDS, (time.thread_time() - began) / _SHARE), 30)
            self.look()  # what a visit has brought

        self.look(sending=False)  # before any work, to tell a new URL's past from its news
        thread = threading.Thread(target=run, name="fedlogit-notifier", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(_LEAVING_SECONDS)

    def _look(self, sending: bool) -> None:
        settings = notices.settings(self._home)
        if not settings.urls:
            return
        found = {notice.key: notice for notice in notices.current(self._home)}
        for position, url in enumerate(settings.urls, 1):
            name = notices.digest(url)
            past = self._told.get(name, [key for key in found if key.startswith(_ONCE)])
            self._note(name, [key for key in past if key in found or key.startswith(_ONCE)])
            for key, notice in found.items():
                if not sending or key in self._told[name]:
                    continue
                if notice.event in settings.events and not self._send(url, position, notice):
                    break
                self._note(name, [*self._told[name], key])

    def _send(self, url: str, position: int, notice: Notice) -> bool:
        due, wait = self._retries.get(url, (0.0, 0.0))
        if time.monotonic() < due:
            return False
        try:
            sent, cause = notices.send(self._home, url, notice.text), "it was not delivered"
        except FedlogitError as error:
            sent, cause = False, str(error)
        if sent:
            self._retries.pop(url, None)
            return True
        if url not in self._retries:
            log.warning("a notice for URL %d of %s is kept: %s", position, notices.FILE, cause)
        wait = min(max(2 * wait, RETRY_SECONDS[0]), RETRY_SECONDS[1])
        self._retries[url] = time.monotonic() + wait, wait
        return False

    def _note(self, name: str, keys: list[str]) -> None:
        if self._told.get(name) != keys:
            self._told[name] = keys
            files.write(self._path, json.dumps(self._told), secret=True)
