"""What `status` and `audit` show."""

from typing import Any

from fedlogit.common.base.spelling import printable
from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import InputError
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.studies.design import study_needs
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.coordinator.explorer.holders import key_holders
from fedlogit.coordinator.records import StudyRecord
from fedlogit.coordinator.versions import site_about
from fedlogit.federation.home import Home
from fedlogit.federation.operating import explorer
from fedlogit.federation.operating.studies import all_records, store_of
from fedlogit.worker.disclosure.gate import SiteStudy, site_studies
from fedlogit.worker.disclosure.policy import methods
from fedlogit.worker.introduction import coordinator_about

Facts = dict[str, Any]


def status(home: Home) -> Facts:
    running = home.is_running()
    with store_of(home) as store, store.snapshot():
        if home.is_coordinator:
            studies = [
                _at_coordinator(each) | {"current_key_holders": list(key_holders(store, each))}
                for each in all_records(store)
            ]
            peers = {site: site_about(store, site) for site in home.roster().sites}
        else:
            required = home.policy().require_approval
            studies = [
                at_site(each, required) | explorer.site_facts(store, each.run)
                for each in site_studies(store)
            ]
            peers = {COORDINATOR: coordinator_about(store)}
    return {
        "format": 1,
        "party": home.name,
        "version": VERSION,
        "versions": {name: about and about.version for name, about in peers.items()},
        "running": running,
        "connected": running and home.connected_path.exists(),
        "studies": studies,
    }


def _at_coordinator(record: StudyRecord) -> Facts:
    return {
        "name": record.study.name,
        "method": "+".join(methods(record.study)),
        "state": record.state if record.submitted or record.over else "queued",
        "stage": record.stage,
        "submitted": timestamp(record.submitted) if record.submitted else None,
        "sites": list(record.sites),
        "waiting_for": [
            {"site": site, "since": timestamp(wait.since), "reason": wait.reason}
            for site, wait in record.waiting.items()
        ],
        "freshness": [each.model_dump() for each in record.freshness],
        "warnings": [] if record.over else record.warnings,
        "error": record.error,
    }


def at_site(site_study: SiteStudy, approval_required: bool) -> Facts:
    study, state = site_study.study, str(site_study.approval)
    if state == "not given":
        state = "awaiting approval" if approval_required else "open"
    try:
        columns = [need.name for need in study_needs(study)]
    except InputError:  # the worker refuses it
        columns = []
    return {
        "name": study.name,
        "method": "+".join(methods(study)),
        "state": state,
        "formula": study.formula,
        "columns": columns,
        "share_predictions": study.share_predictions,
        "site_folds": bool(study.select and study.select.folds == "sites"),
    }


def describe(facts: Facts) -> str:
    link = "connected to the broker" if facts["connected"] else "cannot reach the broker"
    lines = [f"{facts['party']}: {f'running, {link}' if facts['running'] else 'not running'}"]
    versions = {facts["party"]: facts["version"], **facts["versions"]}
    shown = (f"{name} {version or 'not heard from'}" for name, version in versions.items())
    lines.append(printable(f"Versions: {', '.join(shown)}"))
    for study in facts["studies"]:
        lines += ["", describe_study(study)]
    return "\n".join(lines if facts["studies"] else [*lines, "No studies."])


def describe_study(study: Facts) -> str:
    stage = study.get("stage", study["state"])
    lines = [f"{study['name']} ({study['method']}): {study['state']}"]
    lines[0] += "" if stage == study["state"] else f", {stage}"
    for wait in study.get("waiting_for", ()):
        reason = f": {wait['reason']}" if wait["reason"] else ""
        lines.append(f"  waiting for {wait['site']} since {wait['since']}{reason}")
    for each in study.get("freshness", ()):
        updated = f", last update {each['updated']}" if each["updated"] else ""
        lines.append(f"  {each['site']}: {each['state']}{updated}")
    lines += [f"  {warning}" for warning in study.get("warnings", ())]
    if study.get("error"):
        lines.append(f"  {study['error']}")
    if "formula" in study:
        lines += [f"  formula: {study['formula']}", f"  columns: {', '.join(study['columns'])}"]
        lines += ["  each patient's prediction leaves the site"] * study["share_predictions"]
        lines += ["  the coordinator can work out this site's own sums"] * study["site_folds"]
    return "\n".join(map(printable, lines + explorer.describe_facts(study)))


def describe_entry(entry: Facts) -> str:
    told = {"entry", "time", "event", "study", "run", "hash", "sha256"}
    details = (
        f"{key}={', '.join(value) if isinstance(value, list) else value}"
        for key, value in entry.items()
        if key not in told and value != []
    )
    start = f"{entry['entry']:5}  {entry['time']}  {entry['study']}  {entry['event']}"
    return printable("  ".join([start, *details]))
