"""A site's side of synchronous studies: each task is answered once, and only in its turn."""

import hashlib
import logging

from fedlogit.common.errors import MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import Answer, Refusal, Task
from fedlogit.common.wire.packing import digest, pack
from fedlogit.worker.disclosure.account import statement
from fedlogit.worker.disclosure.gate import BEING_WRITTEN, Fault, Gate
from fedlogit.worker.engine.answerer import Answerer
from fedlogit.worker.engine.snapshots import Learned
from fedlogit.worker.plans.frozen import FrozenRows
from fedlogit.worker.queries.registry import FUNCTIONS

log = logging.getLogger(__name__)


class Tasks:
    def __init__(self, gate: Gate, learned: Learned, frozen: FrozenRows) -> None:
        self._gate = gate
        self._answerer = Answerer(gate, learned, frozen)
        #: Why each waiting study waits, as the coordinator was last told.
        self._waiting: dict[str, str] = {}
        self.released = 0

    @property
    def unready(self) -> bool:
        return BEING_WRITTEN in self._waiting.values()

    def receive(self, turn: Turn, task: Task) -> None:
        name = self._gate.keys.name
        if name not in task.sites or len(set(task.sites)) < len(task.sites):
            raise MessageError("its list of sites is malformed")
        if any(r.own and r.own_digests.get(name) != digest(r.own) for r in task.requests):
            raise MessageError("its arguments are not those that the other sites were told of")
        if task.study.is_online:
            raise MessageError("it has no place in this study")
        key = f"run/{task.run}/progress"
        progress = turn.get(key) or {"sites": list(task.sites), "exchange": 0, "count": 0}
        # A total without one of the sites, set against a total with it, would reveal that site.
        if progress["sites"] != list(task.sites):
            raise MessageError("it changes the sites of a study that has begun")
        if task.study.sites and set(task.study.sites) != set(task.sites):
            raise MessageError("its sites are not the study's")
        self._gate.engage(turn, task.run, task.study, task.sites)

        if task.exchange < progress["exchange"]:
            # Its answer is gone, and a second one under the same pad must never be made. Only a
            # coordinator restored from a backup can be waiting for it.
            reason = "it has already answered a later exchange; submit the study again"
            self.refuse(turn, task, Fault(reason))
            return
        if task.exchange > progress["exchange"]:
            turn.put(key, progress | {"exchange": task.exchange, "count": progress["count"] + 1})
            turn.clear(f"run/{task.run}/answer/")
            turn.clear(f"due/{task.run}/")
        if answer := turn.get(f"run/{task.run}/answer/{task.part}"):
            turn.send(COORDINATOR, Answer.model_validate(answer))
        else:
            turn.put(f"due/{task.run}/{task.part}", task.as_sent())
            self._waiting.pop(task.run, None)

    def work(self, turn: Turn) -> bool:
        """Answer the first task that can be answered, and with it all others of the same plan."""
        self._answerer.shared.clear()
        held_up = set()
        plan = None
        for key in turn.keys("due/"):
            if key.split("/")[1] in held_up:
                continue
            task = Task.from_wire(turn.get(key))
            if plan and not (task.study.plan and task.study.plan.run == plan):
                continue
            try:
                answer = self._answerer.answer(turn, task)
            except Exception as error:
                fault = self._gate.fault(error)
                if fault.passing:
                    held_up.add(task.run)
                    self._report_wait(turn, task, fault)
                    continue
                log.warning("study %s: %s", task.study.name, fault.reason)
                turn.audit("refused", study=task.study.name, run=task.run, reason=fault.reason)
                self.refuse(turn, task, fault)
            else:
                self._release(turn, task, answer)
            self._waiting.pop(task.run, None)
            turn.put(key, None)
            if task.study.plan is None:
                return True
            plan = task.study.plan.run
        return plan is not None

    def forget(self, run: str) -> None:
        self._answerer.forget(run)
        self._waiting.pop(run, None)

    def _release(self, turn: Turn, task: Task, answer: Answer) -> None:
        turn.put(f"run/{task.run}/answer/{task.part}", answer)
        turn.send(COORDINATOR, answer)
        content = answer.masked + answer.counts or pack(answer.open)
        functions = sorted({request.function for request in task.requests})
        # What is not masked, and may be asked for before any count, is sealed keys and no data.
        keys_only = task.mode == "open" and all(FUNCTIONS[name].opening for name in functions)
        spent = statement(turn, self._gate.policy) if task.study.private else None
        turn.audit(
            "exchanged keys" if keys_only else "released",
            study=task.study.name,
            run=task.run,
            exchange=task.exchange,
            what=functions,
            **({} if keys_only else {"masked": task.mode != "open"}),
            sites_in_sum=len(task.sites),
            bytes=len(content),
            sha256=hashlib.sha256(content).hexdigest(),
            notes=answer.notes,
            **({"privacy": spent} if spent else {}),
        )
        self.released += 1
        what = ", ".join(functions)
        log.info("study %s: answered exchange %d (%s)", task.study.name, task.exchange, what)

    def _report_wait(self, turn: Turn, task: Task, fault: Fault) -> None:
        if self._waiting.get(task.run) != fault.reason:
            self._waiting[task.run] = fault.reason
            log.info("study %s: %s", task.study.name, fault.reason)
            self.refuse(turn, task, fault)

    def refuse(self, turn: Turn, task: Task, fault: Fault) -> None:
        refusal = Refusal(
            run=task.run,
            exchange=task.exchange,
            reason=fault.reason,
            final=not fault.passing,
            bad_input=fault.bad_input,
        )
        turn.send(COORDINATOR, refusal)
