"""What `status` and `audit` show."""

import time
from typing import Any

from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import InputError
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import SILENCE_SECONDS, Sign, last_signs
from fedlogit.common.wire.identity import COORDINATOR
from fedlogit.coordinator.explorer.holders import key_holders
from fedlogit.coordinator.lifecycle.records import StudyRecord, with_model_warnings
from fedlogit.coordinator.lifecycle.versions import site_about
from fedlogit.federation.analyst import remote
from fedlogit.federation.enrolment import consent
from fedlogit.federation.home import Home
from fedlogit.federation.operating import (
    explorer,
    health,
    plan_status,
    plans,
    site_plans,
    site_view,
)
from fedlogit.federation.operating.site_view import at_site
from fedlogit.federation.operating.studies import all_records, view_of
from fedlogit.federation.policy_file import outdated_warning
from fedlogit.worker.disclosure.account import statement
from fedlogit.worker.disclosure.gate import site_studies
from fedlogit.worker.disclosure.policy import methods
from fedlogit.worker.introduction import coordinator_about
from fedlogit.worker.plans import records

Facts = dict[str, Any]

_ENDED = "finished", "failed", "cancelled", "expired", "closed", "rejected", "withdrawn", "refused"


def status(home: Home) -> Facts:
    if home.is_analyst:
        return at_analyst(home, remote.view(home))
    running, offer = home.is_running(), consent.waiting(home)
    pending = offer and f"{offer.summary} See `fedlogit federation accept`, or the console."
    with view_of(home) as store, store.snapshot():
        if home.is_coordinator:
            studies = [
                _at_coordinator(with_model_warnings(store, each))
                | {"current_key_holders": list(key_holders(store, each))}
                for each in all_records(store)
                if not each.study.plan
            ]
            studies += map(plan_status.at_coordinator, plans.all_progress(store))
            own: Facts = {}
            peers = {site: site_about(store, site) for site in home.roster().sites}
        else:
            policy = home.policy()
            studies = [
                at_site(each, policy)
                | explorer.site_facts(store, each.run)
                | site_view.of_receipt(store, each.run)
                for each in site_studies(store)
                if not each.study.plan
            ]
            studies += (
                site_plans.facts(store, each, home.name)
                | {"warnings": explorer.plan_troubles(store, each.run)}
                for each in records.site_plans(store)
            )
            own = {"privacy": statement(store, policy)}
            peers = {COORDINATOR: coordinator_about(store)}
        signs = last_signs(store)
    return {
        "format": 1,
        "party": home.name,
        "version": VERSION,
        "versions": {name: about and about.version for name, about in peers.items()},
        "running": running,
        "connected": running and home.connected_path.exists(),
        "problem": health.problem(home) if running else None,
        "signs_of_life": {name: _life(signs.get(name)) for name in peers},
        "studies": studies,
        "warnings": list(filter(None, [outdated_warning(home), pending])),
        **own,
    }


def at_analyst(home: Home, view: remote.View) -> Facts:
    """As at the coordinator, which is what `running` and `connected` speak of."""
    known, fresh, when = view
    since = f"; this is what it said at {timestamp(when)}" if when else ""
    # A site has not fallen silent merely because the coordinator has.
    heard = None if fresh else when
    versions = {name: site.version for name, site in known.sites.items()}
    return {
        "format": 1,
        "party": home.name,
        "role": "analyst",
        "version": VERSION,
        "versions": {COORDINATOR: known.version if when else None, **versions},
        "running": fresh,
        "connected": fresh,
        "problem": None,
        "signs_of_life": {name: _life(site.sign, heard) for name, site in known.sites.items()},
        "studies": [
            _at_coordinator(each)
            | {"current_key_holders": list(known.key_holders.get(each.run, ()))}
            for each in known.records
        ]
        + [plan_status.at_coordinator(each) for each in known.plans],
        "warnings": [] if fresh else [remote.SILENT + since],
    }


def narrowed(facts: Facts, name: str | None, *, open_only: bool) -> Facts:
    """With only the study or plan of this name, or only the work that has not ended."""
    studies = [each for each in facts["studies"] if name in (None, each["name"])]
    if name is not None and not studies:
        advice = hint(name, (each["name"] for each in facts["studies"]))
        raise InputError(f"there is no study or plan named {printable(name)}{advice}")
    return facts | {"studies": [each for each in studies if not open_only or _is_open(each)]}


