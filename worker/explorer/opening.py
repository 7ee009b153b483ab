"""A site's uploads while a guarded EXPLORER study opens: counts first, or noise for the values.

Each phase is one attempt at a guarded exchange among the sites that answered the roll call.
"""

from collections.abc import Iterator

import numpy as np

from fedlogit.common.disclosure.rules import check_pooled, check_sites
from fedlogit.common.errors import FedlogitError
from fedlogit.common.models.base import get_family
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.live_sums import sums_size
from fedlogit.common.studies.profile import profile_size
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.messages import Bulletin
from fedlogit.common.wire.ring import STANDARD, WIDE
from fedlogit.worker.disclosure import leverage
from fedlogit.worker.disclosure.counting import Counter
from fedlogit.worker.disclosure.format2.release_history import Ints, note_studied
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.guard_counts import GuardCounts, noise
from fedlogit.worker.disclosure.guarded_answer import DATA_FAULTS, GuardedAnswer
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.explorer.exposure import newest_dominates
from fedlogit.worker.explorer.learner import Learner
from fedlogit.worker.explorer.model_history import ModelHistory
from fedlogit.worker.explorer.segment import columns_of
from fedlogit.worker.plans.earlier_rows import remember_live
from fedlogit.worker.plans.live import first_rows


class Opening(GuardedAnswer):
    def __init__(self, turn: Turn, gate: Gate, bulletin: Bulletin, learner: Learner) -> None:
        assert bulletin.guard is not None
        super().__init__(turn, gate, bulletin.run, bulletin.study, bulletin.guard)
        self._bulletin, self._learner = bulletin, learner
        # Once a total has been opened, the rows stay as they are until the model has them.
        self._first = bulletin.stage == "profile"
        self._numbers: Ints | None = None
        self._key = f"run/{bulletin.run}"

    def upload(self) -> tuple[Contribution, GuardCounts | None]:
        """Raises only what the site may say under its own name."""
        turn, gate, bulletin = self._turn, self._gate, self._bulletin
        if bulletin.stage == "roll call":
            turn.clear(f"{self._key}/screen")
            try:
                if self._take_rows() and bulletin.study.plan:
                    self._number_rows()  # The site may have to wait, and the others must know now.
            except DATA_FAULTS as error:
                if not gate.rules.hides(error):
                    raise
                gate.fault(error)  # The first attempt meets it again, and raises the flag.
            return Contribution.zeros((0, 0)), None
        check_sites(gate.policy, len(bulletin.members))
        if gate.rules.reviews_studies:
            concerns = gate.rules.review_starters(turn, bulletin.run, bulletin.members)
            gate.admit(turn, bulletin.run, concerns)
        gate.rules.note_sites(turn, bulletin.members)
        if bulletin.stage != "profile":
            if bulletin.pooled is None:
                raise FedlogitError("sums were asked for before the pooled rules were checked")
            check_pooled(gate.policy, bulletin.pooled)
            turn.put(f"{self._key}/starter", True)
        return self._upload_counted()

    def _upload_counted(self) -> tuple[Contribution, GuardCounts]:
        bulletin, study = self._bulletin, self._study
        guard_counts = self.attempt(bulletin.phase)
        if guard_counts.passed:
            values = self._learner.contribution(bulletin, None)
            assert values is not None
            if self._numbers is not None and self._gate.rules.warns_approver:
                remember_live(self._turn, self._run, study.name, self._numbers)
            return values, guard_counts
        design = study_design(study)
        factor = sums_size(study) if bulletin.basis else 0
        profile = noise(WIDE, profile_size(study, design))
        return Contribution.of(profile, noise(STANDARD, factor)), guard_counts

    def _take_rows(self) -> bool:
        ledger = self._learner.ledger
        self._learner.take_all(self._bulletin)
        ledger.profile()
        enough = ledger.n >= self._gate.policy.min_rows
        if not enough:
            self._gate.rules.check_rows_openly(self._study, ledger.rows())
        return enough

    def _read(self, *, opened: bool) -> bool:
        if self._first:
            if not self._take_rows():
                return False
            self._numbers = self._number_rows()
        elif not self._guard.hold_back:
            note_studied(self._turn, self._turn.get(f"{self._key}/numbered") or 0)
        return True

    def _sets(self, *, opened: bool, usable: bool) -> tuple[Counter, list[RowSet]]:
        turn, study, counted = self._turn, self._study, self._first and usable
        columns = columns_of(self._learner.ledger.segments if counted else [], study)
        numbers = self._numbers if counted else None
        counter = Counter(turn, self._run, study, columns, numbers, self._gate.history(turn))
        return counter, counter.study_sets() if self._first else []

    def _number_rows(self) -> Ints | None:
        """Rows that came since the last study can be left to a later change."""
        turn, bulletin, ledger = self._turn, self._bulletin, self._learner.ledger
        history = ModelHistory(turn, self._gate, bulletin.run, bulletin.study, ledger)
        turn.put(f"{self._key}/numbered", history.numbered)
        if history.numbers is None or history.source_numbers is None:
            return None
        later = np.zeros(len(history.numbers), bool)
        if self._guard.hold_back and (studied := turn.get("memory/studied")):
            later |= history.numbers >= studied
        frozen = first_rows(turn, self._gate, bulletin.study, history.source_numbers)
        if frozen is not None:
            later |= ~np.isin(history.numbers, frozen)
        if later.any():
            ledger.postpone(later)
        return history.numbers.compress(~later)

    def _dominated(self) -> Iterator[str | None]:
        segments = self._learner.ledger.segments
        study, moments = self._bulletin.study, self._guard.moments
        offsets = [each.rows.offset for each in segments if each.rows.offset is not None]
        if offsets:
            yield leverage.too_steep(np.concatenate(offsets), get_family(study.family))
        yield newest_dominates(segments, study) or None
        for each in segments if moments else ():
            assert moments is not None
            yield leverage.high_leverage(each.rows, study_design(study), moments)
