"""A model's tables of estimates and tests, for the terminal, a notebook and the console."""

from collections import Counter
from dataclasses import replace

from fedlogit.common.studies.results import StudyResult
from fedlogit.report import content, inference, manuscript
from fedlogit.report.content import Table
from fedlogit.report.terms import Terms


def estimates(found: StudyResult) -> list[Table | None]:
    """Where a coefficient is only a part of an effect, the effects and tests are the report's."""
    # Expanding a formula is slow, and a model of plain columns has no need of it.
    if any(sign in row.term for row in found.coefficients for sign in ":("):
        terms = Terms(found)
        if partial := parts_of_effects(terms):
            effects = manuscript.effects(found, terms)
            title = f"{inference.ratio_name(found) or 'effect'}s".capitalize()
            return [
                content.coefficients(found, partial=partial),
                replace(effects, title=title),
                manuscript.joint_tests(found, terms),
            ]
    return [content.coefficients(found), content.joint_tests(found), content.crude(found)]


def parts_of_effects(terms: Terms) -> set[str]:
    """The coefficients of products, and those of a variable that is in several terms."""
    used = (
        {name for f in term.factors for name in f.variables} for term in terms.design.formula.terms
    )
    shared = {name for name, times in Counter(n for own in used for n in own).items() if times > 1}
    return {
        name
        for name, parts in zip(terms.names, terms.parts, strict=True)
        if len(parts) > 1 or any(shared.intersection(part.factor.variables) for part in parts)
    }
