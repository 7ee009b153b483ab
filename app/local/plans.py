"""Running a plan on one machine, where the caller holds every site's rows."""

from collections.abc import Mapping

from fedlogit.common.base.spelling import hint, listed, quoted
from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.plans.outcome import AnalysisOutcome, PlanOutcome
from fedlogit.common.plans.plan import AnalysisPlan, text_digest
from fedlogit.common.studies.study import Study
from fedlogit.common.transport.address import Broker
from fedlogit.common.wire.authorship import plan_text
from fedlogit.coordinator.lifecycle.submission import prepared
from fedlogit.local.federation import LocalFederation, Progress
from fedlogit.local.rehearsal import simulated_sites
from fedlogit.local.sites import open_sites
from fedlogit.report.rehearsal import SIMULATED
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.reading.dictionary.inference import Doubts, infer_variables
from fedlogit.worker.reading.tables.source import Source

#: These speak of sites that come and go, and here none is ever away.
_UNUSED = {"key_holders": None, "deadline_hours": None, "wait_for_all": False}


def run_plan(
    plan: AnalysisPlan,
    sources: Mapping[str, Source],
    policy: Policy,
    broker: Broker | None,
    progress: Progress | None,
) -> PlanOutcome:
    """An analysis whose columns cannot be read fails alone, as it would in a federation."""
    for name, study in plan.analyses.items():
        for site in (site for site in study.sites or () if site not in sources):
            advice = hint(site, sources) or f"; the sites are {listed(sources)}"
            raise InputError(f"analysis {quoted(name)}: there is no site {quoted(site)}{advice}")
    ready, warnings, failed = {}, {}, {}
    doubts: Doubts = {}
    for name, study in plan.analyses.items():
        try:
            ready[name], warnings[name] = _completed(study, sources, doubts)
        except FedlogitError as error:
            failed[name] = error
    if not ready:
        name, cause = next(iter(failed.items()))
        raise InputError(f"no analysis of the plan can run; {quoted(name)}: {cause}")
    # With nobody to approve, the day on which a federation's approval would end means nothing.
    runnable = plan.model_copy(update={"analyses": ready, "expires": None})
    with LocalFederation(sources, policy=policy, broker=broker, progress=progress) as federation:
        outcome = federation.run_plan(runnable)
    for name, analysis in outcome.analyses.items():
        if found := analysis.result:
            said = [*warnings[name], *found.warnings]
            analysis.result = found.model_copy(update={"warnings": said})
    ran = outcome.analyses
    outcome.analyses = {
        name: ran.get(name) or AnalysisOutcome(state="failed", error=str(failed[name]))
        for name in plan.analyses
    }
    outcome.plan = plan
    outcome.revisions[0].digest = text_digest(plan_text(plan).content)
    return outcome


def rehearse(
    plan: AnalysisPlan, policy: Policy, broker: Broker | None, progress: Progress | None
) -> tuple[PlanOutcome, list[str]]:
    frames, warnings = simulated_sites(plan)
    outcome = run_plan(plan, open_sites(frames, None, None), policy, broker, progress)
    outcome.simulated = True
    for analysis in outcome.analyses.values():
        if analysis.result:  # its own warnings are about rows that do not exist
            analysis.result = analysis.result.model_copy(update={"warnings": [SIMULATED]})
    return outcome, warnings


def _completed(
    study: Study, sources: Mapping[str, Source], doubts: Doubts
) -> tuple[Study, list[str]]:
    """With the levels that its own sites' rows have, and warnings about what was assumed."""
    study = study.model_copy(update=_UNUSED)
    warnings: list[str] = []
    if not study.private:
        own = {site: sources[site] for site in study.sites or sources}
        variables, warnings = infer_variables(own, study, alone=False, doubts=doubts)
        study = study.model_copy(update={"variables": variables})
    prepared(study)
    return study, warnings
