"""Submitting, amending, reading and closing a plan, from an analyst's home or the coordinator's."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from fedlogit.common.base.spelling import printable
from fedlogit.common.base.typed_files import PathLike
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.plans.loading import load_plan
from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.runtime.logic import Command
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.authorship import plan_text
from fedlogit.common.wire.messages import PlanText
from fedlogit.coordinator.analyst_requests.replies import Overview
from fedlogit.coordinator.lifecycle.plan_progress import PlanProgress, plan_progress
from fedlogit.coordinator.lifecycle.plan_records import (
    plan_outcome,
    plan_submission,
    read_plan,
    read_plans,
)
from fedlogit.coordinator.lifecycle.submission import prepared
from fedlogit.federation.analyst import remote
from fedlogit.federation.analyst.offers import with_levels
from fedlogit.federation.home import Home
from fedlogit.federation.operating import studies
from fedlogit.federation.operating.studies import store_of, view_of


def submit(home: Home, source: PathLike | Mapping[str, Any]) -> tuple[AnalysisPlan, bool]:
    """Under a name that is in use, it is an amendment. False if it waits for the coordinator."""
    load_plan(source)  # so that a slip is found without a wait for the coordinator
    if not home.is_analyst:
        plan = load_plan(source, partial(_with_offered_levels, studies.overview(home)))
        with store_of(home) as store, store.transaction():
            if any(each.study.name == plan.name for each in studies.all_records(store)):
                raise InputError(f"there is already a study named {plan.name}; rename the plan")
            store.queue_command(plan_submission(store, plan_text(plan), home.roster(), time.time()))
        return plan, home.is_running()
    known = remote.view(home)
    if known.fresh and not known.overview.serves_plans:
        raise FedlogitError("the coordinator must upgrade its fedlogit before it can run a plan")
    plan = load_plan(source, partial(_with_offered_levels, known.overview))
    return plan, remote.submit_plan(home, plan, None if known.fresh else 0)


def cancel(home: Home, name: str, by: str, reason: str) -> None:
    """An analyst is known to the coordinator by its key, so `by` is not sent."""
    if home.is_analyst:
        remote.order(home, "cancel", name, reason=reason)
        return
    with store_of(home) as store, store.transaction():
        record = read_plan(store, name)
        queued = Command(action="cancel", study=name, detail={"by": by, "reason": reason})
        store.queue_command(record.cancellation(by, reason) if record else queued)


def all_progress(store: Store) -> list[PlanProgress]:
    """With what the coordinator has yet to take up. Call it within a snapshot."""
    found = {record.name: plan_progress(store, record) for record in read_plans(store)}
    for command in store.queued_commands():
        if command.action == "submit plan":
            plan = PlanText.model_validate(command.detail["text"]).plan
            found[plan.name] = PlanProgress(
                name=plan.name, analyst=None, purpose=plan.purpose, state="running"
            )
        elif command.action == "cancel" and command.study in found:
            found[command.study].state = "cancelled"
    return list(found.values())


def is_plan(home: Home, name: str) -> bool:
    if home.is_analyst:
        return remote.has_plan(home, name)
    with view_of(home) as store, store.snapshot():
        queued = (c.study for c in store.queued_commands() if c.action == "submit plan")
        return name in queued or store.get(f"plan/{name}") is not None


def result(
    home: Home, name: str, wait: float | None, progress: Callable[[str], None] | None = None
) -> PlanOutcome:
    """Without `wait`, whatever analyses have finished so far."""
    for left in studies.looks(home, wait):
        state, outcome = _look(home, name, left)
        if outcome and (state.state != "running" or wait is None):
            return outcome
        stage = stage_of(state)
        if state.waiting:
            reasons = (f"{s} ({w.reason})" if w.reason else s for s, w in state.waiting.items())
            stage += f"; waiting for {', '.join(reasons)}"
        if progress:
            progress(printable(stage))
    after = f" after {wait:g} s" if wait else ""
    running = home.is_analyst or home.is_running()
    stopped = "" if running else "; the coordinator is not running"
    raise FedlogitError(printable(f"plan {name} is not done{after}: {stage}{stopped}"))


def stage_of(progress: PlanProgress) -> str:
    if not progress.submitted:
        return "queued for the coordinator"
    states = list(progress.analyses.values())
    done = states.count("finished") + states.count("settled")
    failed = f", {states.count('failed')} failed" if "failed" in states else ""
    return f"{done} of {len(states)} analyses done{failed}"


def _look(home: Home, name: str, left: float | None) -> tuple[PlanProgress, PlanOutcome | None]:
    if home.is_analyst:
        return remote.look_at_plan(home, name, left)
    with view_of(home) as store, store.snapshot():
        state = next((each for each in all_progress(store) if each.name == name), None)
        if state is None:
            raise FedlogitError(f"the coordinator did not take plan {name}; its log says why")
        wanted = state.submitted and (left is None or state.state != "running")
        record = read_plan(store, name) if wanted else None
        return state, plan_outcome(store, record) if record else None


def _with_offered_levels(overview: Overview, study: Study) -> Study:
    prepared(study := with_levels(study, overview))
    return study
