"""What a site keeps out of an EXPLORER model, as `status` shows it, and a person's word on it."""

import logging
from typing import Literal

from fedlogit.common.base.schema import Record
from fedlogit.common.runtime.logic import Command, State, Turn

log = logging.getLogger(__name__)

Kind = Literal["change", "joining", "withdrawal"]


class Held(Record):
    """What waits at the site. Only a loss is told to the coordinator, and without its size."""

    kind: Kind = "change"
    new: int = 0
    corrected: int = 0
    removed: int = 0
    #: Why the rules keep it back; empty if they do not.
    reason: str = ""
    #: It is a large loss that nobody has confirmed, of these rows before and after.
    loss: tuple[int, int] | None = None
    digests: tuple[str, str] = ("", "")


class Loss(Record):
    """A large loss that went into the model unconfirmed, under a format 1 policy."""

    before: int
    after: int
    time: str


def held_change(state: State, run: str) -> Held | None:
    stored = state.get(f"run/{run}/held")
    return Held.model_validate(stored) if stored else None


def past_loss(state: State, run: str) -> Loss | None:
    stored = state.get(f"run/{run}/loss")
    return Loss.model_validate(stored) if stored else None


def loss_refused(state: State, run: str) -> bool:
    """Whether a person has refused the loss that is held. That covers no other loss."""
    held = held_change(state, run)
    return bool(held and held.loss and state.get(f"run/{run}/refused") == held.digests[1])


def confirm(turn: Turn, command: Command) -> bool:
    """Take a command as a person's word on what is held. False if it is about something else."""
    run = command.detail["run"]
    held = held_change(turn, run)
    if command.action == "approve" and past_loss(turn, run):
        turn.put(f"run/{run}/loss", None)
    reason = {key: command.detail[key] for key in ("by", "reason") if key in command.detail}
    if command.action == "reject" and "change" in command.detail:
        turn.put(f"run/{run}/refused", command.detail["change"][1])
        turn.audit("refused a loss of rows", study=command.study, run=run, **reason)
        log.info("study %s: refused a loss of rows", command.study)
        return True
    confirms = command.action == "approve" and ("change" in command.detail or (held and held.loss))
    if not (confirms or command.action == "release"):
        return False
    if held:
        # What the person saw, if the data have changed since.
        turn.put(f"run/{run}/confirmed", command.detail.get("change", held.digests))
        event = "confirmed a loss of rows" if held.loss else f"let a held {held.kind} go"
        turn.put(f"run/{run}/refused", None)
        turn.audit(event, study=command.study, run=run, **reason)
        log.info("study %s: %s", command.study, event)
    return True


def source_fault(state: State, run: str) -> str | None:
    """Why the newest data cannot be taken in. A format 2 site may tell nobody else."""
    fault: str | None = state.get(f"run/{run}/fault")
    return fault


def describe_held(held: Held, *, refused: bool = False) -> str:
    sizes = {"new": held.new, "corrected": held.corrected, "removed": held.removed}
    rows = ", ".join(f"{count:,} {what}" for what, count in sizes.items() if count)
    if held.loss:
        before, after = held.loss
        fate = "was refused, so the rows stay in the model" if refused else "waits to be confirmed"
        text = f"its data fell from {before:,} to {after:,} rows, which {fate}"
        return text + (f"; as a change, {held.reason}" if held.reason else "")
    what = {"change": "changed rows", "joining": "its first rows", "withdrawal": "its withdrawal"}
    return f"holding back {what[held.kind]} ({rows}): {held.reason}"
