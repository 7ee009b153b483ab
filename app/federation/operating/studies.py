"""An operator's dealings with a party's studies, through its store. The party need not be up.

An analyst's go through the broker.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from typing import Literal

from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.runtime.logic import Command, Turn
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.signature import evaluation_name
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.packing import digest
from fedlogit.coordinator.analyst_requests import replies
from fedlogit.coordinator.lifecycle import submission
from fedlogit.coordinator.lifecycle.records import (
    StudyRecord,
    check_name_is_free,
    current_result,
    read_records,
    with_state,
)
from fedlogit.federation import stores
from fedlogit.federation.analyst import remote
from fedlogit.federation.home import Home
from fedlogit.worker.disclosure.gate import SiteStudy, site_studies
from fedlogit.worker.explorer.held import held_change, loss_refused, past_loss
from fedlogit.worker.explorer.uploads import current_holders

_POLL_SECONDS = 0.05
# An analyst's look costs a connection, and the coordinator a turn.
_REMOTE_POLL_SECONDS = 0.25, 5.0


def store_of(home: Home) -> AbstractContextManager[Store]:
    """For queueing commands."""
    return closing(stores.writing(home))


def view_of(home: Home) -> AbstractContextManager[Store]:
    return closing(stores.reading(home))


def all_records(store: Store) -> list[StudyRecord]:
    """With those that the coordinator has yet to take up. Call it within a snapshot."""
    records = {record.study.name: record for record in read_records(store)}
    for command in store.queued_commands():
        if command.action == "submit":
            stage = "queued for the coordinator"
            records[command.study] = StudyRecord(**command.detail, submitted=0, stage=stage)
        elif (
            command.action == "cancel"
            and command.study in records
            and not records[command.study].over
        ):
            records[command.study].state = records[command.study].stage = "cancelled"
    return list(records.values())


def find(store: Store, name: str) -> StudyRecord:
    records = {record.study.name: record for record in all_records(store)}
    if name not in records:
        raise InputError(f"there is no study named {printable(name)}{hint(name, records)}")
    return records[name]


def overview(home: Home) -> replies.Overview:
    if home.is_analyst:
        known = remote.view(home)
        if known.time is None:
            raise FedlogitError(remote.SILENT)
        return known.overview
    with view_of(home) as store, store.snapshot():
        return replies.overview(store, home.roster(), all_records(store))


def submit(home: Home, study: Study) -> bool:
    """False if it waits for the coordinator to run."""
    if home.is_analyst:
        return remote.submit(home, study)
    if study.analyst:
        raise InputError("`analyst` is no key of a study file; submit from the analyst's home")
    with store_of(home) as store:
        _queue(store, submission.submission(study, home.roster()))
    return home.is_running()


def evaluate(home: Home, name: str) -> str:
    """Returns the name of the study that does it."""
    if home.is_analyst:
        remote.order(home, "evaluate", name)
        return evaluation_name(name)
    with store_of(home) as store:
        with store.snapshot():
            command = submission.evaluation(store, find(store, name), home.roster())
        _queue(store, command)
    return command.study


def _queue(store: Store, command: Command) -> None:
    with store.transaction():
        # As things will be once the coordinator has taken up the commands before this one.
        ahead = Turn(store, 0)
        for record in all_records(store):
            if record.study.name == command.study:
                if not (record.submitted or record.over):
                    raise InputError(f"a study named {command.study} is already queued")
                ahead.put(f"study/{command.study}", record.model_dump())
        check_name_is_free(ahead, command.study, replacing="evaluates" in command.detail)
        store.queue_command(command)


def cancel(home: Home, name: str, by: str = "", reason: str = "") -> None:
    if home.is_analyst:
        remote.order(home, "cancel", name, reason=reason)
        return
    with store_of(home) as store, store.transaction():
        store.queue_command(find(store, name).cancellation(by, reason))


def result(
    home: Home, name: str, wait: float | None, progress: Callable[[str], None] | None = None
) -> StudyResult:
    with view_of(home) as store:
        for left in looks(home, wait):
            if home.is_analyst:
                record, found = remote.look(home, name, left)
            else:
                with store.snapshot():
                    record = find(store, name)
                    found = current_result(store, record) if record.submitted else None
            # Of an EXPLORER study there is always the last model, whatever has happened since.
            if found and (wait is None or record.done):
                return with_state(found, record)
            if record.state in ("failed", "blocked"):
                raise record.as_error(f"study {name}: ")
            if record.state == "cancelled":
                why = f": {record.error}" if record.error else ""
                raise FedlogitError(printable(f"study {name} was cancelled{why}"))
            if progress and left:
                waiting = f"; waiting for {', '.join(record.waiting)}" if record.waiting else ""
                progress(printable(record.stage + waiting))
    raise FedlogitError(_not_yet(home, record, wait))


def looks(home: Home, wait: float | None) -> Iterator[float | None]:
    """Paces a caller who waits for a result. Gives the seconds that are left before each look."""
    began = time.monotonic()
    deadline = began + (wait or 0)
    while True:
        yield None if wait is None else deadline - time.monotonic()
        if (now := time.monotonic()) >= deadline:
            return
        shortest, longest = _REMOTE_POLL_SECONDS
        pause = max(shortest, min((now - began) / 10, longest, deadline - now))
        time.sleep(pause if home.is_analyst else _POLL_SECONDS)


def _not_yet(home: Home, record: StudyRecord, wait: float | None) -> str:
    sites = [f"{s} ({w.reason})" if w.reason else s for s, w in record.waiting.items()]
    text = f"study {record.study.name} is not done" + (f" after {wait:g} s" if wait else "")
    text += f": {record.stage}" + (f"; waiting for {', '.join(sites)}" if sites else "")
    running = home.is_analyst or home.is_running()
    return printable(text) + ("" if running else "; the coordinator is not running")


def as_shown(store: Store, site_study: SiteStudy) -> str:
    """Changes with anything that a person's decision on the study could rest on."""
    held = held_change(store, site_study.run)
    holders = current_holders(store, site_study.run)
    loss = [held, loss_refused(store, site_study.run)] if held and held.loss else None
    return digest([site_study, loss, holders, queued_decisions(store, site_study.run)]).hex()


