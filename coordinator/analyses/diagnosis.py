"""Names what is wrong with a model."""

import re
from collections.abc import Sequence

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed
from fedlogit.common.errors import FitError, InputError, SeparationError
from fedlogit.common.formulas.design import Design
from fedlogit.common.models.classes import check_occupied
from fedlogit.common.stats.linalg import aliased_columns
from fedlogit.common.studies.effects import Columns
from fedlogit.common.studies.profile import Profile, products
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.empty_cells import absent_levels, empty_cells

FIRTH_MAY_HELP = "; --firth may help"
_USE_FIRTH = "Use --firth (firth = true in a study), or merge"


def check_profile(
    study: Study,
    design: Design,
    profile: Profile,
    *,
    whole: bool = True,
    left_out: Sequence[str] = (),
) -> None:
    """Raises where the pooled counts already rule out a result.

    Unless the profile is `whole`, it has only counts for the products. The fit will do without
    the columns that are `left_out`.
    """
    if profile.rows == 0 and study.include and not profile.dropped:
        raise InputError("no site has a row that meets the conditions of `include`")
    if profile.rows == 0:
        gaps = sorted((n for n in profile.missing if profile.missing[n]), key=profile.missing.get)  # type: ignore[arg-type]
        cause = f"; values are missing in {listed(gaps[::-1])}" if gaps else ""
        raise InputError(f"no site has a complete row{cause}")
    check_occupied(design.formula.outcome.name, design.family.levels, np.array(profile.classes))
    if design.family.several_columns:
        if not profile.ones[-1]:
            raise InputError(
                f"no events: `{design.formula.outcome.name}` is censored in every usable row"
            )
    elif profile.sd[-1] == 0:
        raise InputError(f"the outcome `{design.formula.outcome.name}` is the same in every row")
    if study.validation or study.survival:
        return
    if study.effect and profile.sd[Columns.of(design, study.treatment).treatment] == 0:
        raise InputError(
            f"the treatment `{study.treatment}` must have two levels, and is the same in every "
            "usable row"
        )
    unknown = [] if whole else [j for j in products(design) if profile.zeros[j] < profile.rows]
    constant = [
        name
        for j, name in enumerate(design.names)
        if profile.sd[j] == 0
        and j not in unknown
        and name not in left_out
        and (j > 0 if design.intercept else profile.mean[j] == 0)
    ]
    # A selection skips a candidate that is aliased, and EXPLORER's prior makes up for one.
    strict = not study.select and study.method != "explorer"
    if (absent := absent_levels(design, profile.rows, profile.ones)) and strict and not constant:
        raise InputError(
            f"aliased terms: no complete row has {' or '.join(absent)}, the reference level, so "
            "nothing can be compared with it; take it out of the study's levels"
        )
    if not left_out and (constant or strict) and (empty := empty_cells(design, profile)):
        raise InputError(
            f"aliased terms: {empty.cause}, so {listed(empty.aliased)} cannot be estimated. Merge "
            "levels, or take the interaction out. GLORE leaves such a column out by itself, but "
            "not with `impute`, `select` or `extend`, or under a format 2 policy"
        )
    if constant:
        raise InputError(
            f"aliased terms: {listed(constant)} is constant over all sites' complete rows, so its "
            "effect cannot be estimated; take it out of the formula, or out of the study's levels"
        )


def aliasing(names: Sequence[str], information: Floats) -> str | None:
    found = [
        f"`{names[j]}` is a linear combination of {listed([names[k] for k in others])}"
        if others
        else f"`{names[j]}` does not vary"
        for j, others in aliased_columns(information).items()
    ]
    more = f"; and {len(found) - 10} more" if len(found) > 10 else ""
    return f"aliased terms: {'; '.join(found[:10])}{more}" if found else None


def check_rank(names: Sequence[str], information: Floats) -> None:
    if message := aliasing(names, information):
        raise InputError(
            f"{message}. Take one of them out of the formula or, for the powers of a variable "
            "far from zero, centre it, as in I(year - 2010)"
        )


def check_conditioning(names: Sequence[str], information: Floats) -> None:
    """An outlier sets a column's centre and scale, and then gets no weight at the estimate."""
    if lost := [names[j] for j in aliased_columns(information)]:
        raise FitError(
            f"the standard error of {listed(lost)} is lost to rounding. Look for extreme values, "
            "such as a missing-value code that is not declared, and give the variable a `range`"
        )


def separation(terms: Sequence[str]) -> SeparationError:
    error = SeparationError(
        f"separation: the outcome is predicted perfectly, in some or all rows, by {listed(terms)}, "
        f"so there is no finite estimate. {_USE_FIRTH} or drop these terms"
    )
    error.terms = tuple(terms)
    return error


def without_firth(message: str) -> str:
    """For a model that Firth's penalty does not go with."""
    return message.replace(_USE_FIRTH, "Merge").removesuffix(FIRTH_MAY_HELP)


def near_separation(profile: Profile, information: Floats) -> list[str]:
    """A warning if only a handful of patients have risks that are not all but 0 or 1.

    `information` is a logistic model's, with an intercept, whose own entry sums p (1 - p).
    """
    rate, left = float(profile.mean[-1]), float(information[0, 0])
    if left >= min(2 * len(information), 0.2 * profile.weight * rate * (1 - rate)):
        return []
    return [
        "The model nearly separates the outcome: all but a few patients have risks close to 0 or "
        "1. The estimates rest on those few, and are likely to be far too large. Use fewer terms, "
        "a real prior (--prior-variance), or --firth with GLORE."
    ]


def leading_terms(names: Sequence[str], direction: Floats, share: float) -> list[str]:
    """The terms that carry a direction on the standardised scale."""
    # An intercept or a threshold, such as `low|high`, only makes up for the terms.
    terms = [not re.fullmatch(r"(.*: )?Intercept|[^[(]*\|.*", name) for name in names]
    sizes = np.abs(direction) * (terms if any(terms) else 1)
    return [name for name, size in zip(names, sizes, strict=True) if size >= share * sizes.max()]
