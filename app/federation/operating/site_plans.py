"""A person's dealings with plans at a site: deciding on them, and reading their results."""

import textwrap
from typing import Any, Literal

from fedlogit.common.base.spelling import hint, printable
from fedlogit.common.base.version import VERSION
from fedlogit.common.errors import InputError
from fedlogit.common.plans.outcome import AnalysisOutcome, PlanOutcome, PlanState
from fedlogit.common.plans.plan import text_digest
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.logic import Command
from fedlogit.common.runtime.store import Store
from fedlogit.federation.home import Home
from fedlogit.federation.operating import site_models
from fedlogit.federation.operating.studies import queued_decisions, store_of, view_of
from fedlogit.worker.explorer.site_model import SiteModel
from fedlogit.worker.plans.receipt import Note, receipt
from fedlogit.worker.plans.records import DECISIONS, SitePlan, finding, site_plans

Action = Literal["approve", "reject", "withdraw"]

#: With a person's own words, the faults must fit into a reason of 1,000 characters.
_LONGEST_FAULTS = 490
_ANALYSES_NAMED = 3


def named(store: Store, name: str) -> SitePlan | None:
    """The newest, since a coordinator that was restored or reset may use a name again."""
    return next((each for each in reversed(site_plans(store)) if each.name == name), None)


def has_plan(home: Home, name: str) -> bool:
    with view_of(home) as store:
        return named(store, name) is not None


def decision(store: Store, known: SitePlan) -> str:
    """On the newest revision, counting decisions that the worker has yet to take up."""
    found: str = known.standing.decision
    for command in queued_decisions(store, known.run):
        current = command.detail.get("revision") == known.latest.revision
        if command.action == "withdraw" or (command.action in DECISIONS and current):
            found = DECISIONS[command.action]
    return found


def decide(
    home: Home,
    name: str,
    action: Action,
    *,
    by: str,
    reason: str = "",
    revision: int | None = None,
    faults: bool = False,
    own_figures: bool = False,
) -> SitePlan:
    """With `revision`, it is refused if the plan has been amended since that one was shown.

    With `faults`, what the check on receipt found is added to the reason. `own_figures` is the
    separate consent to analyses that show this site's own totals. It may follow the approval.
    """
    with store_of(home) as store, store.transaction():
        known = named(store, name)
        if known is None:
            raise InputError(f"this site has no plan named {printable(name)}")
        now, latest = decision(store, known), known.latest.revision
        if known.ended:
            raise InputError(f"plan {name} is over ({known.ended})")
        if action != "withdraw" and revision not in (None, latest):
            raise InputError(f"{name} has been amended since it was shown; look at it again")
        if own_figures and not home.policy().allow_own_figures:
            raise InputError(f"{home.policy_path} has `allow_own_figures = false`")
        consents_late = own_figures and now == "approved"
        if now == DECISIONS[action] and not consents_late:
            return known
        if action != "withdraw" and now != "waiting" and not consents_late:
            advice = {
                "refused": f"the site refuses it: {known.refusal}",
                "approved": "it was approved; `withdraw` takes that back",
            }
            said = advice.get(now, f"it was {now}, and must be submitted again")
            raise InputError(printable(f"cannot {action} {name}: {said}"))
        if faults and (found := outward_faults(store, known)):
            reason = f"{reason.strip()[:500]} [{found}]" if reason.strip() else found
        detail = {"run": known.run, "revision": latest, "by": by, "reason": reason.strip()[:1000]}
        detail |= {"own_figures": True} if own_figures else {}
        store.queue_command(Command(action=action, study=name, detail=detail))
    return known


def outward_faults(store: Store, known: SitePlan) -> str:
    """What the approver may pass on with a rejection. It has no file, row or value."""
    checked, by_wording = receipt(store, known), dict[str, list[str]]()
    for fault in checked.faults if checked else ():
        by_wording.setdefault(fault.outward, []).extend(fault.analyses)
    text = "; ".join(f"{outward} (in {_some(names)})" for outward, names in by_wording.items())
    return textwrap.shorten(text, _LONGEST_FAULTS, placeholder=" and more")


def _some(analyses: list[str]) -> str:
    more = len(analyses) - _ANALYSES_NAMED
    return ", ".join(analyses[:_ANALYSES_NAMED]) + (f" and {more} more" if more > 0 else "")


