"""All that depends on the format of a site's policy, behind one interface.

The gate, the answerer and EXPLORER ask `Gate.rules`, and never the policy's format. A format is a
subclass, and an entry in `gate.RULES_BY_FORMAT`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.guard import Concern
from fedlogit.common.errors import PolicyError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.faults import is_about_the_file
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.tables.source import NotReadyError, Source
from fedlogit.worker.sums.rows import Rows, loss_notes


@dataclass(frozen=True)
class SiteRules:
    """The rules of format 1, which adds nothing to the policy's own thresholds."""

    policy: Policy

    #: The features that the site demands of every study.
    requires: ClassVar[tuple[str, ...]] = ()
    #: Whether a study waits for a person when `review` or the pooled counts give a reason.
    reviews_studies: ClassVar[bool] = False
    #: Whether the site keeps a release history: the sets of rows that it has summed over.
    keeps_history: ClassVar[bool] = False
    #: Whether the site sends noise in place of a sum that one row would dominate.
    checks_leverage: ClassVar[bool] = False
    #: Whether an EXPLORER model gets only changes that show no patient, under enough key holders.
    guards_live_models: ClassVar[bool] = False
    #: Whether an analysis that shows the site's own totals needs the approver's separate consent.
    asks_consent: ClassVar[bool] = False
    #: Whether the site remembers each answered analysis's rows and sites, to warn its approver.
    warns_approver: ClassVar[bool] = False
    #: Whether a single study's requests are held to its text, as a plan's always are.
    holds_to_text: ClassVar[bool] = False

    def check_study(self, source: Source, study: Study, sites: Sequence[str]) -> None:
        """Raises if the study does what no approval can allow."""

    def check_rows(self, study: Study, rows: Rows, in_plan: int | None) -> None:
        """`min_rows`, outside a guarded study. `in_plan` are the site's frozen rows."""
        self.policy.check_rows(self.policy.patients(study, rows.weights, rows.n))

    def check_live(self, turn: Turn, guarded: bool) -> None:
        """The same as `check_guarded`, for an EXPLORER model."""
        self.check_guarded(turn, guarded)

    def check_guarded(self, turn: Turn, guarded: bool) -> None:
        """Raises if the site cannot serve a study that began with, or without, a guard."""

    def review(
        self, turn: Turn, source: Source, study: Study, sites: Sequence[str], run: str
    ) -> list[Concern]:
        """Why a study must wait for a person, as far as this site can tell by itself."""
        return []

    def review_starters(self, turn: Turn, run: str, sites: Sequence[str]) -> list[Concern]:
        """The same for the sites that an EXPLORER study starts with, once they are known."""
        return []

    def note_approved(self, turn: Turn, study: Study, sites: Sequence[str], run: str) -> None:
        """A person has let the study go ahead."""

    def note_sites(self, turn: Turn, sites: Sequence[str]) -> None:
        """An EXPLORER model has a total over these sites."""

    def hides(self, error: Exception) -> bool:
        """Whether a fault in the data must not be told under the site's name."""
        return False

    def check_rows_openly(self, study: Study, rows: Rows) -> None:
        """Raises if the site has too few rows, and may say so under its own name."""
        self.policy.check_rows(self.policy.patients(study, rows.weights, rows.n))

    def loss_notes(self, used: int, dropped: int, missing: dict[str, int]) -> tuple[str, ...]:
        """What the analyst is told if the site loses most of its rows."""
        return loss_notes(used, dropped, missing)


class ProtectiveRules(SiteRules):
    """What every format after the first has in common, however its studies are approved."""

    checks_leverage = True
    guards_live_models = True

    def hides(self, error: Exception) -> bool:
        """A fault that one patient's value can cause would show which site has that patient."""
        return not (isinstance(error, NotReadyError) or is_about_the_file(error))

    def check_rows_openly(self, study: Study, rows: Rows) -> None:
        """Only a column with no value at all is named.

        Under a condition or a range that one patient meets, the one site that did not complain
        would be that patient's.
        """
        if rows.n or not self.policy.min_rows or study.include:
            return
        for need in study_needs(study):
            required = need.variable.out_of_range == "error" and not need.optional
            if required and rows.missing.get(need.name, 0) == rows.dropped:
                raise PolicyError("min_rows", f"the site has no value of {quoted(need.name)}")

    def loss_notes(self, used: int, dropped: int, missing: dict[str, int]) -> tuple[str, ...]:
        """Nothing, since one patient can tip a site into losing most of its rows."""
        return ()
