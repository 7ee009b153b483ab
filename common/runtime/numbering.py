"""Where a party's numbers start, so that it repeats none, whatever its clock and its backups.

Within a process each counter rises by one. The clock is only a first guess at where to start:
the other parties say what they have seen, which settles it.
"""

import secrets
from collections.abc import Iterable

from fedlogit.common.runtime.logic import State, Turn

# More than any two counters of a party differ by, and more than a backup can have forgotten.
_LEAP = 2**30
# No clock gets here, and a party that followed such a claim would run out of numbers.
_ABSURD = 2**62


class Numbering:
    def __init__(self, state: State, now: float) -> None:
        self._remembered: dict[str, int] = {key: state.get(key) for key in state.keys("counter/")}
        highest, clock = max(self._remembered.values(), default=0), int(now * 1e6)
        #: No number of this process is lower.
        self.floor = clock if clock > highest else highest + 1 + secrets.randbelow(_LEAP)

    def forgotten(self, state: State, peer: str, seen: Iterable[int]) -> int | None:
        """The highest of the numbers that `peer` has seen and this store never gave out."""
        key = f"counter/to/{peer}"
        before = self._remembered.get(key) or self._remembered.get("counter/message", 0)
        since = range(self.floor, (state.get(key) or 0) + 1)
        return max((n for n in seen if before < n < _ABSURD and n not in since), default=None)

    def overtake(self, turn: Turn, number: int, peers: Iterable[str]) -> None:
        self.floor = turn.floor = max(self.floor, number + _LEAP)
        for peer in peers:
            self._remembered[f"counter/to/{peer}"] = turn.next_number(f"to/{peer}")
