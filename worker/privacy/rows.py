"""A site's rows for a private study. What becomes of each depends on that row alone."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.privacy.studies import fault_names
from fedlogit.common.studies.description import has_classes, summarised
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.row_choice import gaps_only, select
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.dataset import row_by_row
from fedlogit.worker.reading.tables.source import NotReadyError, Source
from fedlogit.worker.sums.rows import Rows, join

#: No variable can have a back-quote in its name.
OUTSIDE = "`outside "
#: The class of a row of Table 1 that has no outcome.
NO_OUTCOME = 2


def load_private_rows(source: Source, study: Study) -> Rows:
    """`missing` counts a row once, for the first variable that it lacks or has out of range."""
    source = row_by_row(source)
    parts = source.parts()
    needs = study_needs(study)
    pieces = [
        private_rows(batch.columns, study) for part in parts for batch in source.read(part, needs)
    ]
    if len(parts) > 1 and source.parts() != parts:  # an id could be in two files
        raise NotReadyError("the folder changed while it was read")
    return join(pieces or [private_rows({need.name: np.empty(0) for need in needs}, study)])


def private_rows(columns: Mapping[str, Floats], study: Study) -> Rows:
    design, n = study_design(study), len(next(iter(columns.values())))
    chosen = select(columns, n, study)
    required, ranged = fault_names(study)
    inside = dict(columns)
    for name in ranged:
        inside[name] = np.clip(columns[name], *study.variables[name].range or ())
    variables: dict[str, Floats] = {}
    if study.describe:
        x, y, kept = np.ones((1, n)), np.zeros(n), chosen.kept
        if has_classes(study):
            y = np.nan_to_num(design.where_defined(study.parsed.outcome, inside), nan=NO_OUTCOME)
        for i, factor in enumerate(summarised(study)):
            variables[str(i)] = design.where_defined(factor, inside)[kept]
    else:
        x = design.matrix_where_defined(inside, n)
        y = design.where_defined(study.parsed.outcome, inside)
        kept = chosen.kept & np.isfinite(x).all(axis=0) & np.isfinite(y)
    faults = {name: chosen.leaving[-1] & np.isnan(columns[name]) for name in required}
    faults |= {OUTSIDE + name: kept & (np.abs(inside[name] - columns[name]) > 0) for name in ranged}
    gaps = gaps_only(chosen.losses)
    losses = {step: rows for step, rows in chosen.losses.items() if step not in gaps}
    dropped = chosen.dropped + int(np.count_nonzero(chosen.kept & ~kept))
    x = x.compress(kept, axis=1)
    return Rows(x, y[kept], None, None, variables, dropped, losses | _once_each(faults, n))


def _once_each(faults: Mapping[str, NDArray[np.bool_]], n: int) -> dict[str, int]:
    counted, found = np.zeros(n, bool), Counter[str]()
    for name, rows in faults.items():
        found[name] = int(np.count_nonzero(rows & ~counted))
        counted |= rows
    return dict(found)
