"""What a study of a Cox model cannot have."""

import math
from collections.abc import Iterator

from fedlogit.common.stats.time_grid import spaced
from fedlogit.common.studies.absolute_risk import baseline_until
from fedlogit.common.studies.follow_up import MAX_GROUPS, strata_levels
from fedlogit.common.studies.study import Study


def cox_rules(study: Study) -> Iterator[tuple[object, str]]:
    """Each with whether the study breaks it."""
    formula = study.parsed
    timed = formula.outcome.kind == "Surv"
    yield study.periods and not timed, "periods needs the family cox, with Surv() as the outcome"
    for name in "validation", "impute", "penalty":
        yield study.periods and getattr(study, name), f"periods does not go with {name}"
    yield (
        list(study.periods) != spaced(study.periods),
        "each of `periods` must be at least 5% later than the one before",
    )
    for time in study.times if study.validation else ():
        assert study.validation
        baseline_until(study.validation, time)
    if not timed or study.survival or study.describe:
        return
    yield not formula.terms, "a Cox model needs a predictor; for a curve, use `fedlogit survival`"
    strata = math.prod(len(levels) or 1 for levels in strata_levels(study))
    yield (
        strata > MAX_GROUPS,
        f"one baseline for all sites can have at most {MAX_GROUPS} strata, not {strata}; if each "
        "lies within a site, add strata(site)",
    )
