"""Subgroup analysis: the model that each variable gets, and the figures that come of it.

A variable's model is the study's, with the variable and its product with the treatment. It is
fitted to the study's rows that have a value of the variable, so no other model loses a row.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedlogit.common.base.schema import Record, added
from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.models.base import ChiSquared, get_family
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.study import Study

#: Of a column that has no declared levels.
FLAG_LEVELS = ("0", "1")
MOST_LEVELS = 20


class Arm(Record):
    level: str
    n: int
    #: None where it is hidden, and for a linear model.
    events: int | None


class SubgroupLevel(Record):
    """The treatment's effect in one level: a ratio, or for a linear model a difference."""

    level: str
    n: int
    events: int | None
    #: The reference arm comes first.
    arms: list[Arm]
    #: These are None if the variable's model could not be fitted.
    estimate: float | None = None
    #: Of a ratio's logarithm.
    std_error: float | None = None
    conf_low: float | None = None
    conf_high: float | None = None
    p_value: float | None = None
    #: The estimate on the scale of the coefficients.
    coefficient: float | None = None


class Subgroup(Record):
    variable: str
    interaction_p: float | None
    interaction: ChiSquared | None
    levels: list[SubgroupLevel]
    #: Why some events are hidden.
    hidden: str = added("")


def treatment_factor(study: Study) -> Factor:
    """As the formula writes it, which may be factor(arm)."""
    return next(f for f in study.parsed.factors if _is_column(f, study.treatment))


def levels_of(factor: Factor, study: Study) -> tuple[str, ...]:
    """By the index that the factor's values give."""
    flags = ("false", "true") if factor.is_comparison else FLAG_LEVELS
    return factor.levels(study.variables) or flags


def order_of(factor: Factor, study: Study) -> list[int]:
    """The indices of its levels, the reference first."""
    return factor.level_order(study.variables) if factor.levels(study.variables) else [0, 1]


def subgroup_study(study: Study, index: int) -> Study:
    """The study of one variable's model."""
    own, arm = study.subgroup_factors[index], treatment_factor(study)
    formula = f"{study.formula} + {own.source} + {arm.source}:{own.source}"
    return study.model_copy(update={"formula": formula, "subgroups": (), "treatment": None})


def subgroup_basis(basis: Basis, whole: Design, design: Design) -> Basis:
    """The study's columns keep their scale. The others are zeros and ones, and need none."""
    known = dict(zip(whole.names, zip(basis.centre, basis.scale, strict=True), strict=True))
    centre, scale = np.array([known.get(name, (0.0, 1.0)) for name in design.names]).T.copy()
    return basis.model_copy(update={"centre": centre, "scale": scale})


def has_events(study: Study) -> bool:
    family = get_family(study.family)
    return family.binary or family.counts or family.several_columns


def _is_column(factor: Factor, name: str | None) -> bool:
    return factor.kind in ("column", "C") and factor.subject == name


def subgroup_rules(study: Study) -> Iterator[tuple[object, str]]:
    """Each rule with whether it is broken."""
    if not study.subgroups:
        return
    if not (name := study.treatment):
        yield True, "subgroups needs treatment, the column of the two arms"
        return
    formula, family = study.parsed, get_family(study.family)
    others = {
        "the method explorer": study.method == "explorer",
        **{key: getattr(study, key) for key in _NOT_WITH},
        f"the family {study.family}": family.classes,
        "a formula with no intercept": not formula.intercept,
    }
    yield from ((used, f"subgroups does not go with {key}") for key, used in others.items())
    uses = [t.factors for t in formula.terms if any(name in f.variables for f in t.factors)]
    yield (
        len(uses) != 1 or len(uses[0]) != 1 or not _is_column(uses[0][0], name),
        f"with subgroups, the treatment {quoted(name)} must be a term of its own and in no other, "
        "so that it has one effect in each level",
    )
    arms = study.variables[name].levels if name in study.variables else None
    yield (
        arms and len(arms) != 2 and not study.include,
        f"the treatment {quoted(name)} must have two levels, and has {len(arms or ())}",
    )
    taken = {*map(fold, (name, *formula.outcome.variables))}
    seen = [replace(f, kind="column", order=()) for f in study.subgroup_factors]
    for factor, same in zip(study.subgroup_factors, seen, strict=True):
        shown = f"subgroups cannot have {quoted(factor.name)}"
        yield seen.count(same) > 1, f"{shown} twice"
        yield (
            not taken.isdisjoint(map(fold, factor.variables)),
            f"{shown}, which is the treatment or the outcome",
        )
        yield from grouping_rules(factor, study, "subgroups")


def grouping_rules(factor: Factor, study: Study, key: str) -> Iterator[tuple[object, str]]:
    shown = f"{key} cannot have {quoted(factor.name)}"
    yield (
        factor.kind not in ("column", "C", "groups") and not factor.is_binary,
        f"{shown}: give a column of categories, a comparison such as I(age >= 65), or cut()",
    )
    yield (
        len(factor.levels(study.variables)) > MOST_LEVELS,
        f"{shown}, which has over {MOST_LEVELS} levels; group its values with cut()",
    )


_NOT_WITH = "select", "extend", "validation", "describe", "survival", "impute", "penalty"