def _of_receipt(store: Store, known: SitePlan) -> dict[str, Any]:
    """The risks and faults of the analyses that the newest approval did not cover."""
    checked = receipt(store, known)
    asked = set(known.new_analyses or known.plan.analyses)

    def told(notes: list[Note]) -> list[str]:
        own = ((note.text, [name for name in note.analyses if name in asked]) for note in notes)
        return [f"in {_some(names)}: {text}" for text, names in own if names]

    return {
        "checked": checked is not None,
        "risks": told(checked.risks) if checked else [],
        "faults": told(checked.faults) if checked else [],
    }


def facts(store: Store, known: SitePlan, site: str) -> dict[str, Any]:
    """For `status`, with the keys that a study has there."""
    plan, now = known.plan, decision(store, known)
    return {
        "name": known.name,
        "method": "plan",
        "state": known.ended or ("awaiting approval" if now == "waiting" else now),
        "analyst": known.latest.text.analyst,
        "purpose": plan.purpose,
        "reference": plan.reference,
        "revision": known.latest.revision,
        "digest": text_digest(known.latest.text.content),
        "expires": timestamp(plan.ends(known.first_seen)),
        "sites": list(known.latest.sites),
        "analyses": {name: study.formula for name, study in plan.analyses.items()},
        "new_analyses": known.new_analyses,
        "changed_terms": known.changed_terms,
        "refresh": known.refreshes,
        "row_changes": known.refresh and known.refresh.model_dump(),
        "own_figures": known.own_figures,
        "consented": known.consented,
        "left_out_of": known.left_out_of,
        "near_earlier": known.near_earlier,
        "frozen": known.frozen
        and known.frozen.model_dump(include={"rows", "erased"})
        | {"time": timestamp(known.frozen.time), "fingerprint": known.fingerprint},
        "allows_variations": plan.variations,
        "variations": {name: each.like for name, each in known.variations.items()},
        "results": [name for name in plan.analyses if name in known.findings],
        "to_come": known.to_come(site),
        "live_models": known.live_models(site),
        "decisions": [
            each.model_dump() | {"time": timestamp(each.time)} for each in known.decisions
        ],
        "reasons": [],
        **_of_receipt(store, known),
        "error": known.refusal or None,
    }


def result(home: Home, name: str) -> PlanOutcome:
    """The analyses that this site has served, as the coordinator has reported them."""
    with view_of(home) as store, store.snapshot():
        known = named(store, name)
        if known is None:
            advice = hint(name, (each.name for each in site_plans(store)))
            raise InputError(f"this site has no plan or live model named {printable(name)}{advice}")
        return outcome_at_site(store, known, home.name)


def analysis_at_site(store: Store, known: SitePlan, name: str, site: str) -> AnalysisOutcome | None:
    """What the coordinator has reported, or of a live model the site's own copy."""
    if name in known.findings:
        return finding(store, known.run, name)
    model = live_model(store, known, name)
    if not (model and model.study.plan):
        return None
    found = site_models.result(store, model, site)
    return AnalysisOutcome(state="settled", revision=model.study.plan.revision, result=found)


def live_model(store: Store, known: SitePlan, name: str) -> SiteModel | None:
    study = known.plan.analyses.get(name)
    if not (study and study.method == "explorer"):
        return None
    return site_models.named(store, known.plan.study_name(name))


def outcome_at_site(store: Store, known: SitePlan, site: str) -> PlanOutcome:
    unheard = AnalysisOutcome(
        state="cancelled" if known.ended else "running", stage="no result yet"
    )
    analyses = {
        name: analysis_at_site(store, known, name, site) or unheard
        for name, study in known.plan.analyses.items()
        if site in (study.sites or known.latest.sites)
    }
    revisions = [each.model_copy() for each in known.latest.history]
    for each in analyses.values():
        if each.result and each.revision <= len(revisions):
            revision = revisions[each.revision - 1]
            revision.exchanges = max(revision.exchanges, each.result.exchanges)
    state: PlanState = "running" if unheard in analyses.values() else "finished"
    if known.ended:
        state = "expired" if known.ended == "expired" else "cancelled"
    return PlanOutcome(
        plan=known.plan, analyst=known.latest.text.analyst, state=state, version=VERSION,
        updated=known.updated, ends=known.ends, revisions=revisions, sites={site: known.standing},
        analyses=analyses,
    )  # fmt: skip
