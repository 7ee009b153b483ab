"""A site's part in one attempt at a guarded exchange, for a task or for EXPLORER's opening.

`fedlogit.common.disclosure.guard` tells how the whole exchange runs.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator

from fedlogit.common.disclosure.guard import Guard
from fedlogit.common.errors import DataError, FitError, PolicyError
from fedlogit.common.formulas.steps import NotFiniteError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.counting import Counter
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.guard_counts import CountsFirst, GuardCounts
from fedlogit.worker.disclosure.sets import RowSet

log = logging.getLogger(__name__)

#: The faults that one patient's value can cause.
DATA_FAULTS = DataError, FitError, NotFiniteError


class GuardedAnswer(ABC):
    """The order of the checks is fixed here. A subclass supplies the rows and the sums."""

    def __init__(self, turn: Turn, gate: Gate, run: str, study: Study, guard: Guard) -> None:
        self._turn, self._gate, self._run, self._study, self._guard = turn, gate, run, study, guard

    @abstractmethod
    def _read(self, *, opened: bool) -> bool:
        """Reads the rows, and says if there are enough. `opened`: they have a total already."""

    @abstractmethod
    def _dominated(self) -> Iterator[str | None]:
        """For each check of leverage, how one row would dominate a sum, or None."""

    @abstractmethod
    def _sets(self, *, opened: bool, usable: bool) -> tuple[Counter, list[RowSet]]:
        """The sets that are summed over. Unless the rows are `usable`, the same sets of no rows."""

    def _compute(self) -> None:  # noqa: B027  (it is optional)
        """Works out the values once they may leave, so that a fault in them is hidden too."""

    def attempt(self, exchange: int) -> GuardCounts:
        """Raises only what the site may say under its own name."""
        gate = self._gate
        counts_first = CountsFirst(
            self._turn, self._run, exchange, self._guard, gate.history(self._turn)
        )

        def count(flag: str | None, *, usable: bool) -> GuardCounts:
            counter, sets = self._sets(opened=counts_first.begun, usable=usable)
            return counts_first.count(counter, sets, gate.policy.min_cell, flag)

        try:
            if self._read(opened=counts_first.begun):
                counts = count(self._leverage(), usable=True)
                if counts.passed:
                    self._compute()
                return counts
            flag = self._object("min_rows", "the site has too few usable rows")
        except DATA_FAULTS as error:
            if not gate.rules.hides(error):
                raise
            flag = self._object("fault", gate.fault(error).reason)
        return count(flag, usable=False)

    def _leverage(self) -> str | None:
        gate = self._gate
        if not gate.rules.checks_leverage:
            return None
        if "leverage" in gate.site_study(self._turn, self._run).accepted:
            return None
        cause = next(filter(None, self._dominated()), None)
        if cause and self._study.plan:  # nobody is asked about a plan a second time
            raise PolicyError("leverage", cause)
        return self._object("leverage", cause) if cause else None

    def _object(self, flag: str, cause: str) -> str:
        """The cause stays in the site's own logs. Only the flag leaves, and that is masked."""
        log.warning("study %s: sent noise in place of its values: %s", self._study.name, cause)
        self._turn.audit("objected", study=self._study.name, run=self._run, flag=flag, reason=cause)
        return flag
