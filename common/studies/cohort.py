"""Who is in a study: its conditions, and the levels that they leave."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.conditions import possible_levels
from fedlogit.common.formulas.design import check_arithmetic
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.levels import compared_with_text
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study

ALL_ROWS, COMPLETE, WITH_OUTCOME = "all rows", "complete rows", "with an outcome"
IN_A_GROUP = "in one of the groups"


def categorical(study: Study) -> list[str]:
    """The variables that need levels."""
    compared = (name for each in study.conditions for name in compared_with_text(each.steps))
    outcome = study.parsed.outcome.variables if get_family(study.family).classes else ()
    groups = (f.name for f in study.parsed.factors if study.survival and f.kind == "column")
    grouped = [f.subject for f in study.groupings if f.kind == "C"]
    grouped += (name for f in study.groupings for name in compared_with_text(f.steps))
    return [*outcome, *grouped, *study.parsed.categorical, *compared, *groups]


def grouping_columns(study: Study) -> list[str]:
    """Those that divide the patients into groups. Each needs levels, unless it is 0 or 1."""
    names = [factor.name for factor in study.groupings if factor.kind == "column"]
    return [*names, *([study.treatment] if study.subgroups and study.treatment else ())]


def check_conditions(study: Study) -> None:
    """Levels that will be inferred need not be there yet."""
    check_arithmetic(study.conditions, study.variables, categorical(study))
    outcome = study.parsed.outcome
    for condition in study.conditions if get_family(study.family).binary else ():
        steps = condition.steps
        compared = (a for a, b in pairwise(steps) if b is not np.isnan)
        if outcome.kind == "column" and outcome.name in compared:
            raise InputError(
                f"the condition {quoted(condition.name)} is on the outcome, which is read as 0 and "
                f"1. List unwanted values as `missing`, or write the outcome as a comparison, "
                f"such as I({outcome.source} == 'yes')"
            )


def excluding(variable: Variable, kept: Sequence[str]) -> Variable:
    """With only these levels in the model. The data may still hold the others."""
    excluded = tuple(level for level in variable.all_levels if level not in kept)
    return variable.model_copy(update={"levels": tuple(kept), "excluded": excluded})


def narrowed(study: Study) -> Study:
    """Without the levels that its conditions rule out, each of which would be a column of zeros."""
    if not study.include or study.describe:
        return study
    variables: Mapping[str, Variable] = study.variables
    for factor in (*study.parsed.factors, *study.subgroup_factors):
        if not factor.labels and (levels := factor.levels(study.variables)):
            name = factor.subject
            possible = possible_levels(name, study.conditions, study.variables)
            kept = [level for level in levels if level in possible]
            if len(kept) > 1:
                variables = {**variables, name: excluding(study.variables[name], kept)}
            elif not study.validation:
                raise InputError(
                    f"`include` leaves {quoted(name)} {'one level' if kept else 'no level'}, so "
                    "its effect cannot be estimated; take it out of the "
                    + ("formula" if factor in study.parsed.factors else "subgroups")
                )
    return study.model_copy(update={"variables": variables})
