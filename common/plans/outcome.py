"""Where a plan stands, with the results that it has so far."""

from typing import Literal

from pydantic import BaseModel

from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.studies.results import StudyResult

#: A finished plan is still open to amendments. A cancelled or expired one is over.
PlanState = Literal["running", "finished", "cancelled", "expired"]
#: Stands for the approver's name where no person was asked.
BY_POLICY = "the site's policy"


class Revision(BaseModel):
    """One submission of the plan. Every one after the first is an amendment."""

    submitted: float
    digest: str
    #: The analyses that it added or changed, and those that it took out.
    added: list[str] = []
    changed: list[str] = []
    removed: list[str] = []
    #: Those that needed no approval, each with the analysis that it varies.
    variations: dict[str, str] = {}
    refresh: bool = False
    exchanges: int = 0


class Ending(BaseModel):
    time: float
    by: str = ""
    reason: str = ""


class SiteStanding(BaseModel):
    """A site's last word on the plan."""

    #: The newest revision that it has seen, and what was decided there about that one.
    revision: int = 0
    decision: Literal["waiting", "approved", "rejected", "withdrawn", "refused"] = "waiting"
    by: str = ""
    reason: str = ""
    #: A keyed hash of its frozen rows. It changes when they do, and tells nothing else of them.
    fingerprint: str = ""


class AnalysisOutcome(BaseModel):
    state: Literal["running", "settled", "blocked", "finished", "failed", "cancelled"]
    #: The revision that asked for it as it stands.
    revision: int = 1
    stage: str = ""
    exchanges_left: int | None = None
    result: StudyResult | None = None
    error: str | None = None


class PlanOutcome(BaseModel):
    plan: AnalysisPlan
    analyst: str | None
    state: PlanState
    version: str
    #: When it last changed, and when it expires.
    updated: float
    ends: float
    revisions: list[Revision]
    sites: dict[str, SiteStanding]
    analyses: dict[str, AnalysisOutcome]
    #: The results of analyses that an amendment has since changed, run again or taken out.
    superseded: dict[str, list[AnalysisOutcome]] = {}
    ending: Ending | None = None
    #: It is a rehearsal, and no patient is behind its numbers.
    simulated: bool = False

    @property
    def exchanges(self) -> int:
        return sum(revision.exchanges for revision in self.revisions)
