"""`describe`: Table 1, over all included rows and by outcome or by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.base.version import VERSION
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.errors import InputError, PolicyError
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.queries.view import View
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.cohort import IN_A_GROUP, WITH_OUTCOME
from fedlogit.common.studies.description import Description, Group, Summary, has_classes
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.doubts import doubts_without_data
from fedlogit.common.studies.features import SINGLE_CELLS
from fedlogit.common.studies.results import StudyResult
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import levels_of, order_of
from fedlogit.coordinator.analyses.description.cell_by_cell import CellByCell, Columns
from fedlogit.coordinator.analyses.description.comparing import largest_difference, p_value
from fedlogit.coordinator.analyses.description.flow import counted_flow
from fedlogit.coordinator.analyses.description.hiding import is_small
from fedlogit.coordinator.analyses.description.quantiles import SHARED_QUANTILES
from fedlogit.coordinator.analyses.description.status import settle_status
from fedlogit.coordinator.analyses.description.variables import Counted, Described, counts_first
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

_SHARED = (
    "Masked sums: counts of rows, levels and gaps, and each variable's total and sum of squares."
)


_LEFT_OUT = (
    "Fewer than {} included rows {}. They are left out, since the columns would give their values "
    "away."
)
_NOT_SPLIT = "An outcome has fewer than {} rows, so the table is not split by it."


def opening_counts(context: Context) -> Routine[tuple[Ints, list[Counted]]]:
    context.announce("counts")
    sizes, counted = yield from counts_first(context, everyone=False)
    n, least = int(sizes[:-1].sum()), context.rules.min_cell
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
    yield from settle_status(context)
    sizes, counted = yield from opening_counts(context)
    study, features = context.study, context.features
    single_cells = context.exact and SINGLE_CELLS in features and not context.guarded
    tabulate = _cell_by_cell if single_cells or study.by or study.weights else _line_by_line
    return (yield from tabulate(context, sizes, counted))


def _line_by_line(context: Context, sizes: Ints, counted: list[Counted]) -> Routine[StudyResult]:
    study, warnings = context.study, doubts_without_data(context.study)
    least, unknown = context.rules.min_cell, int(sizes[2])
    everyone = unknown >= max(least, 1)
    if everyone:
        sizes, counted = yield from counts_first(context, everyone=True)
    elif unknown:
        warnings.append(_LEFT_OUT.format(least, "have no outcome"))
    classes = sizes[: 2 + everyone]
    n = int(classes.sum())
    if has_classes(study) and is_small(classes, least):
        warnings.append(_NOT_SPLIT.format(least))
    if not has_classes(study) or is_small(classes, least):
        classes = classes[:0]
    each = (Described(context, own, classes, everyone).summaries() for own in counted)
    lines, flow = yield from both(together(each), counted_flow(context, n, everyone=everyone))
    columns = dict(zip(class_names(study), classes.tolist(), strict=False))
    description = _description(context, n, columns, lines)
    return without_model(context, n, description=description, flow=flow, warnings=warnings)


def _cell_by_cell(context: Context, sizes: Ints, counted: list[Counted]) -> Routine[StudyResult]:
    """The classes that get no column make up the rest, which is left out if it is small."""
    study, least, warnings = (
        context.study,
        context.rules.min_cell,
        doubts_without_data(context.study),
    )
    names = _class_labels(context)
    shown = [i for i in names if sizes[i] >= max(least, 1)]
    lacking = f"value of {quoted(study.by)}" if study.by else "outcome"
    rest = f"have no {lacking}"
    if few := [names[i] for i in names if 0 < sizes[i] < least]:
        said = f"Fewer than {least} rows are in {listed(few)}, so there is no such column."
        warnings.append(said if study.by else _NOT_SPLIT.format(least))
        shown, rest = shown * bool(study.by), "are in no column"
    if empty := [names[i] for i in names if study.by and not sizes[i]]:
        warnings.append(f"No included row is in {listed(empty)}, so there is no such column.")
    others = [i for i in range(len(sizes)) if i not in shown and sizes[i]]
    left_out = others if is_small(sizes[others].sum(), least) else []
    if left_out:
        warnings.append(_LEFT_OUT.format(least, rest))
    place = {old: new for new, old in enumerate(shown)}
    place |= dict.fromkeys({*others} - {*left_out}, len(shown))
    context = context.on(View(classes=tuple(place.get(i, -1) for i in range(len(sizes)))))
    rows = np.bincount([*place.values()], sizes[[*place]]).astype(np.int64)
    weights = rows
    # The first counts were of the rows that are in some class.
    if study.weights or rows.sum() != sizes[:-1].sum() or left_out not in ([], [len(sizes) - 1]):
        weighted = context.on(View(weighted=True)) if study.weights else context
        totals, counted = yield from counts_first(weighted, everyone=False, rows=int(rows.sum()))
        weights = totals[:-1]
    columns = Columns(context, rows, weights, len(shown), f"who {rest}")
    each = (CellByCell(columns, own).summaries() for own in counted)
    flow = counted_flow(context, int(rows.sum()), everyone=False)
    lines, steps = yield from both(together(each), flow)
    if study.by:
        renamed = {"step": IN_A_GROUP}
        steps = [s.model_copy(update=renamed) if s.step == WITH_OUTCOME else s for s in steps]
    sized = dict(zip((names[i] for i in shown), weights.tolist(), strict=False))
    table = _description(context, int(weights.sum()), sized, lines)
    return without_model(context, table.n, description=table, flow=steps, warnings=warnings)


def _class_labels(context: Context) -> dict[int, str]:
    """By each class's number, in the order of the columns."""
    study = context.study
    if factor := study.by_factor:
        return {i: levels_of(factor, study)[i] for i in order_of(factor, study)}
    if study.by:
        return dict(enumerate(context.sites))
    return dict(enumerate(class_names(study))) if has_classes(study) else {}


def _description(
    context: Context, n: int, columns: Mapping[str, int], lines: Sequence[Sequence[Summary]]
) -> Description:
    """Each of the `lines` is a variable: over all rows, and then in each of the `columns`."""
    study, sizes = context.study, [*columns.values()]
    groups = {
        name: Group(n=size, variables=[own[i] for own in lines])
        for i, (name, size) in enumerate(columns.items(), 1)
    }
    compared = {own[0].name: own[1 : len(sizes) + 1] for own in lines if len(sizes) > 1}
    return Description(
        n=n,
        variables=[own[0] for own in lines],
        by=study.by,
        by_outcome={} if study.by else groups,
        by_group=groups if study.by else {},
        weights=study.weights,
        standardised_differences={name: largest_difference(own) for name, own in compared.items()},
        p_values={name: p_value(own, sizes) for name, own in compared.items() if study.p_values},
        hidden_below=max(context.rules.min_cell, 1),
    )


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
