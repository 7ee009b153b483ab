"""Which earlier study a small difference is from, and whether it shows anything new."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.guard import MAX_COMPARISONS, WHOLE, Check
from fedlogit.common.runtime.logic import State
from fedlogit.coordinator.lifecycle.records import StudyRecord, read_records

#: The keys of a study that have no bearing on what is summed.
_LABELS = {"name", "analyst", "deadline_hours", "skip_refusals", "sites"}


@dataclass
class EarlierStudies:
    state: State
    record: StudyRecord
    #: The runs that the sites were told to compare this study with, in the order of their counts.
    runs: Sequence[str]

    @cached_property
    def _records(self) -> dict[str, StudyRecord]:
        return {record.run: record for record in read_records(self.state)}

    def by_study(self, shares: Floats, checks: Sequence[Check]) -> list[tuple[StudyRecord, Floats]]:
        """Splits the counts of one "difference" check. Empty if their layout is not certain.

        Each study has one count, or two for a cut-off, of which the first is from the same or the
        next lower cut-off. With very many sets, the sites compare only with the latest studies.
        """
        of_rows = (c.counts for c in checks if (c.stage, c.kind) == ("rows", "difference"))
        complete = 2 * len(checks) * len(self.runs) <= MAX_COMPARISONS
        compared = len(self.runs) if complete else next(of_rows, 0)
        if not compared or len(shares) not in (compared, 2 * compared):
            return []
        pairs = zip(self.runs, np.split(shares, compared), strict=False)
        return [(self._records[run], own) for run, own in pairs if run in self._records]

    def asks_the_same(self, other: StudyRecord) -> bool:
        first, second = (each.study.model_dump(exclude=_LABELS) for each in (self.record, other))
        return first == second

    def already_opened(self, compared: Sequence[tuple[StudyRecord, Floats]]) -> bool:
        """Whether a finished study summed the same things over the same rows at every site."""
        return any(
            other.state == "finished" and shares[0] == 0 and self.asks_the_same(other)
            for other, shares in compared
        )


def is_small(shares: Floats) -> bool:
    """Whether some pooled count is neither 0 nor enough."""
    return bool(((shares > 0) & (shares < WHOLE)).any())
