"""A site's worker as a process: for good, or for one visit."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from fedlogit.common.errors import AlreadyRunningError, BrokerError, FedlogitError
from fedlogit.common.wire.envelope import Keyring
from fedlogit.federation.enrolment.joining import unvouched
from fedlogit.federation.home import Home
from fedlogit.federation.policy_file import outdated_warning
from fedlogit.federation.service.process import LiveSettings, Service, running
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.plans.records import site_plans
from fedlogit.worker.reading.sources import open_source
from fedlogit.worker.reading.tables.source import NotReadyError
from fedlogit.worker.site import SiteLogic
from fedlogit.worker.sums.blocks import one_blas_thread

log = logging.getLogger(__name__)

_COORDINATOR_SECONDS = 15.0
_DATA_SECONDS = 60.0
_STALLED_SECONDS = 60.0


def run_worker(
    home: Home, data: Path | None, *, once: bool, linger: float, stay: float = 0
) -> None:
    keys, layout = Keyring(home.identity, home.roster()), home.data_settings()
    gate = Gate(keys, open_source(data, layout, watch=True), home.policy())
    if warning := outdated_warning(home):
        log.warning("%s", warning)
    with suppress(NotReadyError):
        gate.source.parts()  # a wrong path is told now, and not at the first study
    logic = SiteLogic(gate, visiting=once)

    def load() -> None:
        nonlocal layout
        keys.roster, gate.policy = home.roster(), home.policy()
        keys.unvouched = unvouched(home)
        if (changed := home.data_settings()) != layout:
            gate.source, layout = open_source(data, changed, watch=True), changed
        logic.look_now()

    settings = LiveSettings([home.roster_path, home.policy_path, home.data_settings_path], load)
    with one_blas_thread(), running(home, keys, logic, settings) as service:
        if once:
            _visit(service, logic, linger, stay)
        else:
            service.serve()


def _visit(service: Service, logic: SiteLogic, linger: float, stay: float = 0) -> None:
    """Work until the coordinator has answered a Hello and has nothing more for this site.

    After releasing something the site lingers, as other sites may be online to make more work.
    While a plan is moving it stays for up to `stay` seconds, so that sites which share a window
    finish the plan in it.
    """
    service.connect()
    asked_at = busy_at = time.monotonic()
    leave_at, released = asked_at + stay, logic.released
    while not service.stopping:
        if _step(service):
            busy_at = time.monotonic()
        elif logic.welcomed and time.monotonic() < leave_at and _plan_is_moving(service, logic):
            continue
        elif logic.released > released and logic.welcomed:
            released, asked_at = logic.released, time.monotonic()
            service.party.act(logic.connected)
        elif not logic.welcomed:
            if time.monotonic() - max(asked_at, busy_at) > _COORDINATOR_SECONDS:
                log.warning("the coordinator does not answer; it gets this work when it returns")
                break
        elif logic.unready:
            if time.monotonic() - asked_at > _DATA_SECONDS:
                raise FedlogitError("the data are still being written; run this again later")
        elif not released or time.monotonic() - asked_at >= linger:
            break
    if unsent := len(service.party.store.outbox()):
        log.warning("%d messages are kept for the next visit", unsent)


def _step(service: Service) -> bool:
    """A visit connects again after a cut, for as long as messages are getting through."""
    try:
        return service.step()
    except BrokerError as error:
        lost = error
    while service.party.quiet_seconds < _STALLED_SECONDS:
        service.party.disconnect()
        try:
            service.connect()
            return True
        except BrokerError as error:
            if not isinstance(error.__cause__, AlreadyRunningError):
                raise
            time.sleep(1)
            service.party.step_offline()
    raise lost


def _plan_is_moving(service: Service, logic: SiteLogic) -> bool:
    return any(plan.to_come(logic.gate.keys.name) for plan in site_plans(service.party.store))
