"""The folds of a cross-validation. A `deal` is one of the seeded assignments of rows to them."""

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.queries.query import Coefficients, Query, Scope
from fedlogit.common.studies.study import Study


def has_folds(study: Study) -> bool:
    return study.folds is not None


def _selects(study: Study) -> bool:
    return study.select is not None


class FoldCounts(Query[list[list[int]]]):
    """For each fold: its rows, then the zeros and the ones in each column and the outcome.

    Last come its rows in each level of the outcome, for a family that models each.
    """

    name = "fold_counts"
    when = has_folds

    deal: int

    def size(self, scope: Scope) -> int:
        width = 2 * len(scope.design.names) + 3 + len(scope.design.family.levels)
        return scope.study.count_folds(len(scope.sites)) * width

    def decode(self, total: Floats, scope: Scope) -> list[list[int]]:
        count = scope.study.count_folds(len(scope.sites))
        table: list[list[int]] = total.astype(int).reshape(count, -1).tolist()
        return table


class HeldOutLoss(Query[float]):
    """One total over all folds: of log losses, of wrong predictions, or of squared errors."""

    name = "held_out_loss"
    when = _selects
    of_submodel = True

    #: A row for each fold, from the fit without it.
    betas: Coefficients
    deal: int
    smallest: Pooled

    def size(self, scope: Scope) -> int:
        return 1

    def decode(self, total: Floats, scope: Scope) -> float:
        return float(total[0])
