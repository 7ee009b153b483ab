"""How far a plan has got, in a size that suits `status`."""

from pydantic import BaseModel

from fedlogit.common.plans.outcome import Ending, PlanState, SiteStanding
from fedlogit.common.runtime.logic import State
from fedlogit.coordinator.lifecycle.plan_records import PlanRecord, analysis_records
from fedlogit.coordinator.lifecycle.records import Wait, with_model_warnings


class PlanProgress(BaseModel):
    name: str
    analyst: str | None
    purpose: str
    state: PlanState
    #: Zero while it is queued for the coordinator.
    submitted: float = 0
    ends: float | None = None
    revision: int = 0
    exchanges: int = 0
    #: A forecast, with the exchange that is under way. Each takes one visit from every site.
    exchanges_left: int | None = None
    #: The state of each analysis, and what is wrong with those that have failed or are blocked.
    analyses: dict[str, str] = {}
    errors: dict[str, str] = {}
    waiting: dict[str, Wait] = {}
    sites: dict[str, SiteStanding] = {}
    warnings: list[str] = []
    ending: Ending | None = None


def plan_progress(state: State, record: PlanRecord) -> PlanProgress:
    plan = record.text.plan
    analyses = analysis_records(state, plan)
    running = [each for each in analyses.values() if each.state == "running"]
    waiting: dict[str, Wait] = {}
    for site, wait in (pair for each in running for pair in each.waiting.items()):
        # A reason, such as an approval that is due, says more than a plain wait does.
        if site not in waiting or (wait.reason and not waiting[site].reason):
            waiting[site] = wait
    for site, standing in record.sites.items() if not record.over else ():
        if standing.decision == "waiting" and standing.revision == len(record.revisions):
            since = record.revisions[-1].submitted
            waiting[site] = Wait(since=since, reason="waiting for approval at the site")
    live = {n: with_model_warnings(state, each) for n, each in analyses.items() if not each.over}
    return PlanProgress(
        name=record.name, analyst=record.text.analyst, purpose=plan.purpose, state=record.state,
        submitted=record.revisions[0].submitted, ends=record.ends, revision=len(record.revisions),
        exchanges=sum(each.exchanges for each in record.revisions),
        exchanges_left=max((each.exchanges_left or 0 for each in running), default=0) or None,
        analyses={name: each.state for name, each in analyses.items()},
        errors={name: each.error for name, each in analyses.items() if each.error},
        warnings=[f"{name}: {text}" for name, each in live.items() for text in each.warnings],
        waiting=waiting, sites=record.sites, ending=record.ending,
    )  # fmt: skip
