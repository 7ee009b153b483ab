"""What a study needs of a site beyond version 0.1.0, and what this version offers.

A study key that is declared with `added` is a feature under its own name. Others are in `_NAMED`,
or in `LATER_ANALYSES` if they are analyses that version 0.2.0 lacks.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, get_args

from pydantic import BaseModel

from fedlogit.common.formulas.dictionary import unlabelled
from fedlogit.common.formulas.formula import Formula
from fedlogit.common.models.base import get_family
from fedlogit.common.models.families import FAMILY_NAMES, RELEASED
from fedlogit.common.studies.course import repeats_method
from fedlogit.common.studies.model import Model
from fedlogit.common.studies.study import Study

PIECES = "messages in pieces"
SHORT_SUMS = "sums in 128 bits"
FEWER_EXCHANGES = "fewer exchanges"
PRIVATE_OUTLIERS = "outliers of a private fit"
KNOTS_BESIDE_TIES = "knots beside ties"
ROUGH_INFORMATION = "rough information"
MATCHING = "predictive mean matching"
COLUMNS_AS_READ = "check of columns as read"
CHECKS_ON_JOINING = "checks on joining a live model"
WORKING_AHEAD = "working ahead"
SINGLE_CELLS = "hiding single cells"
TABLE_LABELS = "value labels of Table 1"


def _is_of_family(name: str, study: Study) -> bool:
    return study.family == name


#: Each with whether a study needs it. One that none needs is used where all sites offer it.
_NAMED: dict[str, Callable[[Study], object]] = {
    "disclosure control": lambda _: False,  # a site's policy asks for it, and no study
    "thresholds of risk": lambda _: False,
    "validation of any family": lambda study: (
        study.validation and not get_family(study.family).binary
    ),
    "counted patients": lambda _: False,
    "R's formula functions": lambda study: _beyond_released_notation(study),
    "calibration over time": lambda _: False,
    "new key holders": lambda _: False,
    "the poisson family": partial(_is_of_family, "poisson"),
    "the cml estimator": lambda study: study.extend and study.extend.estimator == "cml",
    "site_checks": lambda _: False,
    PIECES: lambda _: False,
    SHORT_SUMS: lambda _: False,
    FEWER_EXCHANGES: lambda _: False,
    PRIVATE_OUTLIERS: lambda _: False,
    KNOTS_BESIDE_TIES: lambda _: False,
    ROUGH_INFORMATION: lambda _: False,
    MATCHING: lambda _: False,
    COLUMNS_AS_READ: lambda _: False,
    CHECKS_ON_JOINING: lambda _: False,
    WORKING_AHEAD: lambda _: False,
    SINGLE_CELLS: lambda _: False,
    TABLE_LABELS: lambda _: False,
}

#: The analyses that version 0.2.0 lacks, each with whether a study asks for it. The rules of policy
#: format 2 know nothing of their sums, so a site with such a policy refuses them by these names.
LATER_ANALYSES: dict[str, Callable[[Study], object]] = {
    "plans": lambda study: study.plan,
    "treatment effects": lambda study: study.effect,
    "survival curves": lambda study: study.survival,
    "Table 1 by group": lambda study: study.by,
    "a weighted Table 1": lambda study: study.describe and study.weights,
    "subgroup analysis": lambda study: study.subgroups,
    "auxiliary variables": lambda study: study.auxiliary,
    "site effects in a live model": lambda study: study.method == "explorer" and study.site_effects,
    "a half-life": lambda study: study.half_life,
    "the lasso and ridge": lambda study: study.penalty,
    "cross-validation with imputation or site effects": repeats_method,
    "a random intercept for groups": lambda study: any(f.group for f in _formulas(study)),
    "random site effects in a linear model": lambda study: (
        study.site_model == "random" and get_family(study.family).linear
    ),
}
LATER_ANALYSES |= {
    f"the {name} family": partial(_is_of_family, name)
    for name in FAMILY_NAMES
    if name not in RELEASED
}


def later_analyses(study: Study) -> list[str]:
    return [name for name, asks in LATER_ANALYSES.items() if asks(study)]


def _formulas(study: Study) -> list[Formula]:
    """The study's own, and that of any model that it is given."""
    model = study.validation or (study.extend and study.extend.external)
    return [study.parsed, *([model.parsed] if model else ())]


def _beyond_released_notation(study: Study) -> bool:
    """Version 0.1.0 reads I(cp == 4), but not where `cp` has levels."""
    levelled = {name for name, variable in study.variables.items() if variable.levels}
    return any(
        formula.extended or not levelled.isdisjoint(formula.numeric) for formula in _formulas(study)
    )


def for_sites(study: Study) -> Study:
    """Without what only the coordinator uses."""

    def light(model: Model | None) -> Model | None:
        return model and model.for_sites()

    extend = study.extend
    extend = extend and extend.model_copy(update={"external": light(extend.external)})
    words = {"variables": unlabelled(study.variables), "condition_labels": {}, "contrasts": {}}
    study = study.model_copy(update=words)
    models = {"extend": extend, "validation": light(study.validation)}
    return study.model_copy(
        update={
            **models,
            "threshold": None,
            "crude": False,
            "p_values": False,
            "skip_refusals": False,
        }
    )


def needed(study: Study) -> frozenset[str]:
    named = (name for name, needs in _NAMED.items() if needs(study))
    return frozenset((*_used_keys(for_sites(study), ""), *named, *later_analyses(study)))


@cache
def offered() -> tuple[str, ...]:
    return tuple(sorted({*_known_keys(Study, ""), *_NAMED, *LATER_ANALYSES}))


def _used_keys(value: object, path: str) -> Iterator[str]:
    if isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            inner = getattr(value, name)
            if field.exclude_if and field.exclude_if(inner):
                continue
            if field.exclude_if:
                yield path + name
            yield from _used_keys(inner, f"{path}{name}.")
    elif isinstance(value, Mapping | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _used_keys(inner, path)


def _known_keys(annotation: Any, path: str) -> Iterator[str]:
    for name, field in getattr(annotation, "model_fields", {}).items():
        if field.exclude_if:
            yield path + name
        yield from _known_keys(field.annotation, f"{path}{name}.")
    for argument in get_args(annotation):
        yield from _known_keys(argument, path)
