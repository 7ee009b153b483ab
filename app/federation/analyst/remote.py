"""An analyst's dealings with its studies, which are kept at the coordinator."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

from fedlogit.common.errors import FedlogitError
from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import plan_text, signed
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Ask
from fedlogit.coordinator.analyst_requests.replies import Outcome, Overview
from fedlogit.coordinator.lifecycle.plan_progress import PlanProgress
from fedlogit.coordinator.lifecycle.records import StudyRecord
from fedlogit.coordinator.lifecycle.submission import prepared
from fedlogit.federation import stores
from fedlogit.federation.analyst import requests
from fedlogit.federation.analyst.offers import with_levels
from fedlogit.federation.analyst.requests import ask, checked, reply, request
from fedlogit.federation.home import Home

SILENT = "the coordinator does not answer"


class View(NamedTuple):
    overview: Overview
    #: False: the coordinator has not answered, and this is what it last said.
    fresh: bool
    time: float | None


def view(home: Home) -> View:
    outcome = ask(home, request("status"))
    if outcome:
        _keep(home, "overview", outcome.overview)
    return last_view(home)._replace(fresh=outcome is not None)


def _keep(home: Home, key: str, said: Overview | Outcome | None) -> None:
    """With the time, for when the coordinator does not answer."""
    with closing(stores.writing(home)) as store:
        turn = Turn(store, time.time())
        turn.put(key, [said, turn.now])
        store.commit(turn, {}, None)


def last_view(home: Home) -> View:
    """What the coordinator last said. It is not asked."""
    with closing(stores.writing(home)) as store:
        told, when = store.get("overview") or ({}, None)
        overview = Overview.model_validate(told)
        records = {record.study.name: record for record in overview.records}
        overview.records = list((_unheard(store) | records).values())
        plans = {each.name: each for each in overview.plans}
        overview.plans = list((plans | _unheard_plans(store, plans)).values())
    return View(overview, False, when)


def last_outcome(home: Home, name: str, overview: Overview) -> tuple[Outcome, float] | None:
    """The last reply with results of this study or plan, and its time. Nothing is asked."""
    with closing(stores.writing(home)) as store:
        if not (kept := store.get(f"outcome/{name}")):
            return None
    outcome = Outcome.model_validate(kept[0])
    # A name can be used again, and the earlier study's result is not this one's.
    if outcome.record and outcome.record.run not in {each.run for each in overview.records}:
        return None
    return outcome, kept[1]


def submit(home: Home, study: Study) -> bool:
    """False if the coordinator has yet to take it from the broker."""
    known = view(home)
    study = prepared(with_levels(study, known.overview))
    question = request("submit", study=signed(study, Keyring(home.identity, home.roster())))
    return ask(home, question, None if known.fresh else 0) is not None


def submit_plan(home: Home, plan: AnalysisPlan, seconds: float | None) -> bool:
    """False if the coordinator has yet to take it from the broker."""
    text = plan_text(plan, Keyring(home.identity, home.roster()))
    taken = ask(home, request("submit", name=plan.name, plan=text), seconds) is not None
    with closing(stores.writing(home)) as store:
        turn = Turn(store, 0)
        turn.put(f"plan/{plan.name}", True)
        store.commit(turn, {}, None)
    return taken


def has_plan(home: Home, name: str) -> bool:
    """As far as this home knows without asking."""
    with closing(stores.writing(home)) as store:
        told, _ = store.get("overview") or ({}, None)
        listed = (each.name for each in Overview.model_validate(told).plans)
        return bool(store.get(f"plan/{name}")) or name in listed


def order(home: Home, action: str, name: str, *, reason: str = "") -> None:
    if ask(home, request(action, name=name, reason=reason)) is None:
        raise FedlogitError(f"{SILENT}; the broker keeps this request for it")


def look(home: Home, name: str, seconds: float | None) -> tuple[StudyRecord, StudyResult | None]:
    """With `seconds` to wait, the caller wants no model of a study that is not done."""
    outcome = outcome_of(home, name, seconds)
    if outcome.record is None:
        raise FedlogitError(f"{name} is a plan; run `fedlogit status`, and then ask again")
    return outcome.record, outcome.whole_result


def look_at_plan(
    home: Home, name: str, seconds: float | None
) -> tuple[PlanProgress, PlanOutcome | None]:
    outcome = outcome_of(home, name, seconds)
    if outcome.progress is None:
        raise FedlogitError(f"{name} is a study, so the plan of that name was not taken")
    return outcome.progress, outcome.plan


def outcome_of(home: Home, name: str, seconds: float | None) -> Outcome:
    question = request("result", name=name, when_done=seconds is not None)
    try:
        outcome = ask(home, question, max(seconds or 0, requests.PATIENCE_SECONDS))
    finally:
        # Or an older study of that name would pass for the one that was refused.
        _tell_of_refusal(home, name)
    if outcome is None:
        raise FedlogitError(f"study {name}: {SILENT}; ask again later")
    if outcome.result or outcome.plan:
        _keep(home, f"outcome/{name}", outcome)
    return outcome


def _tell_of_refusal(home: Home, name: str) -> None:
    """Once, of a submission that was answered after its command had ended."""
    with closing(stores.writing(home)) as store:
        stored = store.get(key := f"submitted/{name}")
        if not stored or not (outcome := reply(store, question := Ask.model_validate(stored))):
            return
        turn = Turn(store, 0)
        turn.put(key, None)
        turn.clear(f"ask/{question.run}/")
        store.commit(turn, {}, None)
    if outcome.error:
        checked(outcome.model_copy(update={"error": f"{name} was not taken: {outcome.error}"}))


def _unheard_plans(state: State, known: Mapping[str, PlanProgress]) -> dict[str, PlanProgress]:
    found = {}
    for question, error in _open_submissions(state):
        if question.plan:
            plan, analyst = question.plan.plan, question.plan.analyst
            queued = PlanProgress(
                name=plan.name, analyst=analyst, purpose=plan.purpose, state="running"
            )
            if error:
                queued = known.get(plan.name) or queued.model_copy(update={"state": "cancelled"})
                queued.warnings.append(f"The last submission was not taken: {error}")
            found[plan.name] = queued
    return found


def _unheard(state: State) -> dict[str, StudyRecord]:
    found = {}
    for question, error in _open_submissions(state):
        if study := question.study:
            record = StudyRecord(study=study, run=question.run, sites=(), submitted=0)
            record.stage = "queued for the coordinator"
            if error:
                record.state, record.stage, record.error = "failed", "not taken", error
            found[study.name] = record
    return found


def _open_submissions(state: State) -> Iterator[tuple[Ask, str | None]]:
    """Those that the coordinator has yet to take, or refused with an error that nobody heard."""
    for key in state.keys("submitted/"):
        question = Ask.model_validate(state.get(key))
        outcome = reply(state, question)
        if outcome.error if outcome else state.get(f"ask/{question.run}/sent"):
            yield question, outcome.error if outcome else None
