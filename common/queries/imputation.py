"""What a coordinator asks in order to impute: a survey of the missing values, then the cycles."""

import math

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.query import Coefficients, Exact, Query, Scope
from fedlogit.common.studies.imputation import SHAPES, SURVEYED, Plan
from fedlogit.common.studies.study import Study


def imputes(study: Study) -> bool:
    return bool(study.impute) and not study.summarises


class Survey(Exact):
    """The rows; `SURVEYED` and the levels or moments of each predictor; which pairs are seen."""

    name = "survey"
    when = imputes
    opening = True

    @staticmethod
    def widths(study: Study) -> list[int]:
        """The number of totals for each predictor."""
        levels = {name: variable.levels for name, variable in study.variables.items()}
        return [len(SURVEYED) + (len(levels.get(n) or ()) or 2) for n in study.parsed.predictors]

    def size(self, scope: Scope) -> int:
        widths = self.widths(scope.study)
        return 1 + sum(widths) + math.comb(len(widths), 2)


class Shapes(Exact):
    """The flags of `SHAPES` for each variable."""

    name = "shapes"
    when = imputes
    opening = True

    names: list[str]

    def size(self, scope: Scope) -> int:
        return len(SHAPES) * len(self.names)


class CompleteShares(Query[Floats]):
    """Only whether each set of a complete-case fit has no rows, fewer than `least`, or enough."""

    name = "complete_shares"
    when = imputes
    before_imputation = True

    least: int
    #: The answer has room for so many sets, and again for what earlier totals leave of each.
    room: int

    def size(self, scope: Scope) -> int:
        return 2 * self.room


class ImputationCycle(Query[Floats]):
    """For the chains from `first` on: imputes at `draws`, and gives each regression's sums."""

    name = "imputation_cycle"
    when = imputes
    before_imputation = True

    plan: Plan
    cycle: int
    first: int
    draws: Coefficients
    #: The last cycle's estimates, at which the sums are taken.
    modes: Coefficients
    #: Without it, the values that were matched stay as they are.
    matching: bool = True

    def size(self, scope: Scope) -> int:
        return len(self.draws) * sum(link.size for link in self.plan.regressions(scope.design))
