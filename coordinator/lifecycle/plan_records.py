"""What the coordinator stores about each plan. Each analysis has a study's record of its own."""

import secrets
from collections.abc import Sequence

from pydantic import BaseModel

from fedlogit.common.base.limits import MAX_PLAN_BYTES
from fedlogit.common.base.spelling import quoted
from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import InputError
from fedlogit.common.plans.outcome import (
    AnalysisOutcome,
    Ending,
    PlanOutcome,
    PlanState,
    Revision,
    SiteStanding,
)
from fedlogit.common.plans.plan import AnalysisPlan
from fedlogit.common.runtime.logic import Command, State, Turn
from fedlogit.common.wire.identity import Roster
from fedlogit.common.wire.messages import PlanText, Proposal
from fedlogit.coordinator.lifecycle.records import (
    StudyRecord,
    current_result,
    read_record,
    with_state,
)
from fedlogit.coordinator.lifecycle.submission import prepared, study_sites


class PlanRecord(BaseModel):
    name: str
    run: str
    text: PlanText
    #: The sites of an analysis that names none: the roster when the plan was first submitted.
    default_sites: tuple[str, ...]
    #: Every site that any revision has involved.
    sites: dict[str, SiteStanding] = {}
    revisions: list[Revision] = []
    #: The revision whose frozen rows the analyses use.
    rows: int = 1
    #: The present variations, each with the analysis that it varies.
    variations: dict[str, str] = {}
    state: PlanState = "running"
    updated: float
    ends: float
    ending: Ending | None = None

    @property
    def over(self) -> bool:
        return self.state in ("cancelled", "expired")

    @property
    def proposal(self) -> Proposal:
        return Proposal(
            run=self.run, revision=len(self.revisions), rows=self.rows, text=self.text,
            sites=self.default_sites, history=tuple(self.revisions),
        )  # fmt: skip

    def save(self, turn: Turn) -> None:
        turn.put(f"plan/{self.name}", self)

    def cancellation(self, by: str = "", reason: str = "") -> Command:
        if self.over:
            raise InputError(f"plan {self.name} is already over ({self.state})")
        return Command(action="cancel", study=self.name, detail={"by": by, "reason": reason})


def read_plan(state: State, name: str) -> PlanRecord | None:
    stored = state.get(f"plan/{name}")
    return PlanRecord.model_validate(stored) if stored else None


def read_plans(state: State) -> list[PlanRecord]:
    records = (PlanRecord.model_validate(state.get(key)) for key in state.keys("plan/"))
    return sorted(records, key=lambda record: record.revisions[0].submitted)


def analysis_records(state: State, plan: AnalysisPlan) -> dict[str, StudyRecord]:
    found = {name: read_record(state, plan.study_name(name)) for name in plan.analyses}
    return {name: record for name, record in found.items() if record}


def analysis_outcome(state: State, record: StudyRecord, *, result: bool = True) -> AnalysisOutcome:
    # A live model has a result while it is updated, and keeps the last one when the plan ends.
    found = current_result(state, record) if result and (record.done or record.version) else None
    return AnalysisOutcome(
        state=record.state,
        revision=record.study.plan.revision if record.study.plan else 1,
        stage=record.stage,
        exchanges_left=None if record.over else record.exchanges_left,
        result=found and with_state(found, record),
        error=record.error,
    )


def plan_outcome(state: State, record: PlanRecord, *, results: bool = True) -> PlanOutcome:
    plan = record.text.plan
    analyses = {
        name: analysis_outcome(state, own, result=results)
        for name, own in analysis_records(state, plan).items()
    }
    superseded: dict[str, list[AnalysisOutcome]] = {}
    for key in state.keys(f"superseded/{record.run}/") if results else ():
        outcome = AnalysisOutcome.model_validate(state.get(key))
        superseded.setdefault(key.split("/")[2], []).append(outcome)
    kept = {"state", "updated", "ends", "revisions", "sites", "ending"}
    return PlanOutcome(
        plan=plan, analyst=record.text.analyst, version=VERSION, analyses=analyses,
        superseded=superseded, **{key: getattr(record, key) for key in kept},
    )  # fmt: skip


def plan_submission(state: State, text: PlanText, roster: Roster, now: float) -> Command:
    """The command that starts or amends a plan. Raises InputError unless that can be done."""
    check_plan(state, text, roster, now)
    detail = {"text": text.model_dump(), "run": secrets.token_hex(16)}
    return Command(action="submit plan", study=text.plan.name, detail=detail)


def check_plan(state: State, text: PlanText, roster: Roster, now: float) -> None:
    if len(text.content) > MAX_PLAN_BYTES:
        raise InputError(f"the plan is larger than the limit of {MAX_PLAN_BYTES // 2**20} MiB")
    plan = text.plan
    earlier = read_plan(state, plan.name)
    if read_record(state, plan.name):
        raise InputError(f"there is already a study named {plan.name}; give the plan another name")
    if earlier and earlier.text.analyst != text.analyst:
        raise InputError(f"someone else has a plan named {plan.name}; choose another name")
    if earlier and earlier.over:
        raise InputError(f"plan {plan.name} is over ({earlier.state}); give this one another name")
    if plan.ends(earlier.revisions[0].submitted if earlier else now) <= now:
        raise InputError(f"plan {plan.name} has expired; give a later date in `expires`")
    for name, study in plan.analyses.items():
        other = read_record(state, plan.study_name(name))
        ours = other and earlier and other.study.plan and other.study.plan.run == earlier.run
        try:
            if (other and not ours) or read_plan(state, plan.study_name(name)):
                raise InputError(f"there is already a study named {plan.study_name(name)}")
            study_sites(prepared(study), roster)
        except InputError as error:
            raise InputError(f"analysis {quoted(name)}: {error}") from None


def involved(plan: AnalysisPlan, default_sites: Sequence[str]) -> list[str]:
    each = (study.sites or default_sites for study in plan.analyses.values())
    return list(dict.fromkeys(site for sites in each for site in sites))