def _is_open(study: Facts) -> bool:
    if study["state"] == "approved" and study["method"] == "plan":
        return bool(study["to_come"] or study["live_models"])
    if study["state"] == "finished" and study["method"] == "plan":  # A live model goes on.
        return any(state not in _ENDED for state in study["analyses"].values())
    return study["state"] not in _ENDED or awaits_approval(study)


def without_ticking(facts: Facts) -> Facts:
    """Without what changes merely as time passes."""
    states = [life["state"] for life in facts["signs_of_life"].values()]
    return facts | {"signs_of_life": states, "problem": bool(facts["problem"])}


def awaits_approval(study: Facts) -> bool:
    """At this site, or at any site that the coordinator is waiting for."""
    reasons = (wait["reason"] for wait in study.get("waiting_for", ()))
    return (
        study["state"] == "awaiting approval"
        or bool(study.get("held") and study["held"]["loss"] and "loss_refused" not in study)
        or any(reason.startswith("waiting for approval") for reason in reasons)
    )


def _life(sign: Sign | None, now: float | None = None) -> Facts:
    if sign is None:
        return {"state": "unknown", "last_seen": None}
    state = "paused" if sign.paused else "alive"
    if abs((now or time.time()) - sign.time) > SILENCE_SECONDS:
        state = "silent" if sign.pulses else "unknown"
    return {"state": state, "last_seen": timestamp(sign.time)}


def _at_coordinator(record: StudyRecord) -> Facts:
    return {
        "name": record.study.name,
        "analyst": record.study.asker,
        "method": "+".join(methods(record.study)),
        "formula": record.study.formula,
        "state": record.state if record.submitted or record.over else "queued",
        "stage": record.stage,
        "exchanges_left": record.exchanges_left if record.state == "running" else None,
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


def describe(facts: Facts, *, whole: bool = False) -> str:
    link = printable(facts["problem"] or "connected to the broker")
    lines = [f"{facts['party']}: {f'running, {link}' if facts['running'] else 'not running'}"]
    if facts.get("role") == "analyst":
        lines = [f"{facts['party']}: an analyst"]
    versions = {facts["party"]: facts["version"], **facts["versions"]}
    shown = (f"{name} {version or 'not heard from'}" for name, version in versions.items())
    lines.append(printable(f"Versions: {', '.join(shown)}"))
    for name, life in facts["signs_of_life"].items():
        if life["last_seen"]:
            lines.append(
                printable(f"{name}: {life['state']}, last sign of life {life['last_seen']}")
            )
    if (account := facts.get("privacy")) and (account["epsilon_spent"] or account["required"]):
        lines.append(f"Privacy budget: {site_view.budget(account)}")
    lines += [printable(f"warning: {text}") for text in facts["warnings"]]
    for study in facts["studies"]:
        lines += ["", describe_study(study, whole=whole)]
    return "\n".join(lines if facts["studies"] else [*lines, "No studies."])


def describe_study(study: Facts, *, whole: bool = False) -> str:
    stage = study.get("stage", study["state"])
    lines = [f"{study['name']} ({study['method']}): {study['state']}"]
    lines[0] += "" if stage == study["state"] else f", {stage}"
    if (left := study.get("exchanges_left")) and study["method"] != "plan":
        more = f"about {left - 1} more" if left > 1 else "likely the last"
        lines[0] += f" ({more})"
    if study.get("analyst"):
        lines.append(f"  analyst: {study['analyst']}")
    for wait in study.get("waiting_for", ()):
        reason = f": {wait['reason']}" if wait["reason"] else ""
        lines.append(f"  waiting for {wait['site']} since {wait['since']}{reason}")
    for each in study.get("freshness", ()):
        updated = f", last update {each['updated']}" if each["updated"] else ""
        lines.append(f"  {each['site']}: {each['state']}{updated}")
    lines += [f"  {warning}" for warning in study.get("warnings", ())]
    if study.get("error"):
        lines.append(f"  {study['error']}")
    if study["method"] == "plan":
        lines += (f"  {line}" for line in plan_status.lines(study, whole=whole))
    if "definition" in study:
        lines += (f"  {line}" for line in site_view.lines(study))
    return "\n".join(map(printable, lines + explorer.describe_facts(study)))
