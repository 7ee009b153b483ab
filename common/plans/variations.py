"""Which models an analyst may add to a plan with `variations = true`, with no further approval."""

from dataclasses import replace

from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study


def is_variation(study: Study, approved: Study) -> bool:
    """It only drops terms of the approved model, or adds products of them."""
    same = {"name": approved.name, "formula": approved.formula}
    if not _can_vary(approved) or study.model_copy(update=same) != approved:
        return False
    ours, theirs = study.parsed, approved.parsed
    frames = [replace(formula, text="", terms=()) for formula in (ours, theirs)]
    terms = [set(term.factors) for term in theirs.terms]
    # A factor that was approved only within a product must not be taken out of it.
    return frames[0] == frames[1] and all(
        set(term.factors) == set().union(*(each for each in terms if each <= set(term.factors)))
        for term in ours.terms
    )


def on_rows_of(study: Study, approved: Study) -> Study:
    """A dropped column stays required. Without it one more patient could come in, and be seen."""
    required = tuple(need.name for need in study_needs(approved) if not need.optional)
    return study.model_copy(update={"complete_cases": required})


def _can_vary(study: Study) -> bool:
    """Imputed rows depend on the terms, and each private or live model has a cost of its own."""
    jobs = study.select, study.extend, study.validation, study.describe, study.survival
    return study.method == "glore" and not (
        any(jobs) or study.impute or study.private or study.effect
    )
