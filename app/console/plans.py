"""A plan's pages at a site: what is asked, the decision, and the results."""

from collections.abc import Sequence
from typing import Any

from flask import Blueprint, abort, redirect, render_template, request, url_for
from markupsafe import Markup
from werkzeug import Response

from fedlogit.common.plans.plan import text_digest
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.store import Store
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.wire.packing import digest
from fedlogit.console import analyses, earlier, results
from fedlogit.console.admission import decider
from fedlogit.federation.home import Home
from fedlogit.federation.operating import erasing, explorer, site_plans, site_view, studies
from fedlogit.report import page
from fedlogit.worker.disclosure.gate import definition
from fedlogit.worker.plans.receipt import Note, receipt
from fedlogit.worker.plans.records import DECISIONS, SitePlan, finding, site_plan

ACTIONS: dict[str, site_plans.Action] = {
    "approve": "approve", "reject": "reject", "withdraw": "withdraw",
}  # fmt: skip
_OWN_RISK = "No mask hides them, so this needs your separate consent below."
_LEFT_OUT = (
    "The other sites are asked for an analysis without this site. Subtracting its results can "
    "show this site's own figures, and this site cannot stop that."
)


def add_pages(routes: Blueprint, home: Home) -> None:
    @routes.get("/plan/<run>")
    def plan(run: str) -> str:
        with studies.view_of(home) as store:
            before = earlier.answered(store.audit_log(), but=run)
            with store.snapshot():
                view = _view(store, _find(store, run), home.name, before)
        return render_template("site_plan.html.j2", policy=home.policy(), **view)

    @routes.post("/plan/<run>")
    def decide_plan(run: str) -> Response:
        form = request.form
        action, revision = ACTIONS.get(form.get("decision", "")), form.get("revision", type=int)
        if action is None or revision is None:
            abort(400, "The form is incomplete. Open the plan again.")
        by, reason = decider(home), form.get("reason", "").strip()
        with studies.view_of(home) as store, store.snapshot():
            known = _newest(store, run)
            same = revision == known.latest.revision
            if action == "approve" and same and form.get("shown") != _as_shown(store, known):
                abort(409, "The site has checked the plan since it was shown. Look at it again.")
        site_plans.decide(
            home, known.name, action, by=by, reason=reason, revision=revision,
            faults=action == "reject" and "faults" in form,
            own_figures=action == "approve" and "own_figures" in form,
        )  # fmt: skip
        return redirect(url_for(".plan", run=run), 303)

    @routes.post("/plan/<run>/erase")
    def erase_rows(run: str) -> Response:
        if "sure" not in request.form:
            abort(400, "Tick the box to say that you mean it. Nothing was erased.")
        with studies.view_of(home) as store:
            name = _newest(store, run).name
        erasing.erase(home, name, by=decider(home))
        return redirect(url_for(".plan", run=run), 303)

    @routes.get("/plan/<run>/result/<analysis>")
    def plan_result(run: str, analysis: str) -> str:
        known, found = _result(home, run, analysis)
        table = page.for_console(found)
        return render_template(
            "site_result.html.j2", known=known, analysis=analysis, table=Markup(table),
            sentence=analyses.sentence(known.plan.analyses[analysis]),
        )  # fmt: skip

    @routes.get("/plan/<run>/result/<analysis>/report")
    def plan_report(run: str, analysis: str) -> str:
        return results.full_report(_result(home, run, analysis)[1])


def standing(store: Store, known: SitePlan, site: str) -> str:
    """In a few words, for the list of plans."""
    now = site_plans.decision(store, known)
    if known.ended:
        return known.ended
    if now == "waiting":
        return "an amendment waits" if known.approved else "waits"
    if now == "approved" and known.findings and not known.to_come(site):
        return "finished"
    return "approval taken back" if now == "withdrawn" else now


def _find(store: Store, run: str) -> SitePlan:
    return site_plan(store, run) or abort(404, "This site was never sent that plan.")


def _newest(store: Store, run: str) -> SitePlan:
    """Commands go by the plan's name, which a coordinator that was reset may use again."""
    known = _find(store, run)
    if (newest := site_plans.named(store, known.name)) and newest.run != run:
        abort(409, "A later plan has taken this one's name.")
    return known


def _result(home: Home, run: str, analysis: str) -> tuple[SitePlan, StudyResult]:
    with studies.view_of(home) as store, store.snapshot():
        known = _find(store, run)
        outcome = finding(store, run, analysis) if analysis in known.findings else None
    if not (outcome and outcome.result):
        abort(404, "This site has no result of that analysis.")
    return known, outcome.result


def _as_shown(store: Store, known: SitePlan) -> str:
    """An approval must not pass over a risk or a fault that was found after the page was drawn."""
    checked = receipt(store, known)
    notes = checked and [note.text for note in (*checked.risks, *checked.faults)]
    return digest([known.latest.revision, notes, known.own_figures, known.near_earlier]).hex()


