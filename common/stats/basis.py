"""The standardised scale that fits run on."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from fedlogit.common.base.schema import Array, Floats, Record, added


class Basis(Record):
    """z = (x - centre) / scale. Columns are centred only where column 0 is an intercept."""

    centre: Array
    scale: Array
    #: A Gaussian outcome and its offset are divided by this.
    outcome_scale: float = 1.0
    #: The status in Surv() that is an event. No site can tell from its own rows that it is 2.
    event: int = added(1, ge=1, le=2)

    @classmethod
    def identity(cls, p: int) -> Self:
        return cls(centre=np.zeros(p), scale=np.ones(p))

    def select(self, columns: Sequence[int]) -> "Basis":
        """For some of the columns, the intercept among them."""
        at = list(columns)
        return self.model_copy(update={"centre": self.centre[at], "scale": self.scale[at]})

    @property
    def to_user(self) -> Floats:
        """The matrix that takes standardised coefficients to the user's scale."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.centre / self.scale
        return matrix * self.outcome_scale

    def on_user_scale(self, beta: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        matrix = self.to_user
        moved = matrix @ covariance @ matrix.T
        return matrix @ beta, (moved + moved.T) / 2
