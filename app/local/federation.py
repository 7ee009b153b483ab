"""A whole federation in one process: the real coordinator and workers, with throw-away keys."""

import math
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Self

from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import BrokerError, DataError, FedlogitError, FitError
from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.runtime.logic import Command, Logic, Turn
from fedlogit.common.runtime.party import Party
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.features import offered
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.common.transport.address import Broker
from fedlogit.common.transport.base import Transport
from fedlogit.common.transport.embedded import EmbeddedBroker
from fedlogit.common.wire.authorship import plan_text
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.identity import COORDINATOR, Identity, Roster
from fedlogit.common.wire.messages import About
from fedlogit.coordinator.coordinator import CoordinatorLogic
from fedlogit.coordinator.explorer.sites import Timeouts
from fedlogit.coordinator.lifecycle import submission
from fedlogit.coordinator.lifecycle.plan_records import plan_outcome, plan_submission, read_plan
from fedlogit.coordinator.lifecycle.records import StudyRecord, current_result, read_record
from fedlogit.coordinator.lifecycle.versions import note_about
from fedlogit.local.turn_lock import TakingTurns, TurnLock
from fedlogit.worker.disclosure.gate import RULES_BY_FORMAT, Gate
from fedlogit.worker.disclosure.policy import UNRESTRICTED, Policy
from fedlogit.worker.reading.tables.source import Source
from fedlogit.worker.site import SiteLogic
from fedlogit.worker.sums.blocks import cores, one_blas_thread

Progress = Callable[[str], None]

#: No site here is ever away, so every EXPLORER batch covers them all.
_ENDLESS = Timeouts(math.inf, math.inf, math.inf)
_MAX_VERSIONS = 500
_UNSETTLED = (
    f"EXPLORER did not settle in {_MAX_VERSIONS} rounds. Look for terms that separate the outcome "
    "or repeat each other; --prior-variance may help"
)
# Only for what no message announces, such as a change in a file.
_IDLE_SECONDS = 0.25
# From this many sites on, their threads get in each other's way.
_CROWD = 24


class _OneCoreEach(SiteLogic):
    """Many threads at work would spend their time passing the GIL around."""

    def __init__(self, gate: Gate, places: threading.Semaphore) -> None:
        super().__init__(gate)
        self._places = places

    def work(self, turn: Turn) -> bool:
        with self._places:
            return super().work(turn)


