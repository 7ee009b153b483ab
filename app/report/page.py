"""A result as HTML: the report for a clinician, and the short form for a notebook."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from fedlogit.common.base.spelling import printable
from fedlogit.common.studies.results import StudyResult
from fedlogit.report import (
    content,
    imputation,
    performance,
    printed,
    survival,
    table_one,
    treatment_effect,
)
from fedlogit.report.content import Table
from fedlogit.report.document import SHORT, Document, Picture
from fedlogit.report.scripts import in_order


def html(document: Document) -> str:
    """A page that stands alone."""
    # This imports matplotlib, which a notebook does not need.
    from fedlogit.report.svg import inline

    template = _environment().get_template("document.html.j2")
    return template.render(
        document=document,
        inline=inline,
        is_long=_is_long,
        kind_of=lambda block: type(block).__name__,
        verbatim=lambda text: escape(printable(text)),
    )


def _is_long(block: Table | Picture) -> bool:
    """Whether it may be split between pages."""
    shown = block.macro[1][0] if isinstance(block, Picture) and block.macro else block
    return len(getattr(shown, "rows", ())) > SHORT


def page(found: StudyResult) -> str:
    from fedlogit.report.sections import report

    return html(report(found))


def notebook(found: StudyResult, **values: Any) -> str:
    if found.effect:
        return _render("effect.html.j2", found, effect=treatment_effect)
    if found.curves:
        return _render("survival.html.j2", found, survival=survival, **values)
    return _render("notebook.html.j2", found, printed=printed, **values)


def for_console(found: StudyResult) -> str:
    """The short form of any result, with tables that a narrow screen can stack."""
    if found.description:
        return _render("table_one.html.j2", found, stacked=True)
    return notebook(found, stacked=True)


def console_table(table: Table) -> str:
    return _environment().get_template("console_table.html.j2").render(shown=table, stacked=True)


def table_page(found: StudyResult, *, whole: bool) -> str:
    """Table 1, as a page or as a part of one."""
    return page(found) if whole else _render("table_one.html.j2", found)


def _render(template: str, found: StudyResult, **values: Any) -> str:
    shared = {"found": found, "content": content, "performance": performance}
    shared |= {"table_one": table_one, "imputation": imputation}
    return _environment().get_template(template).render(shared | values)


def visible(value: object) -> object:
    """A direction override in a name could otherwise reverse the numbers beside it."""
    return in_order(value) if isinstance(value, str) and not isinstance(value, Markup) else value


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
