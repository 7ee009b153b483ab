"""What either estimator comes to."""

from dataclasses import dataclass

from fedlogit.common.base.schema import Floats


@dataclass(frozen=True)
class Estimate:
    """On the user's scale."""

    beta: Floats
    covariance: Floats
    #: For each term, where its statistic is a t.
    df: Floats | None
    residual_sd: float | None
