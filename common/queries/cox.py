"""The sums that a Cox model needs beside those of every family."""

from fractions import Fraction

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.grid import Grid
from fedlogit.common.queries.query import Coefficients, Exact, Query, Scope
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.stats.newton import Sums
from fedlogit.common.stats.piecewise import GridTotals
from fedlogit.common.studies.study import Study


def is_timed(study: Study) -> bool:
    return study.parsed.outcome.kind == "Surv"


def shares_baseline(study: Study) -> bool:
    """Whether it fits a Cox model with one baseline for all sites."""
    other = study.parsed.by_site or study.validation or study.survival or study.summarises
    return is_timed(study) and not other


def needs_grid(study: Study) -> bool:
    cut = study.periods or study.effect or (study.times and study.validation)
    return shares_baseline(study) or (is_timed(study) and bool(cut) and not study.summarises)


def _validates(study: Study) -> bool:
    return is_timed(study) and study.validation is not None


class GridEvents(Query[tuple[Ints, bool]]):
    """The events by stratum and cell of the grid, and whether all times are whole numbers.

    A site that has answered it will cut follow-up at this grid's times, and at no others.
    """

    name = "grid_events"
    when = needs_grid
    mode = "exact"

    grid: Grid

    def ends(self, study: Study) -> tuple[int, ...]:
        """By stratum. An effect's grid is grouped by arm, but its arms share one baseline."""
        ends = self.grid.proposal.ends
        return (max(ends),) if study.effect else ends

    def size(self, scope: Scope) -> int:
        return 1 + len(self.ends(scope.study)) * (len(self.grid.proposal.cuts) + 1)

    def decode(self, total: list[Fraction], scope: Scope) -> tuple[Ints, bool]:
        counts = np.array([*map(int, total[1:])], np.int64)
        return counts.reshape(len(self.ends(scope.study)), -1), not total[0]


class GridLikelihood(Query[GridTotals]):
    """A round of a fit with one baseline, which is in the view."""

    name = "grid_likelihood"
    when = shares_baseline
    of_submodel = True

    beta: Coefficients

    def _shape(self, scope: Scope) -> tuple[int, int]:
        assert scope.view.baseline
        return len(self.beta), scope.view.baseline.intervals.count

    def size(self, scope: Scope) -> int:
        return GridTotals.size(*self._shape(scope))

    def decode(self, total: Floats, scope: Scope) -> GridTotals:
        return GridTotals.from_vector(total, *self._shape(scope))


class ValidationSums(Query[Floats]):
    """The concordant and comparable pairs. Then by each time, the observed and expected events."""

    name = "survival_validation"
    when = _validates

    #: On the user's scale, as in the next query.
    coefficients: Coefficients

    def size(self, scope: Scope) -> int:
        return 2 + 2 * len(scope.study.times)


class SlopeLikelihood(Query[Sums]):
    """The sums of a Cox model, stratified by site, of a given model's linear predictor."""

    name = "slope_likelihood"
    when = _validates

    coefficients: Coefficients
    slope: float

    def size(self, scope: Scope) -> int:
        return Sums.size(1)

    def decode(self, total: Floats, scope: Scope) -> Sums:
        return Sums.from_vector(total, 1)


class AnyEvents(Exact):
    """For each set of rows: zero if no site has an event in it, and otherwise noise."""

    name = "any_events"
    when = is_timed

    #: The sets are the rows with a 1 in each of these columns of the study's design,
    ones: list[int]
    #: and then those with only zeros in each of these groups of columns.
    zeros: list[list[int]]

    def size(self, scope: Scope) -> int:
        return len(self.ones) + len(self.zeros)


class StatusCodes(Exact):
    """For a status of 0, of 2 and of any other but 1: zero if no site has it, or else noise."""

    name = "status_codes"
    when = is_timed
    opening = True

    def size(self, scope: Scope) -> int:
        return 3
