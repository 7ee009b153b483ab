"""Policy format 2, as the gate, the answerer and EXPLORER see it."""

from collections.abc import Sequence

from fedlogit.common.base.version import VERSION
from fedlogit.common.disclosure.guard import GUARD, Concern
from fedlogit.common.errors import WaitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.format2 import unattended
from fedlogit.worker.disclosure.site_rules import ProtectiveRules
from fedlogit.worker.introduction import coordinator_about
from fedlogit.worker.reading.tables.source import Source


class Format2Rules(ProtectiveRules):
    requires = (GUARD,)
    reviews_studies = True
    keeps_history = True

    def check_guarded(self, turn: Turn, guarded: bool) -> None:
        if guarded:
            return
        known = coordinator_about(turn)
        if known and GUARD not in known.features:
            raise WaitError(
                f"its policy (format 2) needs {GUARD}, so the coordinator must upgrade to "
                f"fedlogit {VERSION}"
            )
        raise WaitError(f"its policy (format 2) needs {GUARD}, and the study began without it")

    def review(
        self, turn: Turn, source: Source, study: Study, sites: Sequence[str], run: str
    ) -> list[Concern]:
        of_data = unattended.record_number_concerns(source, self.policy, study)
        return unattended.review(turn, self.policy, study, sites, run, of_data)

    def review_starters(self, turn: Turn, run: str, sites: Sequence[str]) -> list[Concern]:
        return unattended.review_starters(turn, self.policy, run, sites)

    def note_approved(self, turn: Turn, study: Study, sites: Sequence[str], run: str) -> None:
        unattended.note_design(turn, self.policy, study, sites, run)

    def note_sites(self, turn: Turn, sites: Sequence[str]) -> None:
        unattended.note_sites(turn, sites)
