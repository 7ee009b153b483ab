"""The groups of risk that a site has summed outcomes over, so that later ones are not too alike.

They are kept apart from the site's other sets. A group that comes too near is merged with the next,
where any other set would make its study wait.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.limits import EARLIER_GROUPINGS
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats.grouping import DECILES, Ints
from fedlogit.worker.disclosure.format2.release_history import Bits, ReleaseHistory

# A row's label is its group, or this if it was not in the study. Two labels fit a byte.
_ABSENT, _LABELS = DECILES, 16
# For each cut, whether each label lies below it, and whether above.
_BELOW = (np.arange(_LABELS) < np.arange(1, DECILES)[:, None]).astype(np.int64)
_SIDES = np.vstack([_BELOW, (np.arange(_LABELS) < _ABSENT) - _BELOW])


@dataclass(frozen=True)
class Groupings:
    turn: Turn
    run: str
    #: The study's rows, by their numbers in the site's release history.
    numbers: Ints
    history: ReleaseHistory
    #: The other guarded studies on these sites, the latest first.
    earlier: Sequence[str]

    def remember(self, groups: Ints) -> None:
        """Stores each row's group once for a study, whose later groups only merge these."""
        runs = self.turn.get("memory/groupings") or []
        if self.run in runs:
            return
        labels = self._labels(groups, 0)
        self.turn.put(
            f"memory/grouping/{self.run}", (labels[::2] * _LABELS + labels[1::2]).tobytes()
        )
        runs = [*runs, self.run]
        for old in runs[:-EARLIER_GROUPINGS]:
            self.turn.put(f"memory/grouping/{old}", None)
        self.turn.put("memory/groupings", runs[-EARLIER_GROUPINGS:])

    def residual_rows(self, groups: Ints) -> Ints:
        """For each cut, the rows below it that the site's other sets cannot account for."""
        sets = [Bits.of(self.numbers, groups < cut) for cut in range(1, DECILES)]
        return np.array(self.history.distances(sets))

    def distances(self, groups: Ints) -> dict[int, Ints]:
        """By an earlier study's place: how many rows tell each cut from each side of its cuts."""
        found = {}
        for place, run in enumerate(self.earlier[:EARLIER_GROUPINGS]):
            if packed := self.turn.get(f"memory/grouping/{run}"):
                theirs = np.column_stack(
                    np.divmod(np.frombuffer(packed, np.uint8), _LABELS)
                ).ravel()
                own = self._labels(groups, len(theirs))
                theirs = np.pad(theirs, (0, len(own) - len(theirs)), constant_values=_ABSENT)
                table = np.bincount(own * _LABELS + theirs, minlength=_LABELS**2)
                table = table.reshape(_LABELS, _LABELS)
                found[place] = _BELOW @ table @ (1 - _SIDES).T + (1 - _BELOW) @ table @ _SIDES.T
        return found

    def _labels(self, groups: Ints, least: int) -> NDArray[np.uint8]:
        size = max(int(self.numbers.max(initial=0)) + 1, least)
        labels = np.full(size + size % 2, _ABSENT, np.uint8)
        labels[self.numbers] = groups
        return labels