def _view(
    store: Store, known: SitePlan, site: str, before: Sequence[earlier.Work]
) -> dict[str, Any]:
    plan, now, checked = known.plan, site_plans.decision(store, known), receipt(store, known)
    waits = now == "waiting" and not known.ended
    own = known.analyses_at(site)
    approved = known.approved.text.plan.analyses if known.approved else {}
    amends = waits and known.approved is not None
    new = [name for name in known.new_analyses if name in own] if amends else own
    to_erase = any(
        each.action == "erase"
        for each in store.queued_commands()
        if each.detail.get("run") == known.run
    )
    # Other sites change what each total shows, so every analysis is then to be judged again.
    judged = own if "sites" in known.changed_terms else new
    asked = [plan.analyses[name] for name in judged]
    read_before = analyses.columns(approved.values()) if amends else {}

    def row(name: str) -> dict[str, Any]:
        study, old = plan.analyses[name], approved.get(name)
        variation = known.variations.get(name)
        return {
            "name": name,
            "sentence": analyses.sentence(study),
            "patients": list(analyses.patients(study)),
            "counts": checked.patients.get(name) if checked else None,
            "whole": list(site_view.settings(definition(study) | {"name": name}))[1:],
            "varies": variation.like if variation and known.still_varies(name) else None,
            "changed": earlier.difference(old, study) if amends and old and old != study else None,
            "earlier": earlier.nearest(study, known.latest.sites, before) if waits else None,
            "model": site_plans.live_model(store, known, name),
            "outcome": finding(store, known.run, name) if name in known.findings else None,
        }

    def of_judged(notes: Sequence[Note]) -> list[Note]:
        cut = ([name for name in note.analyses if name in judged] for note in notes)
        pairs = zip(notes, cut, strict=True)
        return [note.model_copy(update={"analyses": names}) for note, names in pairs if names]

    queued = [
        {"decision": DECISIONS[each.action], "time": None} | each.detail
        for each in studies.queued_decisions(store, known.run)
        if each.action in DECISIONS
    ]
    made = [each.model_dump() | {"time": timestamp(each.time)} for each in known.decisions]
    last_day = plan.ends(known.first_seen) if waits else known.ends
    return {
        "known": known, "plan": plan, "now": now, "waits": waits, "amends": amends,
        "standing": standing(store, known, site), "shown": _as_shown(store, known),
        "digest": text_digest(known.latest.text.content), "until": timestamp(last_day - 1)[:10],
        "checked": checked, "total": len(judged),
        "risks": [*_own_figures(known), *of_judged(checked.risks if checked else [])],
        "frozen_at": known.frozen and timestamp(known.frozen.time),
        "erasing": to_erase, "live_models": known.live_models(site),
        "faults": of_judged(checked.faults) if checked else [],
        "passed_on": site_plans.outward_faults(store, known),
        "rows": [row(name) for name in judged],
        "unchanged": [row(name) for name in own if name not in judged],
        "removed": [name for name in approved if name not in plan.analyses] if amends else [],
        "elsewhere": {n: analyses.sentence(s) for n, s in plan.analyses.items() if n not in own},
        "changes": _changes(known) if amends else [],
        "columns": {k: v for k, v in analyses.columns(asked).items() if k not in read_before},
        "leaves": analyses.what_leaves(asked, known.latest.sites),
        "decisions": made + queued, "queued": bool(queued),
        "live": explorer.plan_troubles(store, known.run),
    }  # fmt: skip


def _own_figures(known: SitePlan) -> list[Note]:
    by_reason: dict[str, list[str]] = {}
    for name, reasons in known.own_figures.items():
        for reason in reasons:
            text = f"An analysis would show this site's own figures. {reason} {_OWN_RISK}"
            by_reason.setdefault(text, []).append(name)
    if known.left_out_of:
        by_reason[_LEFT_OUT] = known.left_out_of
    return [Note(text=text, analyses=names) for text, names in by_reason.items()]


def _changes(known: SitePlan) -> list[str]:
    """What an amendment changes beside its analyses."""
    assert known.approved is not None
    before, now = known.approved.text.plan, known.plan
    words = {
        "purpose": f"The purpose has changed. It was: {before.purpose}",
        "reference": f"The reference has changed. It was: {before.reference or 'none'}",
        "expires": f"The last day has changed. It was {timestamp(known.ends - 1)[:10]}.",
        "variations": "The analyst asks to add variations without a further approval."
        if now.variations
        else "The analyst may add no more variations without an approval.",
        "sites": f"The sites have changed. They were {analyses.listing(known.approved.sites)}.",
    }
    return [words.get(key, f"It changes {key}.") for key in known.changed_terms]
