"""A site's side of synchronous studies: check a task, answer it once, and mask the answer."""

import hashlib
import logging
from typing import Any

import numpy as np

import fedlogit.worker.extension  # noqa: F401  (it offers its functions)
from fedlogit.common.disclosure.rules import check_pooled, check_sites
from fedlogit.common.errors import FedlogitError, MessageError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.design import study_design
from fedlogit.common.wire import masking
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.common.wire.messages import RINGS, Answer, Refusal, Task
from fedlogit.common.wire.packing import digest, pack
from fedlogit.worker.answers.registry import FUNCTIONS, Site
from fedlogit.worker.disclosure.gate import BEING_WRITTEN, Fault, Gate
from fedlogit.worker.snapshots import Learned, Snapshots
from fedlogit.worker.sums.rows import loss_notes

log = logging.getLogger(__name__)


class Tasks:
    def __init__(self, gate: Gate, learned: Learned) -> None:
        self._gate = gate
        self._snapshots = Snapshots(gate, learned)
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
        if task.study.method == "explorer" and not (task.study.select or task.study.validation):
            raise MessageError("it has no place in this study")
        key = f"run/{task.run}/progress"
        progress = turn.get(key) or {"sites": list(task.sites), "exchange": 0, "count": 0}
        # A total without one of the sites, set against a total with it, would reveal that site.
        if progress["sites"] != list(task.sites):
            raise MessageError("it changes the sites of a study that has begun")
        self._gate.engage(turn, task.run, task.study)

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
        """Answer the first task that can be answered."""
        held_up = set()
        for key in turn.keys("due/"):
            if key.split("/")[1] in held_up:
                continue
            task = Task.from_wire(turn.get(key))
            try:
                answer = self._answer(turn, task)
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
            return True
        return False

    def forget(self, run: str) -> None:
        self._snapshots.forget(run)
        self._waiting.pop(run, None)

    def _answer(self, turn: Turn, task: Task) -> Answer:
        gate, policy = self._gate, self._gate.policy
        gate.admit(turn, task.run)
        gate.check_roster(task.sites)
        check_sites(policy, len(task.sites))
        policy.check_round(turn.get(f"run/{task.run}/progress")["count"])
        if task.pooled:
            check_pooled(policy, task.pooled)
        for request in task.requests:
            function = FUNCTIONS.get(request.function)
            if function is None:
                raise FedlogitError("its fedlogit is too old for this study")
            in_order = function.opening or task.pooled is not None
            if not (in_order and function.mode == task.mode and function.allowed(task.study)):
                raise FedlogitError(f"{request.function} may not be asked for in this way")

        rows, cache = self._snapshots.get(turn, task)
        policy.check_rows(rows.n)
        design = study_design(task.study)
        basis = task.basis or Basis.identity(len(design.names))
        site = Site(
            gate.keys.name, task.run, task.study, design, task.sites, rows, basis, policy,
            gate.keys, cache, task.guard is not None,
        )  # fmt: skip
        values = [FUNCTIONS[r.function].call(site, **r.arguments, **r.own) for r in task.requests]
        return Answer(
            run=task.run,
            exchange=task.exchange,
            part=task.part,
            masked=b"" if task.mode == "open" else self._masked(task, values),
            open=tuple(values) if task.mode == "open" else (),
            rules=policy.rules,
            notes=loss_notes(rows.n, rows.dropped, rows.missing),
        )

    def _masked(self, task: Task, values: list[Any]) -> bytes:
        ring = RINGS[task.mode]
        if task.mode == "exact":
            element = ring.encode_exact([value for vector in values for value in vector])
        else:
            element = ring.encode(np.concatenate(values, dtype=np.float64))
        return masking.mask(ring, element, self._gate.keys, task.sites, task.digest())

    def _release(self, turn: Turn, task: Task, answer: Answer) -> None:
        turn.put(f"run/{task.run}/answer/{task.part}", answer)
        turn.send(COORDINATOR, answer)
        content = answer.masked or pack(answer.open)
        functions = sorted({request.function for request in task.requests})
        turn.audit(
            "released",
            study=task.study.name,
            run=task.run,
            exchange=task.exchange,
            what=functions,
            masked=task.mode != "open",
            sites_in_sum=len(task.sites),
            bytes=len(content),
            sha256=hashlib.sha256(content).hexdigest(),
            notes=answer.notes,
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
