"""What the pages of an analyst or the coordinator know, and how old that is.

An analyst's studies are kept at the coordinator, which may be stopped or out of reach. So a page
asks in a thread of its own, waits briefly, and is then drawn from what the home has stored. A reply
that comes later is stored too, and the next page shows it.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from fedlogit.common.errors import BrokerError, FedlogitError
from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.lifecycle.records import with_state
from fedlogit.federation.analyst import remote
from fedlogit.federation.home import Home
from fedlogit.federation.operating import plans, status, studies

#: With the time that it takes to draw a page, this stays under three seconds.
PATIENCE_SECONDS = 1.5


@dataclass(frozen=True)
class Known:
    #: As `status --json` gives them.
    facts: dict[str, Any]
    #: Why they may be out of date. Empty if they are current.
    silence: str = ""
    #: When they were last known to be true.
    time: str | None = None
    #: Of the study or plan that was asked about, and when it came if that was before this page.
    result: StudyResult | PlanOutcome | None = None
    result_time: str | None = None

    def named(self, name: str) -> dict[str, Any] | None:
        return next((each for each in self.facts["studies"] if each["name"] == name), None)


def at_coordinator(home: Home, name: str | None = None) -> Known:
    facts, found = status.status(home), None
    if name is not None:
        with suppress(FedlogitError):  # The page says why there is no result.
            read = plans.result if plans.is_plan(home, name) else studies.result
            found = read(home, name, None)
    if facts["connected"]:
        return Known(facts, result=found)
    why = "is not connected to the broker" if facts["running"] else "is not running"
    heard = (life["last_seen"] for life in facts["signs_of_life"].values())
    return Known(facts, f"The coordinator {why}", max(filter(None, heard), default=None), found)


class Analyst:
    """Each question has at most one request under way, however many pages are opened."""

    def __init__(self, home: Home) -> None:
        self._home, self._lock = home, threading.Lock()
        self._asked: dict[str | None, Future[Any]] = {}

    def known(self, name: str | None = None) -> Known:
        home, deadline, silence = self._home, time.monotonic() + PATIENCE_SECONDS, ""
        try:
            if not self._answer(None, partial(remote.view, home), deadline).fresh:
                raise TimeoutError
        except TimeoutError:
            silence = "The coordinator does not answer"
        except BrokerError as error:
            silence = f"The coordinator does not answer, as the broker cannot be used ({error})"
        view = remote.last_view(home)._replace(fresh=not silence)
        facts: status.Facts = status.at_analyst(home, view) | {"warnings": []}
        known = Known(facts, silence, timestamp(view.time) if view.time else None)
        if name is None or not known.named(name):
            return known
        current = False
        if not silence:
            with suppress(TimeoutError, FedlogitError):
                self._answer(name, partial(remote.outcome_of, home, name, None), deadline)
                current = True
        if not (last := remote.last_outcome(home, name, view.overview)):
            return known
        outcome, when = last
        found: StudyResult | PlanOutcome | None = outcome.plan
        if outcome.record and (result := outcome.whole_result):
            found = with_state(result, outcome.record)
        return Known(facts, silence, known.time, found, None if current else timestamp(when))

    def _answer(self, name: str | None, ask: Callable[[], Any], deadline: float) -> Any:
        """Raises TimeoutError at the deadline, and leaves the request to go on."""
        with self._lock:
            future = self._asked.get(name)
            if future is None or future.done():
                future = self._asked[name] = Future()
                # A daemon, so that Ctrl-C need not wait for a coordinator that is silent.
                threading.Thread(target=_fulfil, args=(future, ask), daemon=True).start()
        return future.result(max(deadline - time.monotonic(), 0))


def _fulfil(future: Future[Any], ask: Callable[[], Any]) -> None:
    try:
        future.set_result(ask())
    except Exception as error:
        future.set_exception(error)
