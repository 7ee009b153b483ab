"""Which changes of its rows a site keeps out of an EXPLORER model, and a person's word on them."""

import logging
from dataclasses import dataclass
from typing import Literal

from fedlogit.common.base.schema import Record
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import Command, State, Turn
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.gate import Gate, WaitError
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.change import Change, objection
from fedlogit.worker.explorer.segment import Segment

log = logging.getLogger(__name__)

Kind = Literal["change", "joining", "withdrawal"]


def is_large_loss(before: int, after: int) -> bool:
    """As when an export was cut short: a twentieth of the rows, but from 10 to 500 of them."""
    return before - after >= min(max(before / 20, 10), 500)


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


def confirm(turn: Turn, command: Command) -> bool:
    """Take a command as a person's word on what is held. False if it is about something else."""
    run = command.detail["run"]
    held = held_change(turn, run)
    if command.action == "approve" and past_loss(turn, run):
        turn.put(f"run/{run}/loss", None)
    confirms = command.action == "approve" and ("change" in command.detail or (held and held.loss))
    if not (confirms or command.action == "release"):
        return False
    if held:
        # What the person saw, if the data have changed since.
        turn.put(f"run/{run}/confirmed", command.detail.get("change", held.digests))
        event = "confirmed a loss of rows" if held.loss else f"let a held {held.kind} go"
        turn.audit(event, study=command.study, run=run)
        log.info("study %s: %s", command.study, event)
    return True


@dataclass(frozen=True)
class _Verdict:
    """The source is looked at twice a second, and a change is judged once."""

    subject: object
    policy: Policy
    held: Held


class Holdback:
    def __init__(self, turn: Turn, gate: Gate, run: str, study: Study) -> None:
        self._gate, self._run, self._study = gate, run, study
        self._held, self._loss = held_change(turn, run), past_loss(turn, run)
        self._verdict: _Verdict | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """For the coordinator."""
        if self._held and self._held.loss:
            return (
                "has lost many rows from its data; they stay in the model, and its newer rows "
                "stay out, until the site confirms the loss",
            )
        if self._loss:
            return (f"took many of its rows out of the model on {self._loss.time[:10]}",)
        return ()

    def passes(self, turn: Turn, change: Change | None) -> bool:
        self._loss = self._loss and past_loss(turn, self._run)
        if change is None or not change.size:
            self._verdict = None
            self._hold(turn, None)
            return False
        return self._settle(turn, self._judged(change, "change", change))

    def may_show(self, change: Change) -> bool:
        return not self._reason(change) and change.size >= self._gate.policy.min_new_rows

    def taken(self, turn: Turn, change: Change) -> None:
        """The change goes into the model."""
        key, before, after = f"run/{self._run}", change.before, change.after
        if is_large_loss(before, after) and not self._gate.policy.guards:
            before = max(before, self._loss.before if self._loss else 0)
            self._loss = Loss(before=before, after=after, time=timestamp(turn.now))
            turn.put(f"{key}/loss", self._loss)
            log.warning("study %s: its rows fell from %d to %d", self._study.name, before, after)
        elif self._loss and not is_large_loss(self._loss.before, after):
            self._loss = None
            turn.put(f"{key}/loss", None)
        self._verdict = None
        turn.clear(f"{key}/confirmed")

    def check_joining(self, turn: Turn, segments: list[Segment]) -> None:
        held = self._judged(segments, "joining", Change(segments, [], []))
        if not self._settle(turn, held):
            raise WaitError("its policy does not yet let its rows be shown as one change")

    def withdraw(self, turn: Turn, segments: list[Segment]) -> None:
        """Judged now, as the rows are about to be erased."""
        # Later changes' totals are known, so the rows that the site began with are shown too.
        first = [s.take(s.origins == 0) for s in segments if not s.origins.all()]
        reason = next(
            filter(None, (self._reason(Change(s, [], [])) for s in (segments, first))), ""
        )
        rows = sum(segment.rows.n for segment in segments)
        held = Held(kind="withdrawal", removed=rows, reason=reason)
        self._verdict = None
        turn.put(f"run/{self._run}/loss", None)
        self._hold(turn, held if reason else None)

    def may_withdraw(self, turn: Turn) -> bool:
        return self._held is None or not self._strict or self._settle(turn, self._held)

    @property
    def _strict(self) -> bool:
        """A site that sets `min_new_rows = 1` has chosen the paper's point-at-a-time mode."""
        return self._gate.policy.guards and self._gate.policy.min_new_rows > 1

    def _reason(self, change: Change) -> str:
        if not self._strict:
            return ""
        return objection(change, study_design(self._study), self._gate.policy)

    def _judged(self, subject: object, kind: Kind, change: Change) -> Held:
        policy, verdict = self._gate.policy, self._verdict
        if verdict and verdict.subject is subject and verdict.policy == policy:
            return verdict.held
        reason, sizes = self._reason(change), (change.before, change.after)
        if kind == "change" and not policy.guards and change.size < policy.min_new_rows:
            reason = f"they are fewer than {policy.min_new_rows}"
        loss = sizes if policy.guards and is_large_loss(*sizes) else None
        held = Held()
        if reason or loss:
            new, corrected, removed = change.counts
            held = Held(
                kind=kind, new=new, corrected=corrected, removed=removed, reason=reason,
                loss=loss, digests=change.digests,
            )  # fmt: skip
        self._verdict = _Verdict(subject, policy, held)
        return held

    def _settle(self, turn: Turn, held: Held) -> bool:
        """True if nothing holds it back, with what a person has confirmed."""
        if held.reason or held.loss:
            confirmed = tuple(turn.get(f"run/{self._run}/confirmed") or ())
            if confirmed == held.digests:
                held = Held()
            elif confirmed[1:] == held.digests[1:]:  # the same loss, with other new rows
                held = held.model_copy(update={"loss": None})
        self._hold(turn, held if held.reason or held.loss else None)
        return self._held is None

    def _hold(self, turn: Turn, held: Held | None) -> None:
        if held != self._held:
            self._held = held
            turn.put(f"run/{self._run}/held", held)
            if held:
                level = logging.INFO if held.kind == "change" and not held.loss else logging.WARNING
                log.log(level, "study %s: %s", self._study.name, describe_held(held))


def describe_held(held: Held) -> str:
    sizes = {"new": held.new, "corrected": held.corrected, "removed": held.removed}
    rows = ", ".join(f"{count:,} {what}" for what, count in sizes.items() if count)
    if held.loss:
        before, after = held.loss
        text = f"its data fell from {before:,} to {after:,} rows, which waits to be confirmed"
        return text + (f"; as a change, {held.reason}" if held.reason else "")
    what = {"change": "changed rows", "joining": "its first rows", "withdrawal": "its withdrawal"}
    return f"holding back {what[held.kind]} ({rows}): {held.reason}"
