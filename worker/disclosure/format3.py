"""Policy format 3: a named person approves each plan and study, and no rule stands in for them."""

from collections.abc import Sequence

from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.guard import APPROVAL, GUARD, Concern
from fedlogit.common.errors import PolicyError, WaitError
from fedlogit.common.runtime.logic import Turn
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.own_figures import own_figures
from fedlogit.worker.disclosure.record_numbers import is_id
from fedlogit.worker.disclosure.site_rules import ProtectiveRules
from fedlogit.worker.reading.tables.source import Source
from fedlogit.worker.sums.rows import Rows


class Format3Rules(ProtectiveRules):
    requires = (APPROVAL,)
    #: For live models, and for studies that include a site of format 2.
    keeps_history = True
    #: A study that includes a site of format 2 is guarded, and its pooled counts can give reasons.
    reviews_studies = True
    asks_consent = True
    warns_approver = True
    holds_to_text = True

    def check_live(self, turn: Turn, guarded: bool) -> None:
        if not guarded:
            raise WaitError(
                f"its policy (format 3) needs {GUARD} of a live model, and this one began without "
                "it; submit it again, to a coordinator that has plans"
            )

    def check_study(self, source: Source, study: Study, sites: Sequence[str]) -> None:
        if not self.policy.allow_own_figures and (reasons := own_figures(study, sites)):
            raise PolicyError("allow_own_figures", f"the site never shows its own. {reasons[0]}")
        for need in study_needs(study):
            # A missing-value code would leave out the patient who has that id.
            if (need.kind != "id" or need.variable.missing) and is_id(source, need):
                raise PolicyError(
                    "id",
                    f"{quoted(need.name)} identifies the site's patients, so it can be a cluster "
                    "or a group, with no `missing` codes, and nothing else",
                )

    def check_rows(self, study: Study, rows: Rows, in_plan: int | None) -> None:
        """In a plan, a site with few or no patients in a subgroup adds its masked part."""
        self.policy.check_rows(max(self.policy.patients(study, rows.weights, rows.n), in_plan or 0))

    def review(
        self, turn: Turn, source: Source, study: Study, sites: Sequence[str], run: str
    ) -> list[Concern]:
        """A single study is approved as a whole, with these reasons before the approver."""
        return [Concern(kind="folds", text=reason) for reason in own_figures(study, sites)]
