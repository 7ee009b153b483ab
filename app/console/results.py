"""The pages of the coordinator or an analyst: sites, studies, plans and their reports."""

import time
from functools import partial
from typing import Any

from flask import Blueprint, abort, render_template
from markupsafe import Markup

from fedlogit.common.plans.outcome import PlanOutcome
from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.studies.results import StudyResult
from fedlogit.console import last_known
from fedlogit.console.last_known import Known
from fedlogit.federation.home import Home
from fedlogit.report import over_time, page, plan_report, svg
from fedlogit.report.lateness import lateness
from fedlogit.report.terms import Terms

MENU = {"pages.overview": "Sites and studies"}

#: The states in which a study or plan can change with no action from its analyst.
_MOVING = "queued", "running", "settled", "blocked"
#: Each page of an analyst leaves a request with the broker, so a silent coordinator gets fewer.
_REFRESH_SECONDS, _SILENT_REFRESH_SECONDS = 15, 60


def full_report(found: StudyResult) -> str:
    return page.page(found)


def shown(found: StudyResult | None) -> dict[str, Any]:
    """A result's tables, and the figures of a live model, as `pieces.result` takes them."""
    drawn = []
    if found and found.posterior:
        drawn = [over_time.history(found, Terms(found), narrow=True)]
        drawn.append(over_time.calibration(found.posterior.calibration, narrow=True))
    return {
        "table": found and Markup(page.for_console(found)),
        "figures": [(picture, svg.inline(picture)) for picture in drawn if picture],
    }


def _is_moving(work: dict[str, Any]) -> bool:
    """A plan that has finished may have a live model, which goes on."""
    return any(state in _MOVING for state in (work["state"], *work.get("analyses", {}).values()))


def _render(template: str, known: Known, work: list[dict[str, Any]], **values: Any) -> str:
    refresh = None
    if known.silence or known.result_time or any(map(_is_moving, work)):
        refresh = _SILENT_REFRESH_SECONDS if known.silence else _REFRESH_SECONDS
    drawn = timestamp(time.time())
    return render_template(template, known=known, refresh=refresh, drawn=drawn, **values)


def pages(home: Home) -> Blueprint:
    routes = Blueprint("pages", __name__)
    look = partial(last_known.at_coordinator, home)
    ask = last_known.Analyst(home).known if home.is_analyst else look

    def find(name: str) -> tuple[Known, dict[str, Any]]:
        known = ask(name)
        work = known.named(name)
        if not work and known.silence and home.is_analyst:
            abort(503, f"{known.silence}, and it has told this home of no such study or plan.")
        return known, work or abort(404, "There is no such study or plan.")

    def of_analysis(known: Known, analysis: str) -> StudyResult:
        own = known.result.analyses.get(analysis) if isinstance(known.result, PlanOutcome) else None
        return own.result if own and own.result else abort(404, "That analysis has no result.")

    @routes.get("/")
    def overview() -> str:
        known = ask()
        return _render("federation.html.j2", known, known.facts["studies"], facts=known.facts)

    @routes.get("/study/<name>")
    def study(name: str) -> str:
        known, work = find(name)
        if work["method"] != "plan":
            found = known.result if isinstance(known.result, StudyResult) else None
            return _render("study.html.j2", known, [work], study=work, **shown(found))
        outcome = known.result if isinstance(known.result, PlanOutcome) else None
        rows = _analyses(work, outcome)
        return _render("plan.html.j2", known, [work], study=work, outcome=outcome, rows=rows)

    @routes.get("/study/<name>/analysis/<analysis>")
    def analysis(name: str, analysis: str) -> str:
        known, work = find(name)
        found = of_analysis(known, analysis)
        own = {"state": work["analyses"].get(analysis)}
        values = {"plan": name, "analysis": analysis, **shown(found)}
        return _render("analysis.html.j2", known, [own], **values)

    @routes.get("/study/<name>/report")
    @routes.get("/study/<name>/analysis/<analysis>/report")
    def report(name: str, analysis: str | None = None) -> str:
        known, work = find(name)
        if analysis is not None:
            return full_report(of_analysis(known, analysis))
        if isinstance(known.result, PlanOutcome):
            return page.html(plan_report.report(known.result, ()))
        if known.result is None:
            abort(409, f"There is no result. {known.silence or work['error'] or work['stage']}.")
        return full_report(known.result)

    return routes


def _analyses(plan: dict[str, Any], outcome: PlanOutcome | None) -> list[dict[str, Any]]:
    """The states are the newest that are known. The results may be from an earlier reply."""
    rows = []
    for name, state in plan["analyses"].items():
        row = {"name": name, "state": state, "error": plan["errors"].get(name)}
        if outcome and (own := outcome.analyses.get(name)):
            row |= {
                "formula": outcome.plan.analyses[name].formula,
                "late": lateness(outcome, name),
                "stage": own.stage if own.state == state == "running" else "",
                "result": own.result,
            }
        rows.append(row)
    return rows
