"""Decides which changes of its rows a site keeps out of an EXPLORER model."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Bulletin
from fedlogit.worker.disclosure.gate import Gate, WaitError
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.exposure import newest_dominates, small_remainder, small_sets
from fedlogit.worker.explorer.held import Held, Kind, Loss, describe_held, held_change, past_loss
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.explorer.model_history import ModelHistory
from fedlogit.worker.explorer.segment import Segment

log = logging.getLogger(__name__)

#: All that the coordinator hears of a late site whose rows keep it out, whatever the cause.
NOT_YET = "its rows cannot yet be shown as one change"


def is_large_loss(before: int, after: int) -> bool:
    """As when an export was cut short: a twentieth of the rows, but from 10 to 500 of them."""
    return before - after >= min(max(before / 20, 10), 500)


def _first_rows(segments: list[Segment]) -> list[Segment]:
    return [each.take(each.origins == 0) for each in segments if not each.origins.all()]


@dataclass(frozen=True)
class _Judged:
    """The source is looked at twice a second, and a held change is judged once."""

    rows: list[Segment]
    policy: Policy
    held: Held


class Holdback:
    def __init__(self, turn: Turn, gate: Gate, run: str, study: Study) -> None:
        self._gate, self._run, self._study = gate, run, study
        self._held, self._loss = held_change(turn, run), past_loss(turn, run)
        self._last_judged: _Judged | None = None
        self._model_history: tuple[Turn, ModelHistory] | None = None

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

    def passes(self, turn: Turn, bulletin: Bulletin, ledger: Ledger) -> bool:
        self._loss, change = self._loss and past_loss(turn, self._run), ledger.change
        if change is None or not change.size:
            self._last_judged = None
            self._hold(turn, None)
            return False
        return self._settle(turn, self._judged(turn, bulletin, ledger, change, "change"))

    def may_show(self, bulletin: Bulletin, change: Change) -> bool:
        policy = self._gate.policy
        enough = change.size >= policy.min_new_rows
        return enough and not (self._strict and small_sets(change, bulletin, policy))

    def _outweighed(self, change: Change) -> str:
        """The least that `min_new_rows` means under a half-life, whatever the policy's format."""
        rows = [*change.arriving, *change.leaving]
        return newest_dominates(rows, self._study) if self._gate.policy.min_new_rows > 1 else ""

    def taken(self, turn: Turn, ledger: Ledger) -> None:
        """The ledger's change goes into the model, or its first rows do."""
        change = ledger.change or Change([], [], [])
        if self._gate.rules.keeps_history:
            self._history(turn, ledger).remember(turn)
            self._model_history = None
        key, before, after = f"run/{self._run}", change.before, change.after
        if is_large_loss(before, after) and not self._gate.rules.guards_live_models:
            before = max(before, self._loss.before if self._loss else 0)
            self._loss = Loss(before=before, after=after, time=timestamp(turn.now))
            turn.put(f"{key}/loss", self._loss)
            log.warning("study %s: its rows fell from %d to %d", self._study.name, before, after)
        elif self._loss and not is_large_loss(self._loss.before, after):
            self._loss = None
            turn.put(f"{key}/loss", None)
        self._last_judged = None
        turn.clear(f"{key}/confirmed")

    def check_joining(self, turn: Turn, bulletin: Bulletin, ledger: Ledger) -> None:
        if not self._gate.rules.guards_live_models:
            return
        change = Change(ledger.segments, [], [])
        enough = ledger.n >= max(self._gate.policy.min_rows, 1)
        if not (
            enough and self._settle(turn, self._judged(turn, bulletin, ledger, change, "joining"))
        ):
            raise WaitError(NOT_YET)

    def withdraw(self, turn: Turn, bulletin: Bulletin, segments: list[Segment] | None) -> None:
        """Judged now, as the rows are about to be erased. None: the site has sent no total."""
        reason = ""
        if self._strict and segments:
            reason = next(filter(None, self._against_withdrawal(turn, bulletin, segments)), "")
        elif self._strict and segments is not None and self._study.plan:
            reason = "the plan's rows were erased, so they cannot be checked"
        removed = sum(each.rows.n for each in segments or ())
        held = Held(kind="withdrawal", removed=removed, reason=reason)
        self._last_judged = None
        turn.put(f"run/{self._run}/loss", None)
        self._hold(turn, held if reason else None)

    def _against_withdrawal(
        self, turn: Turn, bulletin: Bulletin, segments: list[Segment]
    ) -> Iterator[str]:
        if not bulletin.guard:
            yield "the study began without disclosure control, so they cannot be checked"
        # Later changes' totals are known, so the rows that the site began with are shown too.
        for each in segments, _first_rows(segments):
            yield small_sets(Change(each, [], []), bulletin, self._gate.policy)
        yield from self._left_behind(turn, bulletin, segments)

    def _left_behind(self, turn: Turn, bulletin: Bulletin, gone: list[Segment]) -> Iterator[str]:
        """Of the present total, and of the first if this site was in it."""
        starter = turn.get(f"run/{self._run}/starter")
        both = gone, _first_rows(gone) if starter else []
        for tally, rows in zip(bulletin.tallies, both, strict=False):
            if rows:
                yield small_remainder(rows, tally, self._study, self._gate.policy.min_cell)

    def may_withdraw(self, turn: Turn) -> bool:
        return self._held is None or not self._strict or self._settle(turn, self._held)

    @property
    def _strict(self) -> bool:
        """A site that sets `min_new_rows = 1` has chosen the paper's point-at-a-time mode."""
        return self._gate.rules.guards_live_models and self._gate.policy.min_new_rows > 1

    def _against(
        self, turn: Turn, bulletin: Bulletin, ledger: Ledger, change: Change
    ) -> Iterator[str]:
        yield small_sets(change, bulletin, self._gate.policy)
        if change.counts[2]:
            yield from self._left_behind(turn, bulletin, change.leaving)
        yield self._history(turn, ledger).small_difference()

    def _history(self, turn: Turn, ledger: Ledger) -> ModelHistory:
        """It goes through all the rows, so it is made once in a turn."""
        if self._model_history is None or self._model_history[0] is not turn:
            self._model_history = (
                turn,
                ModelHistory(turn, self._gate, self._run, self._study, ledger),
            )
        return self._model_history[1]

    def _judged(
        self, turn: Turn, bulletin: Bulletin, ledger: Ledger, change: Change, kind: Kind
    ) -> Held:
        policy, last = self._gate.policy, self._last_judged
        if last and last.rows is change.arriving and last.policy == policy:
            return last.held
        reason, sizes = "", (change.before, change.after)
        if self._strict:
            reason = next(filter(None, self._against(turn, bulletin, ledger, change)), "")
        if (
            kind == "change"
            and not self._gate.rules.guards_live_models
            and change.size < policy.min_new_rows
        ):
            reason = f"they are fewer than {policy.min_new_rows}"
        elif kind == "change" and not self._gate.rules.guards_live_models:
            reason = self._outweighed(change)
        loss = sizes if self._gate.rules.guards_live_models and is_large_loss(*sizes) else None
        held = Held()
        if reason or loss:
            new, corrected, removed = change.counts
            held = Held(
                kind=kind, new=new, corrected=corrected, removed=removed, reason=reason,
                loss=loss, digests=change.digests,
            )  # fmt: skip
        # One that passes is judged afresh if it has to wait, as another study may come between.
        self._last_judged = _Judged(change.arriving, policy, held) if reason or loss else None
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
        if self._held:
            self._model_history = None
        return self._held is None

    def _hold(self, turn: Turn, held: Held | None) -> None:
        if held != self._held:
            self._held = held
            turn.put(f"run/{self._run}/held", held)
            if held:
                level = logging.INFO if held.kind == "change" and not held.loss else logging.WARNING
                log.log(level, "study %s: %s", self._study.name, describe_held(held))
