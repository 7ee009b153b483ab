"""An outcome that is given as counts: cbind(events, others)."""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import DataError
from fedlogit.common.formulas.steps import run
from fedlogit.common.studies.study import Study
from fedlogit.worker.reading.tables.source import Batch

#: Columns of our own. No variable can have a back-quote in its name.
EVENT, PATIENTS = "`event", "`patients"


def by_outcome(batch: Batch, study: Study) -> Batch:
    """A weighted row for each count that is not 0."""
    factors, columns = study.parsed.outcome.inner, batch.columns
    counts = np.array(
        [run(f.bound(study.variables).steps, columns.__getitem__, strict=False) for f in factors]
    )
    lacking = np.isnan([columns[name] for name in study.parsed.outcome.variables]).any(axis=0)
    for factor, own in zip(factors, counts, strict=True):
        if (bad := ~lacking & ~((own >= 0) & (own == np.floor(own)))).any():
            kind, row = "a count that is not a whole number from 0", int(bad.argmax())
            message = f"{batch.locate(row)}: {quoted(factor.name)} is {own[row]:g}, {kind}"
            raise DataError(message, kind=kind, column=factor.name)
    counts[:, lacking] = [[1], [0]]  # one row, to be dropped
    rows, sides = np.nonzero(counts.T)
    own_columns: dict[str, Floats] = {
        EVENT: (sides == 0).astype(np.float64),
        PATIENTS: counts[sides, rows],
    }
    return Batch(
        {name: values[rows] for name, values in columns.items()} | own_columns,
        lambda row: batch.locate(int(rows[row])),
    )
