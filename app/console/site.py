"""The pages of a site: its studies, its policy and its audit log."""

from pathlib import Path
from typing import Any

from flask import Blueprint, abort, redirect, render_template, request, url_for
from werkzeug import Response

from fedlogit.common.errors import FedlogitError, InputError
from fedlogit.common.runtime.store import Store
from fedlogit.console import wording
from fedlogit.federation.enrolment import consent
from fedlogit.federation.home import Home
from fedlogit.federation.operating import explorer, site_view, status, studies
from fedlogit.federation.policy_file import outdated_warning
from fedlogit.site_data.check import check_site
from fedlogit.worker.disclosure.gate import SiteStudy, site_studies
from fedlogit.worker.reading.sources import open_dataset

MENU = {
    "pages.overview": "Studies",
    "pages.policy": "Policy",
    "pages.roster": "Roster",
    "pages.audit": "Audit log",
}

_ENTRIES_A_PAGE = 100


def _find(store: Store, run: str) -> SiteStudy:
    found = next((each for each in site_studies(store) if each.run == run), None)
    return found or abort(404, "That study is over, or this site was never asked to join it.")


def _facts(home: Home, store: Store, site_study: SiteStudy) -> dict[str, Any]:
    run = site_study.run
    facts = site_view.at_site(site_study, home.policy()) | explorer.site_facts(store, run)
    queued = [command.action for command in studies.queued_decisions(store, run)]
    waits = status.awaits_approval(facts) and not queued
    return facts | {"run": run, "waits": waits, "queued": queued[-1] if queued else None}


def pages(home: Home, data: Path | None) -> Blueprint:
    routes = Blueprint("pages", __name__)

    @routes.get("/")
    def overview() -> str:
        with studies.view_of(home) as store, store.snapshot():
            found = [_facts(home, store, each) for each in site_studies(store)]
        facts = status.status(home)
        budget = site_view.budget(facts["privacy"])
        return render_template("site.html.j2", facts=facts, studies=found, budget=budget)

    @routes.get("/study/<run>")
    def study(run: str) -> str:
        with studies.view_of(home) as store:
            log = store.audit_log()
            with store.snapshot():
                found = _find(store, run)
                facts, shown = _facts(home, store, found), studies.as_shown(store, found)
        return render_template(
            "decision.html.j2",
            study=facts,
            shown=shown,
            purpose=wording.purpose(found.study),
            patients=list(wording.patients(facts["definition"], facts["columns"])),
            leaves=list(wording.what_leaves(facts)),
            held=explorer.describe_facts(facts),
            earlier=wording.nearest_earlier(run, log),
            whole=list(site_view.settings(facts["definition"])),
        )

    @routes.post("/study/<run>")
    def decide(run: str) -> Response:
        form = request.form
        if form.get("decision") not in ("approve", "reject") or not form.get("shown"):
            abort(400, "The form is incomplete. Open the study again.")
        with studies.view_of(home) as store:
            name = _find(store, run).study.name
        studies.decide(
            home, name, "approve" if form["decision"] == "approve" else "reject",
            reason=form.get("reason", ""), shown=form["shown"],
        )  # fmt: skip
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
        rules, warning = list(wording.rules(home.policy())), outdated_warning(home)
        return render_template(
            "policy.html.j2", rules=rules, warning=warning, path=home.policy_path
        )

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
        found = [
            entry
            for entry in reversed(log)
            if all(word in status.describe_entry(entry).lower() for word in words.lower().split())
        ]
        some = found[(page - 1) * _ENTRIES_A_PAGE : page * _ENTRIES_A_PAGE]
        return render_template(
            "audit.html.j2",
            entries=[entry | {"details": status.entry_details(entry)} for entry in some],
            total=len(log), matching=len(found), head=log[-1]["hash"] if log else None,
            broken=broken, words=words, page=page, more=len(found) > page * _ENTRIES_A_PAGE,
        )  # fmt: skip

    return routes
