"""What an analyst is told."""

from collections.abc import Iterable

from pydantic import BaseModel

from fedlogit.common.base.version import VERSION
from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.runtime.logic import Sign, State, last_signs
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.wire.identity import Roster
from fedlogit.coordinator.explorer.holders import key_holders
from fedlogit.coordinator.lifecycle.plan_progress import PlanProgress
from fedlogit.coordinator.lifecycle.records import StudyRecord, with_model_warnings
from fedlogit.coordinator.lifecycle.versions import site_about

#: Each variable that a site offers, with its levels if it has any.
Offer = dict[str, tuple[str, ...]]


class SiteView(BaseModel):
    version: str | None = None
    sign: Sign | None = None
    offer: Offer = {}


class Overview(BaseModel):
    """The federation as the coordinator sees it, with some of its studies."""

    version: str = VERSION
    sites: dict[str, SiteView] = {}
    records: list[StudyRecord] = []
    key_holders: dict[str, tuple[str, ...]] = {}
    plans: list[PlanProgress] = []
    #: Version 0.2.0 does not say this, and would pass over a plan without a word.
    serves_plans: bool = False


class Outcome(BaseModel):
    """The whole of one reply."""

    error: str | None = None
    bad_input: bool = False
    overview: Overview | None = None
    record: StudyRecord | None = None
    result: StudyResult | None = None
    progress: PlanProgress | None = None
    plan: PlanOutcome | None = None
    #: An analyst on version 0.2.0 passes over it here, but would refuse it within the result.
    direct_covariance: list[list[float]] = []

    @classmethod
    def of(cls, record: StudyRecord, result: StudyResult | None) -> "Outcome":
        apart = result.extension.direct_covariance if result and result.extension else []
        return cls(record=record, result=_with_covariance(result, []), direct_covariance=apart)

    @property
    def whole_result(self) -> StudyResult | None:
        return _with_covariance(self.result, self.direct_covariance)


def _with_covariance(result: StudyResult | None, direct: list[list[float]]) -> StudyResult | None:
    if not (result and result.extension):
        return result
    extension = result.extension.model_copy(update={"direct_covariance": direct})
    return result.model_copy(update={"extension": extension})


def overview(
    state: State, roster: Roster, records: Iterable[StudyRecord], plans: Iterable[PlanProgress] = ()
) -> Overview:
    signs, sites = last_signs(state), {}
    shown = [with_model_warnings(state, each) for each in records if not each.study.plan]
    for site in roster.sites:
        about = site_about(state, site)
        told = {"version": about.version, "offer": about.offer} if about else {}
        sites[site] = SiteView(sign=signs.get(site), **told)
    holders = {record.run: key_holders(state, record) for record in shown}
    return Overview(
        sites=sites, records=shown, key_holders=holders, plans=list(plans), serves_plans=True
    )
