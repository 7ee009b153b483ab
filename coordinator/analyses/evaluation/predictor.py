"""Which predictions the sites are asked about."""

from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats.grouping import Ints, boundary
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.engine.routine import Context


@dataclass(frozen=True)
class Predictor:
    #: For the study's design. With a deal of the rows into folds, a row for each fold.
    coefficients: Floats
    deal: int | None = None
    #: In a guarded study, the secret of the scale that cuts are on, sealed for each site.
    secret: dict[str, bytes] | None = None

    @property
    def typical(self) -> Floats:
        return self.coefficients if self.deal is None else self.coefficients.mean(axis=0)

    def cuts(self, keys: Ints, decimals: int) -> Floats:
        """Cuts at these keys. On a secret scale, only the sites can turn a key into log odds."""
        return boundary(keys, decimals) if self.secret is None else keys.astype(float)

    def key_decimals(self, decimals: int) -> int | None:
        """What the sites need, besides the secret, to read those cuts."""
        return None if self.secret is None else decimals


def coefficients_of(context: Context, result: StudyResult) -> Floats:
    """For the study's design, with zeros for the columns that the result lacks."""
    estimates = {row.term: row.estimate for row in result.coefficients}
    return np.array([estimates.get(name, 0.0) for name in context.design.names])
