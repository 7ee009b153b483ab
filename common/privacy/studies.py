"""What a private study costs, what it must declare, and what it cannot have."""

import math
from collections.abc import Iterator

from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import get_family
from fedlogit.common.privacy.accounting import DEFAULT_DELTA, rho_of
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.results import Privacy
from fedlogit.common.studies.study import Study


def privacy_of(study: Study) -> Privacy:
    assert study.epsilon is not None
    return Privacy(epsilon=study.epsilon, delta=study.delta or DEFAULT_DELTA)


def cost(study: Study) -> float:
    """In rho."""
    privacy = privacy_of(study)
    return rho_of(privacy.epsilon, privacy.delta)


def check_private(study: Study) -> None:
    """Raises InputError."""
    if not study.private:
        if study.delta is not None:
            raise InputError("delta needs epsilon")
        return
    if refused := [name for name, used in _without_private_form(study) if used]:
        verb = "has" if len(refused) == 1 else "have"
        raise InputError(
            f"epsilon does not go with {' or '.join(refused)}, which {verb} no private form"
        )
    unbounded = []
    for need in study_needs(study):
        variable = need.variable
        if need.kind != "binary" and not variable.levels:
            if variable.range is None or not math.isfinite(variable.range[1] - variable.range[0]):
                unbounded.append(need.name)
        elif not variable.levels and variable.event not in (None, "0", "1"):
            raise InputError(f"with epsilon, the outcome {quoted(need.name)} needs its `levels`")
    for name in study.parsed.categorical:
        if name not in study.variables or not study.variables[name].levels:
            raise InputError(f"with epsilon, {quoted(name)} needs its `levels` under `variables`")
    if unbounded:
        raise InputError(
            f"with epsilon, {listed(unbounded)} must have a finite `range` under `variables`, or "
            "`levels` for a category, since neither may be learned from the data"
        )


def _without_private_form(study: Study) -> Iterator[tuple[str, object]]:
    formula, fits = study.parsed, not study.describe
    yield "the method explorer", study.method == "explorer"
    yield f"the family {study.family}", fits and not get_family(study.family).binary
    yield "cbind()", formula.outcome.kind == "cbind"
    yield "site_effects", study.site_model
    yield f"(1 | {study.group})", study.group
    yield "offset()", fits and formula.offsets
    yield "a formula without an intercept", fits and not formula.intercept
    yield "rcs() without its knots", fits and formula.unplaced
    for key in (
        "select", "extend", "validation", "weights", "firth", "robust", "cluster", "crude",
        "impute", "share_predictions", "threshold", "cross_validate", "penalty", "subgroups",
        "by", "p_values", "contrasts",
    ):  # fmt: skip
        yield key, getattr(study, key)


def fault_names(study: Study) -> tuple[list[str], list[str]]:
    """The variables that a row may be dropped for lacking, and those that may be out of range."""
    needs = study_needs(study)
    required = [need.name for need in needs if not need.optional]
    return required, [need.name for need in needs if need.kind == "numeric"]
