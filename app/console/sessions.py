"""Who is signed in to the console, and how failed attempts are slowed down.

A session is a random first part of the path together with a cookie, and needs both. A cookie alone
would be sent to every other port of the machine, and a path alone would be given away with a link.
"""

import logging
import math
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from werkzeug.exceptions import Forbidden, TooManyRequests

from fedlogit.common.base.spelling import fold
from fedlogit.federation.home import Home
from fedlogit.federation.operating import passwords

log = logging.getLogger(__name__)

IDLE_SECONDS = 30 * 60
LONGEST_SECONDS = 12 * 3600
#: Failures that cost no wait. Many people may share one address.
_FREE_FAILURES = {"name": 5, "address": 20}
_FIRST_WAIT, _LONGEST_WAIT = 30, 15 * 60
_FORGOTTEN_AFTER = 24 * 3600


@dataclass
class Session:
    login: passwords.Login
    path: str
    cookie: str
    began: float
    used: float

    def lapsed(self, now: float) -> bool:
        return now - self.used > IDLE_SECONDS or now - self.began > LONGEST_SECONDS


class Sessions:
    def __init__(self, home: Home, clock: Callable[[], float] = time.time) -> None:
        self._home, self._clock = home, clock
        self._open: dict[str, Session] = {}
        #: For each name and each address, the number of failures and the time of the last.
        self._failures: dict[tuple[str, str], tuple[int, float]] = {}
        # Checks run one at a time, so that parallel guesses neither escape the count nor fill
        # the memory.
        self._checking = threading.Lock()

    def begin(self, name: str, password: str, address: str) -> Session:
        """Raises an HTTP error whose description is for the person."""
        keys = ("name", fold(name)[:200]), ("address", address)
        with self._checking:
            now = self._clock()
            if (wait := max(self._free_at(key) for key in keys) - now) > 0:
                minutes = math.ceil(wait / 60)
                raise TooManyRequests(
                    f"Too many attempts have failed. Try again in {minutes} "
                    f"minute{'s' * (minutes > 1)}."
                )
            login = passwords.verify(self._home, name, password)
            if login is None:
                self._note_failure(keys, now)
                log.warning("a sign-in from %s failed", address)
                raise Forbidden("The name or the password is wrong.")
            self._failures.pop(keys[0], None)
            session = Session(login, secrets.token_urlsafe(12), secrets.token_urlsafe(24), now, now)
            for lapsed in [each for each in list(self._open.values()) if each.lapsed(now)]:
                self.end(lapsed)
            self._open[session.path] = session
            return session

    def find(self, path: str, cookie: str) -> Session | None:
        """Removing a person, or changing their password, ends their sessions at once."""
        session, now = self._open.get(path), self._clock()
        if session is None or not secrets.compare_digest(cookie.encode(), session.cookie.encode()):
            return None
        if session.lapsed(now) or session.login not in passwords.enrolled(self._home).values():
            self.end(session)
            return None
        session.used = now
        return session

    def end(self, session: Session) -> None:
        self._open.pop(session.path, None)

    def _free_at(self, key: tuple[str, str]) -> float:
        count, last = self._failures.get(key, (0, 0.0))
        beyond = count - _FREE_FAILURES[key[0]]
        return last + min(_FIRST_WAIT << beyond, _LONGEST_WAIT) if beyond >= 0 else 0.0

    def _note_failure(self, keys: tuple[tuple[str, str], ...], now: float) -> None:
        recent = {k: v for k, v in self._failures.items() if now - v[1] < _FORGOTTEN_AFTER}
        self._failures = recent | {key: (recent.get(key, (0, now))[0] + 1, now) for key in keys}
