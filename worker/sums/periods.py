"""A site's rows within one period of follow-up."""

from dataclasses import replace

import numpy as np

from fedlogit.worker.sums.rows import Rows


def within_period(rows: Rows, after: float, until: float) -> Rows:
    """A row that has no time in the period is kept, but is never at risk."""
    assert rows.outcome is not None
    start, stop, *strata = rows.outcome
    inside = (stop <= until) & ((stop > after) | (after == 0))
    stop = np.minimum(stop, until)
    start = np.minimum(np.maximum(start, after) if after else start, stop)
    return replace(rows, y=rows.y * inside, outcome=np.array([start, stop, *strata]))
