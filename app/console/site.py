"""The pages of a site: its work, its single studies, its policy and its audit log."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from flask import Blueprint, abort, redirect, render_template, request, url_for
from werkzeug import Response

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.runtime.store import Store
from fedlogit.console import analyses, earlier, history, live_model, plans, wording
from fedlogit.console.admission import decider
from fedlogit.federation.enrolment import consent
from fedlogit.federation.home import Home
from fedlogit.federation.operating import (
    audit_log,
    explorer,
    site_plans,
    site_view,
    status,
    studies,
)
from fedlogit.federation.policy_file import outdated_warning
from fedlogit.site_data.check import check_site
from fedlogit.worker.disclosure.account import statement
from fedlogit.worker.disclosure.gate import SiteStudy, site_studies
from fedlogit.worker.plans import records
from fedlogit.worker.reading.sources import open_dataset

MENU = {
    "pages.overview": "Plans and studies",
    "pages.policy": "Policy",
    "pages.roster": "Roster",
    "pages.audit": "Audit log",
}

_ENTRIES_A_PAGE = 100
_PAST_STUDIES_LISTED = 50


def _single_studies(store: Store) -> dict[str, SiteStudy]:
    """By run. The analyses of a plan are decided on the plan's page."""
    return {each.run: each for each in site_studies(store) if not each.study.plan}


def _find(store: Store, run: str) -> SiteStudy:
    found = _single_studies(store).get(run)
    return found or abort(404, "That study is over, or this site was never asked to join it.")


def _facts(home: Home, store: Store, site_study: SiteStudy) -> dict[str, Any]:
    run = site_study.run
    facts = site_view.at_site(site_study, home.policy()) | explorer.site_facts(store, run)
    facts |= site_view.of_receipt(store, run)
    queued = [command.action for command in studies.queued_decisions(store, run)]
    waits = status.awaits_approval(facts) and not queued
    return facts | {"run": run, "waits": waits, "queued": queued[-1] if queued else None}


def _work(home: Home, store: Store) -> Iterator[dict[str, Any]]:
    """A line for each plan, and for each single study that is open."""
    for known in reversed(records.site_plans(store)):
        state = plans.standing(store, known, home.name)
        waits = site_plans.decision(store, known) == "waiting" and not known.ended
        yield {
            "page": ".plan", "run": known.run, "name": known.name, "state": state,
            "analyst": known.latest.text.analyst, "about": known.plan.purpose,
            "group": "waits" if waits else "open" if state == "approved" else "ended",
            "troubled": bool(explorer.plan_troubles(store, known.run)),
        }  # fmt: skip
    for each in _single_studies(store).values():
        facts = _facts(home, store, each)
        yield facts | {
            "page": ".study", "about": each.study.formula,
            "state": f"decided: {facts['queued']}" if facts["queued"] else facts["state"],
            "group": "waits" if facts["waits"] else "open",
            "troubled": bool(explorer.troubles(facts)),
        }  # fmt: skip


def _in_words(site_study: SiteStudy) -> dict[str, Any]:
    study = site_study.study
    try:
        return {
            "sentence": analyses.sentence(study),
            "patients": list(analyses.patients(study)),
            "leaves": analyses.what_leaves([study], site_study.sites),
        }
    except InputError as error:
        return {"sentence": f"The worker refuses it: {error}.", "patients": [], "leaves": []}