class LocalFederation(ExitStack):
    """Each site has a thread. The coordinator works in the caller's, while the caller waits."""

    def __init__(
        self,
        sources: Mapping[str, Source],
        *,
        policy: Policy = UNRESTRICTED,
        broker: Broker | None = None,
        progress: Progress | None = None,
        timeouts: Timeouts = _ENDLESS,
    ) -> None:
        super().__init__()
        self._sources, self._broker, self._progress = sources, broker, progress
        # Under format 1, the caller's own run has always counted as approved.
        unasked = {} if policy.guards else {"require_approval": False}
        self._policy = policy.model_copy(update=unasked)
        self._timeouts = timeouts
        identities = [Identity.generate(name) for name in (COORDINATOR, *sources)]
        members = {identity.name: identity.member for identity in identities}
        self._roster = Roster(federation=f"local-{secrets.token_hex(6)}", members=members)
        self._keys = {identity.name: Keyring(identity, self._roster) for identity in identities}
        self._sites: dict[str, Party] = {}
        self._threads: dict[str, tuple[threading.Thread, threading.Event]] = {}
        self._faults: dict[str, Exception] = {}
        self._stage = ""
        #: In a plan, a fault in the data fails only its own analysis. It is kept here to be told.
        self._data_faults: dict[str, str] | None = None
        self._places = threading.Semaphore(cores())
        self._turn_lock = TurnLock() if len(sources) >= _CROWD else None

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.push(self)
            self.enter_context(one_blas_thread())
            transport = self._transports()
            keys = self._keys[COORDINATOR]
            logic = CoordinatorLogic(keys, self._timeouts)
            self._hub = self._party(keys, transport(COORDINATOR), logic)
            self.callback(self._hub.close)
            self._hub.connect()
            self._hub.act(self._introduce_sites)
            for name in self._sources:
                self._sites[name] = self._site(name, transport(name))
            self.callback(self._stop_all)
            for name in self._sources:
                self.start_site(name)
            undo.pop_all()
        return self

    def run(self, study: Study) -> StudyResult:
        """An EXPLORER study goes on afterwards; `wait` follows it further."""
        self.command(submission.submission(study, self._roster))
        result = self.wait(study.name)
        wanted = study.evaluate or study.share_predictions
        return self.evaluate(study.name) if result.posterior and wanted else result

    def run_plan(self, plan: AnalysisPlan) -> PlanOutcome:
        self._data_faults = {}
        self._stuck: dict[str, str] = {}
        store = self._hub.store
        self.command(plan_submission(store, plan_text(plan), self._roster, time.time()))
        while (record := read_plan(store, plan.name)) and record.state == "running":
            self._end_stuck_models(record.text.plan)
            self._tell(f"exchange {record.revisions[0].exchanges + 1}")
            self._raise_fault()
            self._hub.step(_IDLE_SECONDS)
        assert record is not None
        self._hub.flush()
        outcome = plan_outcome(store, record)
        for name, analysis in outcome.analyses.items():
            if analysis.state == "cancelled":
                analysis.state, analysis.result = "failed", None
                analysis.error = self._stuck.get(name, analysis.error)
            analysis.error = self._data_faults.get(analysis.error or "", analysis.error)
        return outcome

    def _end_stuck_models(self, plan: AnalysisPlan) -> None:
        """A live model that is blocked waits for other rows, and here none will come."""
        for name in (n for n, study in plan.analyses.items() if study.method == "explorer"):
            record = self._record(plan.study_name(name))
            if not record.over and (record.state == "blocked" or record.version > _MAX_VERSIONS):
                self._stuck[name] = record.error or _UNSETTLED
                self.command(record.cancellation())

    def evaluate(self, name: str) -> StudyResult:
        command = submission.evaluation(self._hub.store, self._record(name), self._roster)
        self.command(command)
        self.wait(command.study)
        return self.wait(name)

    def command(self, command: Command) -> None:
        self._hub.store.queue_command(command)
        self._hub.step_offline()

    def wait(self, name: str, until: Callable[[StudyResult], bool] | None = None) -> StudyResult:
        """Until the study has finished or settled, or else until its result pass `until`."""
        while True:
            record = self._record(name)
            self._report(record)
            self._raise_fault()
            if until or record.state in ("finished", "settled"):
                result = current_result(self._hub.store, record)
                if result and (until is None or until(result)):
                    self._hub.flush()
                    return result
            if record.state in ("failed", "blocked"):
                raise record.as_error()
            if until is None and record.version > _MAX_VERSIONS:
                raise FitError(_UNSETTLED)
            self._hub.step(_IDLE_SECONDS)

    def start_site(self, name: str) -> None:
        stop = threading.Event()
        thread = threading.Thread(target=self._serve, args=(name, stop), daemon=True)
        self._threads[name] = thread, stop
        thread.start()

    def stop_site(self, *names: str) -> None:
        for name in names:
            self._threads[name][1].set()
            self._sites[name].transport.wake()
        for name in names:
            self._threads.pop(name)[0].join()

    def data_changed(self, name: str) -> None:
        """Spares the site the wait until its next look at its source."""
        logic = self._sites[name].logic
        assert isinstance(logic, SiteLogic)
        logic.look_now()
        self._sites[name].transport.wake()

    def _transports(self) -> Callable[[str], Transport]:
        sites, broker, federation = list(self._sources), self._broker, self._roster.federation
        if broker is None:
            return EmbeddedBroker(sites).transport
        from fedlogit.common.transport import rabbit

        def remove() -> None:
            with suppress(BrokerError):  # the queues then expire
                rabbit.remove(broker, federation, sites)

        rabbit.declare(broker, federation, sites, temporary=True)
        self.callback(remove)
        return partial(rabbit.RabbitTransport, broker, federation, lock=False, temporary=True)

    def _introduce_sites(self, turn: Turn) -> None:
        """They are this very software, which spares asking them."""
        requires = RULES_BY_FORMAT[self._policy.format].requires
        about = About(number=1, version=VERSION, features=offered(), requires=requires)
        for name in self._sources:
            note_about(turn, name, about)

    def _site(self, name: str, transport: Transport) -> Party:
        keys = self._keys[name]
        gate = Gate(
            keys,
            self._sources[name],
            self._policy,
            keep_rows=False,
            attended=False,
            on_fault=lambda error: self._note_fault(name, error),
        )
        return self._party(keys, transport, _OneCoreEach(gate, self._places))

    def _party(self, keys: Keyring, transport: Transport, logic: Logic) -> Party:
        transport = TakingTurns(transport, self._turn_lock) if self._turn_lock else transport
        return Party(keys, Store(), transport, logic)

    def _serve(self, name: str, stop: threading.Event) -> None:
        party = self._sites[name]
        try:
            party.connect()
            while not stop.is_set():
                party.step(_IDLE_SECONDS * (8 if self._turn_lock else 1))
        except Exception as error:
            self._fail(name, error)
        finally:
            party.transport.close()

    def _note_fault(self, name: str, error: Exception) -> None:
        if self._data_faults is None or not isinstance(error, FedlogitError):
            self._fail(name, error)
        elif isinstance(error, DataError):
            self._data_faults[f"site {name}: {error.outward}"] = f"site {name}: {error}"

    def _fail(self, name: str, error: Exception) -> None:
        self._faults.setdefault(name, error)
        self._hub.transport.wake()

    def _raise_fault(self) -> None:
        """The caller owns the data, and so is told the whole fault, with its row and value."""
        for name, error in list(self._faults.items()):
            if isinstance(error, FedlogitError) and not isinstance(error, BrokerError):
                error.args = (f"site {name}: {error}",)
            raise error

    def _record(self, name: str) -> StudyRecord:
        record = read_record(self._hub.store, name)
        assert record is not None
        return record

    def _report(self, record: StudyRecord) -> None:
        if record.state == "running":
            self._tell(record.stage.partition(";")[0])

    def _tell(self, stage: str) -> None:
        if self._progress and stage != self._stage:
            self._stage = stage
            self._progress(stage)

    def _stop_all(self) -> None:
        self.stop_site(*self._threads)
        while self._sites:
            self._sites.popitem()[1].close()
