"""A site's uploads while a guarded EXPLORER study opens: counts first, or noise for the values.

Each phase is one attempt at a guarded exchange among the sites that answered the roll call.
"""

import logging
from collections.abc import Iterator

import numpy as np

from fedlogit.common.disclosure.guard import Guard
from fedlogit.common.disclosure.rules import check_pooled, check_sites
from fedlogit.common.errors import DataError, FedlogitError, FitError
from fedlogit.common.formulas.steps import NotFiniteError
from fedlogit.common.models.base import get_family
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.stats.ep import natural_size
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.profile import profile_size
from fedlogit.common.wire.escrow import Contribution
from fedlogit.common.wire.messages import Bulletin
from fedlogit.common.wire.ring import STANDARD, WIDE
from fedlogit.worker.disclosure import backstop
from fedlogit.worker.disclosure.counting import Counter
from fedlogit.worker.disclosure.faults import check_rows_openly, is_about_the_file
from fedlogit.worker.disclosure.gate import Gate
from fedlogit.worker.disclosure.memory import Ints, note_studied
from fedlogit.worker.disclosure.review import note_sites, review_starters
from fedlogit.worker.disclosure.screen import Screen, Screened, noise
from fedlogit.worker.explorer.learner import Learner
from fedlogit.worker.explorer.recall import Recall
from fedlogit.worker.explorer.segment import Segment, columns_of

log = logging.getLogger(__name__)


class Opening:
    def __init__(self, turn: Turn, gate: Gate, bulletin: Bulletin, learner: Learner) -> None:
        assert bulletin.guard is not None
        self._turn, self._gate, self._bulletin, self._learner = turn, gate, bulletin, learner
        self._guard: Guard = bulletin.guard
        self._key = f"run/{bulletin.run}"

    def upload(self) -> tuple[Contribution, Screened | None]:
        """Raises only what the site may say under its own name."""
        turn, gate, bulletin = self._turn, self._gate, self._bulletin
        if bulletin.stage == "roll call":
            turn.clear(f"{self._key}/screen")
            self._read()
            return Contribution.zeros((0, 0)), None
        check_sites(gate.policy, len(bulletin.members))
        if gate.policy.guards:
            concerns = review_starters(turn, gate.policy, bulletin.run, bulletin.members)
            gate.admit(turn, bulletin.run, concerns)
            note_sites(turn, bulletin.members)
        if bulletin.stage != "profile":
            if bulletin.pooled is None:
                raise FedlogitError("sums were asked for before the pooled rules were checked")
            check_pooled(gate.policy, bulletin.pooled)
            turn.put(f"{self._key}/starter", True)
        return self._attempt()

    def _attempt(self) -> tuple[Contribution, Screened]:
        turn, gate, bulletin = self._turn, self._gate, self._bulletin
        study, ledger, guard = bulletin.study, self._learner.ledger, self._guard
        # Once a total has been opened, the rows stay as they are until the model has them.
        first = bulletin.stage == "profile"
        objection = self._read() if first else None
        screen = Screen(turn, bulletin.run, bulletin.phase, guard, gate.memory(turn))
        numbers = self._numbers() if first and not objection else None
        if not (first or guard.hold_back):
            note_studied(turn, turn.get(f"{self._key}/numbered") or 0)
        columns = columns_of(ledger.segments if first and not objection else [], study)
        objection = objection or self._leverage()
        if objection:
            log.warning("study %s: sent noise in place of its values: %s", study.name, objection[1])
            turn.audit(
                "objected", study=study.name, run=bulletin.run, flag=objection[0],
                reason=objection[1],
            )  # fmt: skip
        counter = Counter(turn, bulletin.run, study, columns, numbers, gate.memory(turn))
        sets = counter.study_sets() if first else []
        screened = screen.screen(counter, sets, gate.policy.min_cell, objection and objection[0])
        if screened.passed:
            values = self._learner.contribution(bulletin, None)
            assert values is not None
            return values, screened
        design = study_design(study)
        factor = natural_size(len(design.names)) if bulletin.basis else 0
        profile = noise(WIDE, profile_size(study, design))
        return Contribution.of(profile, noise(STANDARD, factor)), screened

    def _read(self) -> tuple[str, str] | None:
        """A flag for what a patient's value may have decided, and the cause."""
        policy, ledger = self._gate.policy, self._learner.ledger
        try:
            self._learner.take_all()
            ledger.profile()
        except (DataError, FitError, NotFiniteError) as error:
            if not policy.guards or is_about_the_file(error):
                raise
            return "fault", self._gate.fault(error).reason
        if ledger.n < policy.min_rows:
            check_rows_openly(policy, self._bulletin.study, ledger.rows())
            return "min_rows", "the site has too few usable rows"
        return None

    def _numbers(self) -> Ints | None:
        """Rows that came since the last study can be left to a later change."""
        turn, bulletin, ledger = self._turn, self._bulletin, self._learner.ledger
        recall = Recall(turn, self._gate, bulletin.run, bulletin.study, ledger)
        turn.put(f"{self._key}/numbered", recall.numbered)
        studied = turn.get("memory/studied")
        if recall.numbers is None or not (self._guard.hold_back and studied):
            return recall.numbers
        ledger.postpone(recall.numbers >= studied)
        return recall.numbers.compress(recall.numbers < studied)

    def _leverage(self) -> tuple[str, str] | None:
        accepted = self._gate.site_study(self._turn, self._bulletin.run).accepted
        if not self._gate.policy.guards or "leverage" in accepted:
            return None
        cause = next(filter(None, self._dominated(self._learner.ledger.segments)), None)
        return ("leverage", cause) if cause else None

    def _dominated(self, segments: list[Segment]) -> Iterator[str | None]:
        study, moments = self._bulletin.study, self._guard.moments
        offsets = [each.rows.offset for each in segments if each.rows.offset is not None]
        if offsets:
            yield backstop.too_steep(np.concatenate(offsets), get_family(study.family))
        for each in segments if moments else ():
            assert moments is not None
            yield backstop.high_leverage(each.rows, study_design(study), moments)
