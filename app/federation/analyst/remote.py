"""An analyst's dealings with its studies, which are kept at the coordinator."""

import time
from contextlib import closing
from typing import NamedTuple

from fedlogit.common.errors import FedlogitError
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import signed
from fedlogit.common.wire.envelope import Keyring
from fedlogit.common.wire.messages import Ask
from fedlogit.coordinator.analyst_requests.replies import Overview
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
    with closing(stores.writing(home)) as store:
        turn = Turn(store, time.time())
        if outcome:
            turn.put("overview", [outcome.overview, turn.now])
            store.commit(turn, {}, None)
        told, when = store.get("overview") or ({}, None)
        overview = Overview.model_validate(told)
        records = {record.study.name: record for record in overview.records}
        overview.records = list((_unheard(store) | records).values())
    return View(overview, outcome is not None, when)


def submit(home: Home, study: Study) -> bool:
    """False if the coordinator has yet to take it from the broker."""
    known = view(home)
    study = prepared(with_levels(study, known.overview))
    question = request("submit", study=signed(study, Keyring(home.identity, home.roster())))
    return ask(home, question, None if known.fresh else 0) is not None


def order(home: Home, action: str, name: str) -> None:
    if ask(home, request(action, name=name)) is None:
        raise FedlogitError(f"{SILENT}; the broker keeps this request for it")


def look(home: Home, name: str, seconds: float | None) -> tuple[StudyRecord, StudyResult | None]:
    """With `seconds` to wait, the caller wants no model of a study that is not done."""
    question = request("result", name=name, when_done=seconds is not None)
    try:
        outcome = ask(home, question, max(seconds or 0, requests.PATIENCE_SECONDS))
    finally:
        # Or an older study of that name would pass for the one that was refused.
        _tell_of_refusal(home, name)
    if outcome is None or outcome.record is None:
        raise FedlogitError(f"study {name}: {SILENT}; ask again later")
    return outcome.record, outcome.whole_result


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


def _unheard(state: State) -> dict[str, StudyRecord]:
    """Submissions that the coordinator has yet to take, or refused when nobody was waiting."""
    found = {}
    for key in state.keys("submitted/"):
        question = Ask.model_validate(state.get(key))
        outcome, study = reply(state, question), question.study
        if study and (outcome.error if outcome else state.get(f"ask/{question.run}/sent")):
            record = StudyRecord(study=study, run=question.run, sites=(), submitted=0)
            record.stage = "queued for the coordinator"
            if outcome:
                record.state, record.stage, record.error = "failed", "not taken", outcome.error
            found[study.name] = record
    return found
