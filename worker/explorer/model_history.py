"""Holds each version of a site's rows in an EXPLORER model against its memory of other totals."""

from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.counting import Counter
from fedlogit.worker.disclosure.format2.release_history import Ints, note_studied, number_rows
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.explorer.ledger import Ledger
from fedlogit.worker.explorer.segment import columns_of
from fedlogit.worker.plans.earlier_rows import remember_live

# Beyond this many sets, a study's older versions keep only their rows. As many versions keep those.
_KEPT = 128


class ModelHistory:
    """For the rows that the model would have with the ledger's change."""

    def __init__(self, turn: Turn, gate: Gate, run: str, study: Study, ledger: Ledger) -> None:
        self._run, self._policy, self._history = run, gate.policy, gate.history(turn)
        self._name, self._warns_approver = study.name, gate.rules.warns_approver
        segments = ledger.change.after_rows if ledger.change else ledger.segments
        #: The rows' numbers in the release history, and how many the source has had.
        self.numbers: Ints | None = None
        self.numbered = 0
        #: The numbers of all the source's rows, used or not.
        self.source_numbers: Ints | None = None
        if gate.rules.keeps_history and gate.keep_rows and segments:
            every = self.source_numbers = number_rows(turn, gate.history_key, ledger.source_keys())
            self.numbers, self.numbered = ledger.for_rows(every, segments), int(every.max()) + 1
        columns = columns_of(segments, study)
        self._counter = Counter(turn, run, study, columns, self.numbers, self._history)
        self._sets = self._counter.study_sets() if self.numbers is not None else []

    def small_difference(self) -> str:
        for rows, distance in self._counter.distances(self._sets):
            least = max(self._policy.min_cell, self._counter.minimum_rows.least_rows(rows))
            if self._policy.min_cell and 0 < distance < least:
                return f"they differ from earlier totals by fewer than {least} rows {rows.name}"
        return ""

    def remember(self, turn: Turn) -> None:
        """A study that runs for years must not crowd the other studies out of the memory."""
        if self.numbers is None:
            return
        key, history = f"run/{self._run}/versions", self._history
        known = history.names
        names = self._counter.remember(turn, self._sets, chosen=False)
        history.opened(turn, names)
        note_studied(turn, self.numbered)
        if self._warns_approver:
            remember_live(turn, self._run, self._name, self.numbers)
        before = [*(turn.get(key) or ()), [n for n in dict.fromkeys(names) if n not in known]]
        versions = before[-_KEPT:]
        for at in range(len(versions) - 1):
            if sum(len(each[1:]) for each in versions) > _KEPT:
                versions[at] = versions[at][:1]
        turn.put(key, versions)
        dropped = {n for each in before for n in each} - {n for each in versions for n in each}
        history.drop(turn, dropped)
