"""A result as HTML: the report for a clinician, and the short form for a notebook."""

from datetime import datetime
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fedlogit.common.base.spelling import printable
from fedlogit.common.base.version import VERSION
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import (
    content,
    flow,
    imputation,
    inference,
    methods,
    naming,
    numbers,
    performance,
    printed,
    table_one,
)
from fedlogit.report.terms import Terms

_MEANINGS = {
    "AUC": "How often a patient with the event gets a higher risk than one without. "
    "0.5 is chance and 1 is perfect.",
    "Hosmer-Lemeshow": "A small p suggests that predicted and observed rates differ. "
    "With many patients, even a slight difference gives a small p.",
    "Brier score": "The mean squared error of the risks; lower is better. "
    "Scaled, 0 is no better than giving everyone the overall rate, and 1 is perfect.",
    "Calibration intercept": "Ideally 0. Above 0, the predictions are too low overall.",
    "Calibration slope": "Ideally 1. Below 1, the predictions are too extreme.",
    "Observed / expected": "Ideally 1. Above 1, the model predicts less than was seen.",
}


def page(found: StudyResult) -> str:
    # These import matplotlib, which a notebook does not need.
    from fedlogit.report import curves, forest, manuscript, plots

    terms = Terms(found)
    beside = next(iter(manuscript.beside(found, terms)), None)
    return _render(
        "report.html.j2",
        found,
        terms=terms,
        figures=plots.figures(found, terms),
        curves=curves.curves(found, terms),
        history_terms=plots.HISTORY_TERMS,
        beside=beside,
        forest=forest.forest(found, terms, beside.rows(terms.effects) if beside else ()),
        manuscript=manuscript,
        meanings=_MEANINGS,
    )


def notebook(found: StudyResult) -> str:
    return _render("notebook.html.j2", found, printed=printed)


def table_page(found: StudyResult, *, whole: bool) -> str:
    """Table 1, as a page or as a part of one."""
    return _render("table_one.html.j2", found, whole=whole)


def _render(template: str, found: StudyResult, **values: Any) -> str:
    shared = {"found": found, "content": content, "naming": naming, "numbers": numbers}
    shared |= {"performance": performance, "inference": inference}
    shared |= {"table_one": table_one, "flow": flow, "methods": methods, "imputation": imputation}
    shared |= {"version": VERSION, "today": datetime.now().astimezone().date().isoformat()}
    return _environment().get_template(template).render(shared | values)


def visible(value: object) -> object:
    """A direction override in a name could otherwise reverse the numbers beside it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("fedlogit.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
