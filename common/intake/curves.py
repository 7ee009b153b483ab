"""What a study of survival curves cannot have."""

import math
from collections.abc import Iterator

from fedlogit.common.base.spelling import quoted
from fedlogit.common.stats.time_grid import spaced
from fedlogit.common.studies.follow_up import MAX_GROUPS, group_factors
from fedlogit.common.studies.study import Study

#: The keys that curves go with. Any other says how a model is fitted or judged.
CURVE_KEYS = {
    "format", "name", "formula", "family", "variables", "complete_cases", "include", "seed",
    "sites", "deadline_hours", "skip_refusals", "survival", "times", "evaluate", "analyst", "plan",
}  # fmt: skip
_TIMES = "times needs survival, or a validation or an effect"


def curve_rules(study: Study) -> Iterator[tuple[object, str]]:
    """Each with whether the study breaks it."""
    formula, outcome = study.parsed, study.parsed.outcome
    timed = outcome.kind == "Surv"
    if not study.survival:
        yield study.times and not (study.validation or study.effect), _TIMES
        yield (
            formula.competing and not study.describe,
            "a factor as the status is for the cumulative incidence that `survival` gives. In a "
            "model, say which event is meant, as in Surv(time, status == 1)",
        )
        return
    yield not timed, "survival needs Surv(time, status) as the outcome"
    for key, field in Study.model_fields.items():
        used = key not in CURVE_KEYS and getattr(study, key) != field.default
        yield used, f"survival does not go with {key}"
    parts = {
        "entry times": len(outcome.inner) > 2,
        "strata()": formula.strata or formula.by_site,
        "offset()": formula.offsets,
        "a random intercept": formula.site_intercept or formula.group,
        "rcs()": any(factor.kind == "rcs" for factor in formula.factors),
    }
    yield from ((used, f"survival does not go with {name}") for name, used in parts.items())
    for term in formula.terms:
        yield (
            len(term.factors) > 1,
            f"survival does not go with the interaction {quoted(term.name)}; join the groups "
            "with +, and each combination gets a curve",
        )
    groups = math.prod(map(len, group_factors(study).values()))
    yield groups > MAX_GROUPS, f"survival can have at most {MAX_GROUPS} groups, not {groups}"
    yield (
        list(study.times) != spaced(study.times),
        "each of `times` must be at least 5% later than the one before, or the estimates could "
        "show when one patient's event was",
    )
