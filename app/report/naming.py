"""The outcome and the reference levels, read without expanding the formula.

Expanding `a*b` imports formulaic, which takes longer than all else in printing a result.
"""

import re

from fedlogit.common.base.spelling import fold
from fedlogit.common.formulas.design import INTERCEPT
from fedlogit.common.formulas.expressions import Factor, read_outcome
from fedlogit.common.formulas.tokens import Tokens, spell
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.results import StudyResult
from fedlogit.report.wording import Wording, in_words


def outcome(found: StudyResult) -> Factor:
    return read_outcome(Tokens(found.formula))


def event(found: StudyResult) -> str:
    factor = outcome(found)
    if factor.kind == "Surv":
        status = factor.inner[-1]
        return status.name if status.is_binary else f"{status.name} = {found.event}"
    if factor.kind == "cbind":
        return factor.inner[0].name
    return factor.name[2:-1] if factor.is_comparison else f"{factor.name} = {found.event}"


def subject(found: StudyResult) -> str:
    """For a title: `died`, not `died = 1`, but `status = dead`."""
    factor = outcome(found)
    if factor.kind == "Surv":
        status = factor.inner[-1]
        plain = fold(found.event or "1") in ("1", "yes", "true") and not status.is_binary
        return f"time to {Wording(found.variables).label(status.name) if plain else event(found)}"
    plain = fold(found.event or "1") in ("1", "yes", "true") and not factor.is_binary
    label = Wording(found.variables).label(factor.name)
    if factor.name.startswith("I(") and (plain or factor.is_comparison):
        return in_words(factor.name[2:-1], Wording(found.variables))
    if plain:
        return label
    return f"{label} = {found.event}" if factor.kind == "column" else event(found)


def outcome_levels(found: StudyResult) -> str:
    """How they are compared, for a family that models each."""
    variable = found.variables.get(outcome(found).name)
    return get_family(found.family, (variable and variable.levels) or ()).outcome_words()


def has_intercept(found: StudyResult) -> bool:
    """Thresholds take its place, and so does a baseline hazard."""
    replaced = bool(found.thresholds) or get_family(found.family).several_columns
    return replaced or any(row.term == INTERCEPT for row in found.coefficients)


def condition(found: StudyResult, text: str) -> str:
    """A condition of `include`, by its own label or else in the dictionary's words."""
    labels = {condition.strip(): label for condition, label in found.condition_labels.items()}
    return labels.get(text.strip()) or in_words(text, Wording(found.variables))


def outcome_class(found: StudyResult, level: str) -> str:
    factor, words = outcome(found), Wording(found.variables)
    name = in_words(factor.name[2:-1], words) if factor.is_comparison else words.label(factor.name)
    return f"{name}: {words.level(factor.name, level)}"


def references(found: StudyResult) -> dict[str, str]:
    """For each categorical predictor, the one level that has no contrast of its own."""
    terms = "".join(f":{fold(row.term)}" for row in found.coefficients)

    def has_contrast(name: str, level: str) -> bool:
        own, contrast = re.escape(fold(name)), re.escape(fold(f"[T.{level}]"))
        called = rf"((c|factor|as\.factor|relevel)\()+{re.escape(fold(spell(name)))}[,)][^\[]*"
        return bool(re.search(f":({own}|{called}){contrast}", terms))

    bare = {
        name: [level for level in variable.levels or () if not has_contrast(name, level)]
        for name, variable in found.variables.items()
    }
    return {name: levels[0] for name, levels in bare.items() if len(levels) == 1}
