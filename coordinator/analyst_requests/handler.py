"""An analyst's requests. Each is answered at once, and touches only that analyst's studies."""

import logging
from collections.abc import Callable

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.errors import FedlogitError, InputError, MessageError, StoreError
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.studies.signature import evaluation_name
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import is_authentic, is_signed
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Ask, Message, Reply
from fedlogit.common.wire.packing import pack
from fedlogit.coordinator.analyst_requests.replies import Outcome, overview
from fedlogit.coordinator.lifecycle.plan_progress import plan_progress
from fedlogit.coordinator.lifecycle.plan_records import (
    PlanRecord,
    plan_outcome,
    plan_submission,
    read_plan,
    read_plans,
)
from fedlogit.coordinator.lifecycle.records import (
    StudyRecord,
    check_name_is_free,
    current_result,
    read_record,
    read_records,
)
from fedlogit.coordinator.lifecycle.submission import evaluation, submission

log = logging.getLogger(__name__)


class AnalystRequests:
    def __init__(self, keys: Keyring, carry_out: Callable[[Turn, Command], None]) -> None:
        self._keys, self._carry_out = keys, carry_out

    def receive(self, turn: Turn, analyst: str, ask: Message) -> None:
        if not isinstance(ask, Ask):
            raise MessageError("an analyst sends no such message")
        try:
            outcome = self._answer(turn, analyst, ask)
        except StoreError:
            raise
        except FedlogitError as error:
            outcome = Outcome(error=str(error), bad_input=isinstance(error, InputError))
        except Exception as error:  # or the request would stop the coordinator at every start
            log.exception("unexpected error in a request of analyst %s", analyst)
            outcome = Outcome(error=f"an unexpected {type(error).__name__} in the coordinator")
        content = pack(outcome)
        starts = range(0, len(content), MAX_PAYLOAD_BYTES)
        for part, start in enumerate(starts):
            piece = content[start : start + MAX_PAYLOAD_BYTES]
            turn.send(analyst, Reply(run=ask.run, part=part, parts=len(starts), content=piece))

    def _answer(self, turn: Turn, analyst: str, ask: Ask) -> Outcome:
        roster = self._keys.roster
        if analyst not in roster.analysts:
            raise FedlogitError(f"analyst {analyst} was revoked")
        if ask.action == "status":
            plans = (each for each in read_plans(turn) if each.text.analyst == analyst)
            progress = [plan_progress(turn, each) for each in plans]
            return Outcome(overview=overview(turn, roster, _own(turn, analyst), progress))
        if ask.action == "submit" and ask.plan:
            if ask.plan.analyst != analyst or not is_signed(ask.plan, self._keys):
                raise InputError(f"the plan is not signed by {analyst}")
            self._carry_out(turn, plan_submission(turn, ask.plan, roster, turn.now))
            return Outcome()
        if ask.action == "submit":
            self._start(turn, analyst, self._submission(analyst, ask.study))
            return Outcome()
        if (plan := read_plan(turn, ask.name)) and plan.text.analyst == analyst:
            return self._about_plan(turn, plan, ask)
        record = _find(turn, analyst, ask.name)
        if ask.action == "result":
            wanted = record.done or not ask.when_done
            return Outcome.of(record, current_result(turn, record) if wanted else None)
        if ask.action == "evaluate":
            self._start(turn, analyst, evaluation(turn, record, roster))
        else:
            self._carry_out(turn, record.cancellation(analyst, ask.reason))
        return Outcome()

    def _about_plan(self, turn: Turn, plan: PlanRecord, ask: Ask) -> Outcome:
        if ask.action == "cancel":
            self._carry_out(turn, plan.cancellation(plan.text.analyst or "", ask.reason))
            return Outcome()
        if ask.action == "evaluate":
            raise InputError(f"{plan.name} is a plan; name its analysis, as in {plan.name}.NAME")
        wanted = plan.state != "running" or not ask.when_done
        outcome = plan_outcome(turn, plan) if wanted else None
        return Outcome(progress=plan_progress(turn, plan), plan=outcome)

    def _submission(self, analyst: str, study: Study | None) -> Command:
        if not (study and study.asker == analyst and is_authentic(study, self._keys)):
            raise InputError(f"the study is not signed by {analyst}")
        # It could keep another analyst's model from being evaluated.
        if study.name.endswith(ending := evaluation_name("")):
            raise InputError(f"a name that ends in {ending} is reserved")
        return submission(study, self._keys.roster)

    def _start(self, turn: Turn, analyst: str, command: Command) -> None:
        earlier = read_record(turn, command.study)
        if earlier and earlier.study.asker != analyst:
            raise InputError(f"someone else has a study named {command.study}; choose another name")
        check_name_is_free(turn, command.study, replacing="evaluates" in command.detail)
        log.info("study %s: asked for by analyst %s", command.study, analyst)
        self._carry_out(turn, command)


def _own(turn: Turn, analyst: str) -> list[StudyRecord]:
    return [record for record in read_records(turn) if record.study.asker == analyst]


def _find(turn: Turn, analyst: str, name: str) -> StudyRecord:
    record = read_record(turn, name)
    if record is None or record.study.asker != analyst:
        names = (each.study.name for each in _own(turn, analyst))
        raise InputError(f"{analyst} has no study named {printable(name)}{hint(name, names)}")
    return record
