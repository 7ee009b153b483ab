"""What a time to an event says of a missing predictor.

White and Royston (2009) show that it says so through the status and the cumulative baseline hazard
at the patient's time. A site works that hazard out from its own rows, and it never leaves.
"""

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.risk_sets import PartialLikelihood
from fedlogit.worker.sums.rows import Rows


def baseline_hazards(rows: Rows, eta: Floats) -> Floats:
    """For each row, the baseline hazard over its time at risk, given these linear predictors."""
    assert rows.outcome is not None
    no_columns = np.empty((0, rows.n))
    likelihood = PartialLikelihood(rows.outcome, rows.y == 1, no_columns, eta, np.ones(rows.n))
    return np.asarray(likelihood.expected() * np.exp(-eta))


def log_likelihood(eta: Floats, status: Floats, hazards: Floats) -> Floats:
    return np.asarray(status * eta - hazards * np.exp(np.minimum(eta, 300)))
