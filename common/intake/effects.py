"""What a study of a treatment's effect must have, and cannot have."""

from collections.abc import Iterator

from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.models.base import get_family
from fedlogit.common.models.glm import Glm
from fedlogit.common.studies.study import Study

_OWN_KEYS = "estimator", "estimand", "truncate"
#: The keys that an effect goes with. Its errors are robust ones in any case.
EFFECT_KEYS = {
    "format", "name", "formula", "family", "variables", "complete_cases", "include",
    "condition_labels", "start", "site_effects", "robust", "cluster", "impute", "auxiliary", "seed",
    "sites", "deadline_hours", "skip_refusals", "times", "evaluate", "analyst", "plan", "effect",
    "treatment", *_OWN_KEYS,
}  # fmt: skip


def effect_rules(study: Study) -> Iterator[tuple[object, str]]:
    """Each with whether the study breaks it."""
    if not study.effect:
        yield from ((getattr(study, key), f"{key} needs effect") for key in _OWN_KEYS)
        return
    for key, field in Study.model_fields.items():
        used = key not in EFFECT_KEYS and getattr(study, key) != field.default
        yield used, f"effect does not go with {key}"
    formula, family = study.parsed, get_family(study.family)
    timed = formula.outcome.kind == "Surv"
    parts = {
        f"the family {study.family}": not (timed or isinstance(family, Glm)),
        "cbind()": formula.outcome.kind == "cbind",
        "offset()": formula.offsets,
        "a formula with no intercept": not formula.intercept,
        "a random intercept; use fixed site_effects, or cluster": study.random_intercept,
        "entry times": timed and len(formula.outcome.inner) > 2,
        "strata() of a column; make that a term": formula.strata,
    }
    yield from ((used, f"effect does not go with {name}") for name, used in parts.items())
    yield (
        timed and study.estimator not in (None, "weighting"),
        f"the estimator {study.estimator} does not go with Surv(); use weighting",
    )
    yield study.times and not timed, "times needs Surv(time, status) as the outcome"
    yield (
        study.truncate and study.estimand == "overlap",
        "truncate does not go with the estimand overlap, whose weights are all below 1",
    )
    if (name := study.treatment) is None:
        yield True, "effect needs a treatment (--treatment COL)"
        return
    yield name in formula.outcome.variables, f"the treatment {quoted(name)} is the outcome"
    alone = [t.factors[0] for t in formula.terms if len(t.factors) == 1]
    own = [factor for factor in alone if factor.variables == (name,)]
    yield (
        len(own) != 1 or own[0].kind not in ("column", "C"),
        f"the treatment {quoted(name)} must be a column with two levels, and a term by itself just "
        "once. It may be in interactions besides",
    )
    levels = study.variables[name].levels if name in study.variables else None
    yield (
        levels and len(levels) != 2 and not study.include,
        not_two_levels(name, levels or ()),
    )


def not_two_levels(name: str, levels: tuple[str, ...]) -> str:
    advice = "; keep two of them with `include`" * (len(levels) > 2)
    return (
        f"the treatment {quoted(name)} must have two levels, and it has {len(levels)}: "
        f"{listed(levels)}{advice}"
    )
