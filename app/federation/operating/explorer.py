"""An operator's dealings with live EXPLORER studies: held rows, and key holders."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.errors import InputError
from fedlogit.common.runtime.logic import Command, State
from fedlogit.common.runtime.store import Store
from fedlogit.common.wire.escrow import choose_holders
from fedlogit.common.wire.handover import spare_holders
from fedlogit.coordinator.explorer.holders import key_holders, replacement
from fedlogit.federation.home import Home
from fedlogit.federation.operating.studies import all_records, find, store_of, view_of
from fedlogit.worker.disclosure.gate import site_studies
from fedlogit.worker.explorer.held import (
    Held,
    describe_held,
    held_change,
    loss_refused,
    past_loss,
    source_fault,
)
from fedlogit.worker.explorer.uploads import current_holders


def site_facts(state: State, run: str) -> dict[str, Any]:
    held, loss = held_change(state, run), past_loss(state, run)
    return {
        "current_key_holders": list(current_holders(state, run)),
        "held": held and held.model_dump(exclude={"digests"}),
        **({"loss_refused": True} if loss_refused(state, run) else {}),
        "data_fault": source_fault(state, run),
        "lost_rows": loss and loss.model_dump(),
    }


def describe_facts(study: dict[str, Any]) -> list[str]:
    holders = study.get("current_key_holders")
    lines = [f"key holders now: {', '.join(holders)}"] if holders else []
    return [f"  {line}" for line in (*lines, *troubles(study))]


def troubles(study: dict[str, Any]) -> list[str]:
    """A live study's held rows and the faults in its data, each with what can be done."""
    lines, name = [], study["name"]
    if held := study.get("held"):
        lines.append(describe_held(Held(**held), refused="loss_refused" in study))
        lines.append(
            f"mend the export or, if the loss is meant, run `fedlogit approve HOME {name}`"
            if held["loss"]
            else f"if that cannot wait, see `fedlogit release HOME {name}`"
        )
    if fault := study.get("data_fault"):
        lines.append(f"its newest data cannot be taken in: {fault}")
    if loss := study.get("lost_rows"):
        lines.append(
            f"its rows in the model fell from {loss['before']:,} to {loss['after']:,} at "
            f"{loss['time']}; mend the export, or clear this with `fedlogit approve HOME {name}`"
        )
    return lines


def plan_troubles(store: Store, plan_run: str) -> list[str]:
    """Those of each live model of a plan."""
    own = (s for s in site_studies(store) if s.study.plan and s.study.plan.run == plan_run)
    named = (site_facts(store, each.run) | {"name": each.study.name} for each in own)
    return [f"{facts['name']}: {line}" for facts in named for line in troubles(facts)]


def release_command(home: Home, name: str) -> tuple[Command, Held]:
    """It is for the change as it is now, and fits no later one."""
    with view_of(home) as store, store.snapshot():
        runs = {each.study.name: each.run for each in site_studies(store)}
        if name not in runs:
            raise InputError(
                f"this site has no open study named {printable(name)}{hint(name, runs)}"
            )
        if (held := held_change(store, runs[name])) is None:
            raise InputError(f"the worker holds nothing back from {name}")
    detail = {"run": runs[name], "change": held.digests}
    return Command(action="release", study=name, detail=detail), held


def queue(home: Home, command: Command) -> None:
    with store_of(home) as store:
        store.queue_command(command)


def replace_holders(home: Home, name: str, holders: Sequence[str]) -> None:
    with store_of(home) as store, store.transaction():
        store.queue_command(replacement(store, find(store, name), home.roster(), holders))


class Risk(NamedTuple):
    study: str
    text: str
    fatal: bool
    #: Key holders that would keep the study safe, if there are such.
    successors: tuple[str, ...] = ()


def revocation_risks(home: Home, site: str) -> list[Risk]:
    """What revoking the site would do to each open study."""
    roster, risks = home.roster(), []
    with view_of(home) as store, store.snapshot():
        for record in all_records(store):
            if record.over or site not in record.sites or site not in roster.sites:
                continue
            name, holders = record.study.name, key_holders(store, record)
            left = [each for each in record.sites if each in roster.sites and each != site]
            successors = choose_holders(left) if len(left) > 1 else ()
            if not holders:
                risks.append(Risk(name, "will fail, as it needs all of its sites", False))
            elif (spare := spare_holders(holders, left)) < 0:
                text = f"would end: too few of its key holders ({', '.join(holders)}) would be left"
                risks.append(Risk(name, text, True, successors))
            elif site in holders:
                need = f"can spare {spare} more of them" if spare else "needs every other one"
                text = f"loses a key holder, and until that one is replaced it {need}"
                risks.append(Risk(name, text, False, successors))
    return risks