def pages(home: Home, data: Path | None) -> Blueprint:
    routes = Blueprint("pages", __name__)
    plans.add_pages(routes, home)
    live_model.add_page(routes, home)

    @routes.get("/")
    def overview() -> str:
        past: dict[str, history.PastStudy] = {}
        with studies.view_of(home) as store:
            with suppress(FedlogitError):  # The audit log's own page says that it is broken.
                past = history.past_studies(store.audit_log())
            with store.snapshot():
                work, models = list(_work(home, store)), live_model.listed(store)
        for each in work:
            past.pop(each["run"], None)
        work += (
            {
                "page": ".study", "run": run, "name": each.name, "state": each.state,
                "analyst": each.analyst, "about": each.formula, "group": "ended", "troubled": False,
            }
            for run, each in list(past.items())[::-1][:_PAST_STUDIES_LISTED]
        )  # fmt: skip
        facts = status.status(home)
        return render_template(
            "site.html.j2", facts=facts, work=work, models=models,
            budget=site_view.budget(facts["privacy"]),
            older=max(len(past) - _PAST_STUDIES_LISTED, 0),
        )  # fmt: skip

    @routes.get("/study/<run>")
    def study(run: str) -> str:
        with studies.view_of(home) as store:
            log = store.audit_log()
            past = history.past_studies(log).get(run)
            with store.snapshot():
                if past and run not in _single_studies(store):
                    return render_template("ended.html.j2", study=past)
                found = _find(store, run)
                facts, shown = _facts(home, store, found), studies.as_shown(store, found)
        return render_template(
            "decision.html.j2",
            study=facts,
            shown=shown,
            risks=wording.risks_of(found.pending) + facts.get("risks", []),
            held=explorer.troubles(facts),
            earlier=earlier.nearest(found.study, found.sites, earlier.answered(log, but=run)),
            decisions=past.decisions if past else [],
            whole=list(site_view.settings(facts["definition"])),
            **_in_words(found),
        )

    @routes.post("/study/<run>")
    def decide(run: str) -> Response:
        form = request.form
        action = plans.ACTIONS.get(form.get("decision", ""))
        if action is None or not form.get("shown"):
            abort(400, "The form is incomplete. Open the study again.")
        with studies.view_of(home) as store:
            name = _find(store, run).study.name
        reason = form.get("reason", "")
        studies.decide(home, name, action, by=decider(home), reason=reason, shown=form["shown"])
        return redirect(url_for(".study", run=run), 303)

    @routes.get("/study/<run>/check")
    def check(run: str) -> str:
        with studies.view_of(home) as store:
            found, layout = _find(store, run).study, home.data_settings()
        if data is None and layout.sql is None:
            abort(409, "To check the data here, start the console with the worker's --data.")
        outcome = check_site(found, open_dataset(data, layout), home.policy())
        return render_template("check.html.j2", name=found.name, run=run, check=outcome)

    @routes.get("/policy")
    def policy() -> str:
        own = home.policy()
        with studies.view_of(home) as store, store.snapshot():
            budget = site_view.budget(statement(store, own))
        return render_template(
            "policy.html.j2", rules=list(wording.rules(own)), warning=outdated_warning(home),
            path=home.policy_path, unattended=wording.unattended(own), budget=budget,
            format=own.format,
        )  # fmt: skip

    @routes.route("/roster", methods=["GET", "POST"])
    def roster() -> Response | tuple[str, int]:
        form, problem = request.form, ""
        typed = form.get("fingerprint", "")
        if request.method == "POST":
            try:
                consent.accept(home, typed, form.getlist("heard"), form.get("shown", ""))
                return redirect(url_for(".roster"), 303)
            except InputError as error:
                problem = str(error)
        page = render_template(
            "roster.html.j2", offer=consent.waiting(home), problem=problem, typed=typed,
            pinned=home.roster() if home.roster_path.exists() else None,
        )  # fmt: skip
        return page, 409 if problem else 200

    @routes.get("/audit")
    def audit() -> str:
        words, page = request.args.get("q", ""), max(request.args.get("page", 1, type=int), 1)
        with studies.view_of(home) as store:
            try:
                log, broken = store.audit_log(), None
            except FedlogitError as error:
                log, broken = [], str(error)
        name = request.args.get("name", "")
        found = [
            entry
            for entry in reversed(audit_log.narrowed(log, name) if name and log else log)
            if all(word in audit_log.describe(entry).lower() for word in words.lower().split())
        ]
        some = found[(page - 1) * _ENTRIES_A_PAGE : page * _ENTRIES_A_PAGE]
        return render_template(
            "audit.html.j2",
            entries=[entry | {"details": audit_log.details(entry)} for entry in some],
            total=len(log), matching=len(found), head=log[-1]["hash"] if log else None,
            name=name, names=audit_log.names_in(log),
            broken=broken, words=words, page=page, more=len(found) > page * _ENTRIES_A_PAGE,
        )  # fmt: skip

    return routes
