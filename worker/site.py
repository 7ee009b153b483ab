"""A site's protocol logic: it hands each message to the study that it belongs to."""

import logging

from fedlogit.common.errors import FedlogitError, MessageError
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.studies.live_sums import as_evaluated
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import (
    KNOWS_ABOUT,
    SAY_HELLO,
    About,
    Bulletin,
    Closed,
    Finding,
    Hello,
    Message,
    Proposal,
    Task,
    Welcome,
    run_of,
)
from fedlogit.worker.disclosure.format2.unattended import forget_sites
from fedlogit.worker.disclosure.gate import Fault, Gate, site_studies
from fedlogit.worker.engine import restores
from fedlogit.worker.engine.tasks import Tasks
from fedlogit.worker.explorer.held import confirm
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.explorer.participation import Participation
from fedlogit.worker.introduction import hears_about, introduce, note_coordinator
from fedlogit.worker.plans.live import planned_sites
from fedlogit.worker.plans.plans import Plans
from fedlogit.worker.plans.receipt import check_single_study
from fedlogit.worker.plans.records import site_plan
from fedlogit.worker.sums.rows import Rows

log = logging.getLogger(__name__)

_DECISIONS = {"approve": "approved", "reject": "rejected", "withdraw": "withdrawn"}


class SiteLogic:
    def __init__(self, gate: Gate, *, visiting: bool = False) -> None:
        """A visiting site leaves when its work is done, so the coordinator does not wait for it."""
        self.gate = gate
        self._visiting = visiting
        self._plans = Plans(gate, self._close_analyses)
        self._tasks = Tasks(gate, self._learned_rows, self._plans.frozen)
        self._explorers: dict[str, Participation] = {}
        self._hello = 0
        self._told = gate.rules.requires, gate.policy.offer
        #: The coordinator has sent all that it owed at the last Hello.
        self.welcomed = False

    @property
    def released(self) -> int:
        return self._tasks.released + sum(each.released for each in self._explorers.values())

    @property
    def unready(self) -> bool:
        """A study is held up only because the data are being written."""
        return self._tasks.unready or any(each.unready for each in self._explorers.values())

    def connected(self, turn: Turn) -> None:
        again = bool(self._hello)
        if not again:
            self._introduce(turn)
        self._hello, self.welcomed = turn.next_number("hello"), False
        self._plans.connected(turn)
        runs = (*(key.removeprefix("study/") for key in turn.keys("study/")), KNOWS_ABOUT)
        turn.send(
            COORDINATOR, Hello(number=self._hello, leaving=self._visiting, again=again, runs=runs)
        )

    def restored(self, turn: Turn) -> None:
        self._introduce(turn)
        self.connected(turn)

    def receive(self, turn: Turn, sender: str, message: Message) -> None:
        expected = Task | Bulletin | Closed | Welcome | About | Proposal | Finding
        if sender != COORDINATOR or not isinstance(message, expected):
            raise MessageError("a site takes no such message from that sender")
        if message == SAY_HELLO:
            self.connected(turn)
        elif isinstance(message, Welcome):
            self.welcomed |= message.number == self._hello
        elif isinstance(message, About):
            unintroduced = not hears_about(turn)
            note_coordinator(turn, message)
            restores.name_ended(turn, message.runs)
            if message.query or unintroduced:
                self._introduce(turn)
            if message.query:
                self.connected(turn)  # so that a visitor stays for what it can now be sent
        elif run_of(message) == KNOWS_ABOUT:
            note_coordinator(turn, About())
        elif isinstance(message, Finding):
            self._plans.keep(turn, message)
        elif turn.get(f"closed/{run_of(message)}"):
            if isinstance(message, Task):
                self._tasks.refuse(turn, message, Fault(restores.closed_reason(turn, message.run)))
            elif isinstance(message, Bulletin):
                restores.refuse_bulletin(turn, message)
        elif isinstance(message, Closed):
            if message.unopened:
                forget_sites(turn, message.run)
            self._plans.close(turn, message.run)
            self._close(turn, message.run)
        elif isinstance(message, Proposal):
            self._plans.propose(turn, message)
        elif isinstance(message, Task):
            self._tasks.receive(turn, message)
        elif isinstance(message, Bulletin):
            self._receive_bulletin(turn, message)
        if isinstance(message, Task | Bulletin) and not message.study.plan:
            check_single_study(turn, self.gate, message.run)

    def command(self, turn: Turn, command: Command) -> None:
        self._plans.decide(turn, command)
        if command.action == "erase":
            for participation in self._explorers.values():
                participation.forget_rows_of(command.detail["run"])
        # The coordinator names the runs, and could give a study that of the plan that was shown.
        of_a_plan = site_plan(turn, command.detail["run"]) is not None
        for site_study in () if of_a_plan else site_studies(turn):
            if site_study.run == command.detail["run"] and not confirm(turn, command):
                decision = _DECISIONS[command.action]
                if decision == "approved" and self.gate.declined(turn, site_study.run):
                    log.warning("study %s: it was declined, so cannot be approved", command.study)
                    continue
                self.gate.decide(turn, site_study.run, decision, command.detail.get("concerns"))
                turn.audit(decision, study=command.study, **command.detail)
                log.info("study %s: %s", command.study, decision)
        self.look_now()

    def look_now(self) -> None:
        """Something at the site has changed, so do not wait for the next look at it."""
        for participation in self._explorers.values():
            participation.look_now()

    def work(self, turn: Turn) -> bool:
        if self._told != (self.gate.rules.requires, self.gate.policy.offer):
            self._introduce(turn)
        self._plans.work(turn)
        for run in list(self._explorers):
            if self._explorers[run].work(turn):
                self._explorers[run] = self._explorers.pop(run)  # to the back of the line
                return True
        return self._tasks.work(turn)

    def _introduce(self, turn: Turn) -> None:
        self._told = requires, offer = self.gate.rules.requires, self.gate.policy.offer
        introduce(turn, requires, offer)

    def _learned_rows(self, turn: Turn, run: str, study: Study) -> Rows:
        known = next((each.study for each in site_studies(turn) if each.run == run), None)
        own = known and known.model_copy(update=as_evaluated(known))
        shaping = {"formula", "family", "variables", "weights", "complete_cases", "include"}
        alike = own and own.model_dump(include=shaping) == study.model_dump(include=shaping)
        if known is None or not alike:
            raise FedlogitError("it has no rows in such an EXPLORER study")
        self.gate.admit(turn, run)
        if run in self._explorers and self._explorers[run].ahead:
            raise FedlogitError("its rows have changed since that model; evaluate it again")
        ledger = self._explorers[run].ledger if run in self._explorers else None
        return (ledger or Ledger(turn, run, known)).rows()

    def _receive_bulletin(self, turn: Turn, bulletin: Bulletin) -> None:
        # One that lay in the queue while the site was away is stale, and a fresh one follows.
        following = self.welcomed and bulletin.run in self._explorers
        if not (following or 0 < self._hello <= bulletin.hello):
            return
        if not bulletin.study.is_online:
            raise MessageError("it has no place in this study")
        sites = planned_sites(turn, bulletin.study)
        self.gate.engage(turn, bulletin.run, bulletin.study, sites, bulletin.holders)
        if bulletin.run in self._explorers:
            self._explorers[bulletin.run].receive(bulletin)
        else:
            self._explorers[bulletin.run] = Participation(turn, self.gate, bulletin)

    def _close_analyses(self, turn: Turn, plan: str) -> None:
        for each in site_studies(turn):
            if each.study.plan and each.study.plan.run == plan:
                self._close(turn, each.run)

    def _close(self, turn: Turn, run: str) -> None:
        # The mark stays, so that no late task is answered a second time under its old pad.
        turn.put(f"closed/{run}", True)
        if site_study := turn.get(f"study/{run}"):
            name = site_study["study"]["name"]
            turn.audit("closed", study=name, run=run)
            log.info("study %s: closed", name)
        for prefix in f"study/{run}", f"run/{run}/", f"due/{run}/":
            turn.erase(prefix)
        self._tasks.forget(run)
        self._explorers.pop(run, None)
