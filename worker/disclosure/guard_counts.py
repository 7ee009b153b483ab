"""Decides whether an answer's values may leave, and makes the counts that go with it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel

from fedlogit.common.disclosure.guard import AFTER, FLAGS, Check, Guard
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.wire.ring import STANDARD, Element, Ring
from fedlogit.worker.disclosure.counting import Counted, Counter, small_stages
from fedlogit.worker.disclosure.format2.release_history import ReleaseHistory
from fedlogit.worker.disclosure.sets import RowSet


def noise(ring: Ring, size: int) -> Element:
    """Added to the other sites' values, it leaves nothing of them."""
    return ring.load(os.urandom(size * ring.width), size)


@dataclass(frozen=True)
class GuardCounts:
    checks: tuple[Check, ...]
    #: To be masked: the flags, the `min_cell` that was applied, and the counts.
    counts: Element
    #: Whether the values may leave. If not, noise takes their place.
    passed: bool


class _Progress(BaseModel):
    exchange: int = 0
    #: The small counts that were sent in the last attempt, and in this one.
    told: list[str] = []
    telling: list[str] = []
    #: By name, the sets whose values have been opened, and those that this attempt released.
    opened: list[str] = []
    released: list[str] = []
    #: The latter's names in the site's release history.
    remembered: list[str] = []


class CountsFirst:
    """For one part of one attempt at an exchange, whose number always rises."""

    def __init__(
        self, turn: Turn, run: str, exchange: int, guard: Guard, history: ReleaseHistory
    ) -> None:
        self._turn, self._guard, self._key = turn, guard, f"run/{run}/screen"
        self._now = now = _Progress(**(turn.get(self._key) or {}))
        if exchange > now.exchange:
            if not guard.attempt:  # the coordinator has moved on, so it has the last totals
                now.opened += now.released
                if now.remembered:
                    history.opened(turn, now.remembered)
            now.exchange, now.told = exchange, now.telling if guard.attempt else []
            now.telling, now.released, now.remembered = [], [], []
        turn.put(self._key, now)

    @property
    def begun(self) -> bool:
        """Whether the study's own sets have passed."""
        return bool(self._now.opened)

    def count(
        self, counter: Counter, sets: Sequence[RowSet], min_cell: int, objection: str | None = None
    ) -> GuardCounts:
        """`objection` is one of the first FLAGS. Only "leverage" lets the counts out."""
        turn, guard, now = self._turn, self._guard, self._now
        opened, min_cell = set(now.opened), max(min_cell, guard.min_cell)
        sets = list({each.name: each for each in sets if each.name not in opened}.values())
        counted = counter.count(turn, sets, guard, min_cell) if sets else []
        if objection in ("fault", "min_rows"):
            # Every other flag is raised too. Otherwise the coordinator could tell from them
            # whether another site has a fault as well.
            return _packed(counted, min_cell, {objection, "leverage", "values", *AFTER})
        small = small_stages(counted, guard.cleared, now.told)
        raised: set[str] = {stage for stage, after in AFTER.items() if small.intersection(after)}
        raised |= {"values", *filter(None, [objection])} if small or objection else set()
        now.telling += (
            name for each in counted if each.check.stage not in raised for name in each.small
        )
        if "values" not in raised:
            now.released += (each.name for each in sets)
            now.remembered += counter.remember(turn, sets) if sets else []
        elif "rows" not in small and (rows := [each for each in sets if each.stage == "rows"]):
            counter.remember(turn, rows)  # the other counts are totals over these rows too
        return _packed(counted, min_cell, raised)


def _packed(counted: Sequence[Counted], min_cell: int, raised: set[str]) -> GuardCounts:
    shares = [np.append(np.zeros(len(FLAGS)), min_cell), *(each.shares() for each in counted)]
    element = STANDARD.encode(np.concatenate(shares))
    hidden = np.repeat(
        [*(flag in raised for flag in FLAGS), False, *(c.check.stage in raised for c in counted)],
        [*[1] * (len(FLAGS) + 1), *(each.check.counts for each in counted)],
    )
    element[hidden] = noise(STANDARD, int(hidden.sum()))
    return GuardCounts(tuple(each.check for each in counted), element, "values" not in raised)
