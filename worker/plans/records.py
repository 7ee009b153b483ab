"""What a site stores about each plan, for itself and for its console."""

from typing import Literal

from pydantic import BaseModel

from fedlogit.common.plans.outcome import AnalysisOutcome, SiteStanding
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.runtime.logic import State, Turn
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Proposal
from fedlogit.common.wire.packing import unpack

#: The parts of a plan, beside its analyses, that a person approves.
_TERMS = "purpose", "reference", "expires", "variations"
DECISIONS = {"approve": "approved", "reject": "rejected", "withdraw": "withdrawn"}


class Decision(BaseModel):
    revision: int
    decision: Literal["approved", "rejected", "withdrawn"]
    time: float
    by: str
    reason: str = ""
    #: The separate consent to analyses that show the site's own totals.
    own_figures: bool = False


class Freezing(BaseModel):
    """When the site took the copy of its rows that the plan runs on."""

    #: The revision that asked for these rows: the first, or a refresh.
    revision: int
    time: float
    rows: int
    #: Private analyses read the export in their own way, and have a copy of their own.
    readings: list[str] = []
    #: A person has erased them, and the plan answers nothing until a refresh is approved.
    erased: bool = False


class RowChanges(BaseModel):
    """From the frozen rows to today's export, in the plan's columns."""

    came: int
    left: int
    #: None without an `id` column. A changed row then counts as one that left and one that came.
    changed: int | None = None

    @property
    def sentence(self) -> str:
        counts = f"Rows since they were frozen: {self.came:,} came"
        if self.changed is not None:
            return f"{counts}, {self.left:,} left and {self.changed:,} changed."
        return (
            f"{counts} and {self.left:,} left. The site has no `id` column, so a row that changed "
            "is counted as both."
        )


class Variation(BaseModel):
    """A model that was added under `variations = true`, with no approval of its own."""

    study: Study
    like: str
    time: float


class SitePlan(BaseModel):
    name: str
    first_seen: float
    #: When the newest of its results came.
    updated: float = 0
    #: The newest revision, and the newest that was approved.
    latest: Proposal
    approved: Proposal | None = None
    #: The last whose approval has been taken back, or has lapsed.
    once_approved: Proposal | None = None
    decisions: list[Decision] = []
    variations: dict[str, Variation] = {}
    #: Why the site takes no part in the newest revision, whatever a person decides.
    refusal: str = ""
    frozen: Freezing | None = None
    #: Names the frozen rows in each result, and tells nothing about them.
    fingerprint: str = ""
    #: The analyses that may show the site's own totals, since a person has consented.
    consented: list[str] = []
    #: What the site has worked out for the approver of the newest revision. First, why each
    #: analysis needs that consent, and the analyses without this site that show its totals anyway.
    own_figures: dict[str, list[str]] = {}
    left_out_of: list[str] = []
    refresh: RowChanges | None = None
    #: Warnings of rows or sites that differ only a little from those of earlier work.
    near_earlier: list[str] = []
    #: A digest of the revision, export and policy that those are of.
    previewed: str = ""
    #: For each analysis that has ended, the run whose outcome the site holds.
    findings: dict[str, str] = {}
    ended: Literal["closed", "expired"] | None = None

    @property
    def run(self) -> str:
        return self.latest.run

    @property
    def plan(self) -> AnalysisPlan:
        return self.latest.text.plan

    @property
    def ends(self) -> float:
        """An amendment moves the day only once it is approved."""
        return (self.approved or self.once_approved or self.latest).text.plan.ends(self.first_seen)

    @property
    def new_analyses(self) -> list[str]:
        """Those of the newest revision that no approval covers yet."""
        if self.approved is None or self.refreshes:
            return list(self.plan.analyses)
        earlier = self.approved.text.plan.analyses
        return [
            name
            for name, study in self.plan.analyses.items()
            if not (
                self.still_varies(name) if name in self.variations else study == earlier.get(name)
            )
        ]

    def still_varies(self, name: str) -> bool:
        """Whether the newest revision has this variation, and what it varies, as they were."""
        variation, now = self.variations[name], self.plan.analyses
        earlier = self.approved.text.plan.analyses if self.approved else {}
        like = variation.like
        return now.get(name) == variation.study and now.get(like) == earlier.get(like)

    @property
    def changed_terms(self) -> list[str]:
        """What the newest revision changes, other than its analyses and its rows."""
        if self.approved is None:
            return []
        before, now = self.approved.text.plan, self.plan
        changed = [key for key in _TERMS if getattr(before, key) != getattr(now, key)]
        return changed + ["sites"] * (self.approved.sites != self.latest.sites)

    @property
    def refreshes(self) -> bool:
        if self.approved is None:  # an approval that is taken back leaves the rows frozen
            return self.frozen is not None and self.frozen.revision != self.latest.rows
        return self.approved.rows != self.latest.rows

    @property
    def standing(self) -> SiteStanding:
        now = SiteStanding(revision=self.latest.revision, fingerprint=self.fingerprint)
        if self.refusal:
            return now.model_copy(update={"decision": "refused", "reason": self.refusal})
        last = self.decisions[-1] if self.decisions else None
        if not (last and last.revision == self.latest.revision):
            if self.new_analyses or self.changed_terms:
                return now
            last = next(each for each in reversed(self.decisions) if each.decision == "approved")
        return now.model_copy(update=last.model_dump(include={"decision", "by", "reason"}))

    @property
    def has_frozen_rows(self) -> bool:
        return self.frozen is not None and not (self.frozen.erased or self.ended)

    @property
    def awaits_approval(self) -> bool:
        return not self.ended and self.standing.decision == "waiting"

    def analyses_at(self, site: str) -> list[str]:
        named = self.plan.analyses.items()
        return [name for name, study in named if site in (study.sites or self.latest.sites)]

    def live_models(self, site: str) -> list[str]:
        """Its analyses at this site that go on until the plan ends."""
        analyses = self.plan.analyses
        return [name for name in self.analyses_at(site) if analyses[name].method == "explorer"]

    def to_come(self, site: str) -> list[str]:
        """The approved analyses that it serves and that have yet to end, but for live models."""
        if self.ended or self.approved is None or self.refreshes:
            return []
        waiting = {*self.findings, *self.new_analyses}
        return [
            name
            for name, study in self.plan.analyses.items()
            if name not in waiting and study.method != "explorer"
            if site in (study.sites or self.latest.sites)
        ]

    def end_approval(self) -> None:
        self.once_approved = self.approved or self.once_approved
        self.approved, self.variations = None, {}

    def save(self, turn: Turn) -> None:
        turn.put(f"plan/{self.run}", self)


def choices_of(run: str, analysis: str) -> str:
    """Where a site notes what it accepts only once of an analysis, however often that is run."""
    return f"run/{run}/once/{analysis}/"


def site_plan(state: State, run: str) -> SitePlan | None:
    stored = state.get(f"plan/{run}")
    if isinstance(stored, SitePlan):  # it was saved in this turn
        return stored
    return SitePlan.model_validate(stored) if stored else None


def site_plans(state: State) -> list[SitePlan]:
    plans = (SitePlan.model_validate(state.get(key)) for key in state.keys("plan/"))
    return sorted(plans, key=lambda plan: plan.first_seen)


def finding(state: State, run: str, analysis: str) -> AnalysisOutcome | None:
    stored = state.get(f"finding/{run}/{analysis}")
    return AnalysisOutcome.model_validate(unpack(stored)) if stored else None
