"""The pages of the coordinator or an analyst: sites, studies and their reports."""

from flask import Blueprint, abort, render_template
from markupsafe import Markup

from fedlogit.common.errors import FedlogitError
from fedlogit.common.studies.results import StudyResult
from fedlogit.federation.home import Home
from fedlogit.federation.operating import status, studies
from fedlogit.report import page, plots, svg
from fedlogit.report.terms import Terms

MENU = {"pages.overview": "Sites and studies"}


def full_report(found: StudyResult) -> str:
    return page.page(found)


def pages(home: Home) -> Blueprint:
    routes = Blueprint("pages", __name__)

    @routes.get("/")
    def overview() -> str:
        return render_template("federation.html.j2", facts=status.status(home))

    @routes.get("/study/<name>")
    def study(name: str) -> str:
        known = {each["name"]: each for each in status.status(home)["studies"]}
        facts = known.get(name) or abort(404, "There is no such study.")
        try:
            found = studies.result(home, name, None)
        except FedlogitError:  # the page says why there is none
            return render_template("study.html.j2", study=facts, table=None, figures=[])
        figures = []
        if found.posterior:
            drawn = plots.convergence(found, Terms(found)), plots.drift(found)
            figures = [svg.inline(picture) for picture in drawn if picture]
        table = Markup(
            page.table_page(found, whole=False) if found.description else page.notebook(found)
        )
        return render_template("study.html.j2", study=facts, table=table, figures=figures)

    @routes.get("/study/<name>/report")
    def report(name: str) -> str:
        return full_report(studies.result(home, name, None))

    return routes
