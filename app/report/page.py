"""A result as HTML: the report for a clinician, and the short form for a notebook."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from fedlogit.common.results import Findings
from fedlogit.common.spelling import printable
from fedlogit.report import content, numbers
from fedlogit.report.content import Column, Table
from fedlogit.report.terms import Terms

_MEANINGS = {
    "AUC": "How often a patient with the event gets a higher risk than one without. "
    "0.5 is chance and 1 is perfect.",
    "Hosmer-Lemeshow": "A small p suggests that predicted and observed rates differ. "
    "With many patients, even a slight difference gives a small p.",
    "Brier score": "The mean squared error of the risks; lower is better. "
    "Scaled, 1 is no better than giving everyone the overall rate.",
    "Calibration intercept": "Ideally 0. Above 0, the risks are too low overall.",
    "Calibration slope": "Ideally 1. Below 1, the risks are too extreme.",
}


def page(found: Findings) -> str:
    from fedlogit.report import plots

    terms = Terms(found)
    return _render(
        "report.html.j2",
        found,
        terms,
        figures=plots.figures(found, terms),
        history_terms=plots.HISTORY_TERMS,
        effects=_effects(found, terms),
        meanings=_MEANINGS,
    )


def notebook(found: Findings) -> str:
    return _render("notebook.html.j2", found, Terms(found))


def _effects(found: Findings, terms: Terms) -> Table:
    rows = terms.effects
    values, intervals = content.effects(found, rows)
    tested = found.method != "explorer"
    return Table(
        [
            Column("Predictor", [terms.labels[row.term] for row in rows], numeric=False),
            Column("Odds ratio" if found.family == "binomial" else "Difference", values),
            Column(content.interval_name(found), intervals),
            Column("p", [numbers.p_value(row.p_value, brief=True) * tested for row in rows]),
        ]
    )


def _render(template: str, found: Findings, terms: Terms, **values: Any) -> str:
    shared = {"found": found, "terms": terms, "content": content, "numbers": numbers}
    return _environment().get_template(template).render(shared | values)


def _visible(value: object) -> object:
    """A direction override in a name could otherwise reverse the numbers beside it."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("fedlogit.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
