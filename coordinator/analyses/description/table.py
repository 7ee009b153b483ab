"""`describe`: Table 1, over all included rows and by outcome."""

import math
from typing import Any

import numpy as np

from fedlogit.common.base.version import VERSION
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.description import Description, Group, Summary, has_classes
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.doubts import doubts_without_data
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.description.flow import counted_flow
from fedlogit.coordinator.analyses.description.hiding import is_small
from fedlogit.coordinator.analyses.description.quantiles import SHARED_QUANTILES
from fedlogit.coordinator.analyses.description.status import settle_status
from fedlogit.coordinator.analyses.description.variables import Counted, Described, counts_first
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

_SHARED = (
    "Masked sums: counts of rows, levels and gaps, and each variable's total and sum of squares."
)


def opening_counts(context: Context) -> Routine[tuple[Ints, list[Counted]]]:
    context.announce("counts")
    sizes, counted = yield from counts_first(context, everyone=False)
    n, least = int(sizes[:2].sum()), context.rules.min_cell
    if not n:
        raise InputError("no site has a row that is included, and that has the values it needs")
    if n < least:
        raise PolicyError("min_cell", f"all sites together have fewer than {least} rows")
    context.state.pooled = Pooled(
        rows=n, terms=1, smallest_cell=n, smallest_cell_name="in the study"
    )
    context.announce("quantiles")
    return sizes, counted


def without_model(context: Context, n: int, **fields: Any) -> StudyResult:
    study = context.study
    used = {need.name for need in study_needs(study)}
    known = {
        "fedlogit_version": VERSION,
        "study": study.name,
        "formula": study.formula,
        "family": study.family,
        "variables": {name: own for name, own in study.variables.items() if name in used},
        "include": study.include,
        "condition_labels": study.condition_labels,
        "sites": context.sites,
        "exchanges": context.exchanges,
        "shared": [_SHARED, SHARED_QUANTILES],
    }
    empty = {"converged": True, "rounds": 0, "coefficients": [], "covariance": None}
    return StudyResult(method="describe", n=n, **empty, **known | fields)


def describe(context: Context) -> Routine[StudyResult]:
    study, warnings = context.study, doubts_without_data(context.study)
    yield from settle_status(context)
    sizes, counted = yield from opening_counts(context)
    least, unknown = context.rules.min_cell, int(sizes[2])
    everyone = unknown >= max(least, 1)
    if everyone:
        sizes, counted = yield from counts_first(context, everyone=True)
    elif unknown:
        warnings.append(
            f"Fewer than {least} included rows have no outcome. They are left out, since the "
            "columns would give their values away."
        )
    classes = sizes[: 2 + everyone]
    n = int(classes.sum())
    if has_classes(study) and is_small(classes, least):
        warnings.append(f"An outcome has fewer than {least} rows, so the table is not split by it.")
    if not has_classes(study) or is_small(classes, least):
        classes = classes[:0]
    each = (Described(context, own, classes, everyone).summaries() for own in counted)
    lines, flow = yield from both(together(each), counted_flow(context, n, everyone=everyone))
    split = zip(class_names(study), classes.tolist(), strict=False)
    description = Description(
        n=n,
        variables=[own[0] for own in lines],
        by_outcome={
            name: Group(n=size, variables=[own[i] for own in lines])
            for i, (name, size) in enumerate(split, 1)
        },
        standardised_differences={
            own[0].name: standardised_difference(*own[1:3]) for own in lines if own[1:]
        },
        hidden_below=max(least, 1),
    )
    return without_model(context, n, description=description, flow=flow, warnings=warnings)


def class_names(study: Study) -> tuple[str, str]:
    outcome = study.parsed.outcome
    if outcome.kind == "Surv":
        return "censored", "event"
    if outcome.kind != "column":
        return ("false", "true") if outcome.is_comparison else ("0", "1")
    variable = study.variables.get(outcome.name, Variable())
    event = variable.event or (variable.levels[1] if variable.levels else "1")
    others = [level for level in variable.levels or () if level.casefold() != event.casefold()]
    return others[0] if len(others) == 1 else "0" if event == "1" else f"not {event}", event


def standardised_difference(first: Summary, second: Summary) -> float | None:
    """Austin (2009); for several levels, Yang and Dalton (2012)."""
    if not first.levels:
        if first.mean is None or second.mean is None or first.sd is None or second.sd is None:
            return None
        spread = math.hypot(first.sd, second.sd) / math.sqrt(2)
        return abs(second.mean - first.mean) / spread if spread else None
    table = np.array([[each.n for each in side.levels] for side in (first, second)], float)
    if np.isnan(table).any() or not table.sum(axis=1).all():
        return None
    shares = (table / table.sum(axis=1, keepdims=True))[:, table.any(axis=0)][:, 1:]
    covariance = sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
    if not table.all(axis=0).any():  # no level is in both classes
        return None
    gap = shares[1] - shares[0]
    return math.sqrt(gap @ np.linalg.solve(covariance, gap)) if len(gap) else 0.0
