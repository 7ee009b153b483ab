"""Whether one variable alone puts a site's rows in order of predicted risk.

An analyst who knows that variable, be it a record number, a date or a weight, would then know who
is in each group of an evaluation.
"""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.design import Design
from fedlogit.worker.sums.predictions import Ranked
from fedlogit.worker.sums.rows import Rows

# So many rows with one prediction hide each other.
_TIE = 3
# Rows are looked at in runs of neighbours, and at a large site in a sample of the runs.
_RUN, _MOST_RUNS = 8, 500


def ordered_rows(rows: Rows, design: Design, coefficients: Floats, own: Ranked) -> Floats:
    """The rows outside ties; then for each predictor, those of them that it alone puts in order.

    It does so in a run of neighbours with no tie among them, over which all other terms vary less
    than half as much as the prediction. They then move no row by more than a few places.
    """
    starts = np.flatnonzero(np.diff(own.eta, prepend=-np.inf))
    sizes = np.diff(starts, append=rows.n)
    untied = np.flatnonzero(np.repeat(sizes < _TIE, sizes))
    names, length = design.formula.predictors, min(_RUN, len(untied))
    if length < _TIE:
        return np.zeros(1 + len(names))
    first = np.linspace(0, len(untied) - length, min(len(untied), _MOST_RUNS)).astype(int)
    runs = untied[first[:, None] + np.arange(length)]
    span, sample = np.ptp(own.eta[runs], axis=1), rows.take(own.order[runs].ravel())
    unbroken = np.ptp(runs, axis=1) < length

    def share(name: str) -> float:
        uses = [any(name in part.factor.variables for part in parts) for parts in design.parts]
        others = np.where(uses, 0, coefficients) @ np.asarray(sample.x)
        in_offset = any(name in offset.variables for offset in design.formula.offsets)
        if sample.offset is not None and not in_offset:
            others += sample.offset
        return float(np.mean(unbroken & (np.ptp(others.reshape(runs.shape), axis=1) < span / 2)))

    return np.array([len(untied) * part for part in (1.0, *map(share, names))])