def queued_decisions(store: Store, run: str) -> list[Command]:
    """Those that the worker has yet to take up, the oldest first."""
    return [command for command in store.queued_commands() if command.detail.get("run") == run]


def _check_may_approve(store: Store, site_study: SiteStudy) -> None:
    name, state = site_study.study.name, site_study.approval
    for command in queued_decisions(store, site_study.run):
        if command.action == "reject" and "change" in command.detail:
            raise InputError(f"the loss of rows in {name} was refused; run the worker first")
        if command.action in ("reject", "withdraw"):
            state = "rejected" if command.action == "reject" else "withdrawn"
    if state in ("rejected", "withdrawn"):
        raise InputError(f"{name} was {state}; it must be submitted again")


def _repeats(command: Command, earlier: list[Command]) -> bool:
    """Whether it is the latest queued decision again, whatever reason is given."""
    unexplained = [
        (each.action, each.detail | {"reason": "", "by": ""}) for each in (command, *earlier[-1:])
    ]
    return unexplained[1:] == unexplained[:1]


def holds_loss(home: Home, run: str) -> bool:
    """If so, to approve or reject is to decide on that loss of rows, and not on the study."""
    with view_of(home) as store:
        held = held_change(store, run)
    return bool(held and held.loss)


def _has_loss(store: Store, run: str, action: str) -> bool:
    held = held_change(store, run)
    return bool((held and held.loss) or (action == "approve" and past_loss(store, run)))


def decide(
    home: Home,
    name: str,
    action: Literal["approve", "reject", "withdraw"],
    *,
    by: str = "",
    reason: str = "",
    shown: str | None = None,
    own_figures: bool = False,
) -> SiteStudy:
    """At a site. The decision is on the study as the site has it, so it fits no later one."""
    with store_of(home) as store, store.transaction():
        # A plan is decided as a whole, but each of its live models can lose rows by itself.
        known = [
            each
            for each in site_studies(store)
            if not each.study.plan or (action != "withdraw" and _has_loss(store, each.run, action))
        ]
        found = [each for each in known if each.study.name == name]
        if shown and not (found := [each for each in found if as_shown(store, each) == shown]):
            raise InputError(
                f"{name} has changed since it was shown, or was decided; look at it again"
            )
        if not found:
            suggestion = hint(name, (each.study.name for each in known))
            raise InputError(f"this site has no open study named {printable(name)}{suggestion}")
        if action == "approve" and len(found) > 1:
            raise InputError(f"two open studies are named {name}; run the worker, then try again")
        if action == "approve":
            _check_may_approve(store, found[0])
        for each in found:
            # A reason that arises after this moment has not been seen, and so is not approved.
            # The consent to the site's own figures is of the kind "folds", which first showed them.
            kinds = sorted({*(concern.kind for concern in each.concerns), *["folds"] * own_figures})
            detail: dict[str, object] = {"run": each.run, "concerns": kinds}
            if action != "withdraw" and (held := held_change(store, each.run)) and held.loss:
                detail["change"] = list(held.digests)  # it is about this loss, and no other
            if by:
                detail["by"] = by
            if reason.strip():
                detail["reason"] = reason.strip()[:1000]
            command = Command(action=action, study=name, detail=detail)
            if not _repeats(command, queued_decisions(store, each.run)):
                store.queue_command(command)
    return found[0]
