"""The sums that a model is fitted from. Coefficients are on the standardised scale."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.query import Coefficients, Query, Scope, Values
from fedlogit.common.stats.firth import FirthSums
from fedlogit.common.stats.newton import Sums


class AtCoefficients(Query[Sums]):
    """A query for a model's deviance, score and information at `beta`."""

    beta: Coefficients

    def size(self, scope: Scope) -> int:
        return Sums.size(len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> Sums:
        return Sums.from_vector(total, len(self.beta))


class AtFirthPoint(Query[FirthSums]):
    """A query for the sums of Firth's penalised likelihood at `beta`."""

    beta: Coefficients
    #: The leverages are those at this earlier point, whose covariance has this square root. The
    #: first round has no such point, and gives every row the leverage `root`.
    anchor: Coefficients | None
    root: Values | float

    def size(self, scope: Scope) -> int:
        return FirthSums.size(len(self.beta))

    def decode(self, total: Floats, scope: Scope) -> FirthSums:
        return FirthSums.from_vector(total, len(self.beta))
