"""What a coordinator asks in order to impute: a survey of the missing values, then the cycles."""

import math

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.query import Coefficients, Exact, Query, Scope
from fedlogit.common.studies.imputation import SHAPES, SURVEYED, Plan
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Mode


def imputes(study: Study) -> bool:
    return bool(study.impute) and not study.summarises


def _imputes_in_folds(study: Study) -> bool:
    return imputes(study) and bool(study.cross_validate)


class Survey(Exact):
    """The rows; `SURVEYED` and the levels or moments of each predictor; which pairs are seen."""

    name = "survey"
    when = imputes
    opening = True

    @staticmethod
    def widths(study: Study) -> list[int]:
        """The number of totals for each predictor and auxiliary variable."""
        levels = {name: variable.levels for name, variable in study.variables.items()}
        names = (*study.parsed.predictors, *study.auxiliary)
        return [len(SURVEYED) + (len(levels.get(name) or ()) or 2) for name in names]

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
    when_on_fold = _imputes_in_folds
    before_imputation = True

    plan: Plan
    cycle: int
    first: int
    draws: Coefficients
    #: The last cycle's estimates, at which the sums are taken.
    modes: Coefficients
    #: Without it, the values that were matched stay as they are.
    matching: bool = True

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "short"

    def size(self, scope: Scope) -> int:
        return len(self.draws) * sum(link.size for link in self.plan.regressions(scope.design))


class HeldOutImputation(Query[Floats]):
    """Has each site impute one fold's rows without any outcome, and keep them. The answer is 0."""

    name = "held_out_imputation"
    when = _imputes_in_folds
    before_imputation = True

    plan: Plan
    deal: int
    held_out: int
    #: A row for each imputation, from the chains that ran without that fold.
    draws: Coefficients

    def size(self, scope: Scope) -> int:
        return 1
