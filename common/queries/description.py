"""Counts and sums for Table 1, for pooled quantiles, and for the flow of rows.

They are over the rows with an outcome or, with `everyone`, over all that are included. A
`variable` is a position among those that the study summarises.
"""

from fedlogit.common.base.schema import Floats
from fedlogit.common.queries.query import Counts, Exact, Query, Scope, always
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.description import class_count, summarised
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Mode

#: No event, the event, and no outcome.
CLASSES = 3
#: In one request for counts by class.
MOST_CLASS_EDGES = 200


def _summarises(study: Study) -> bool:
    return study.summarises


def _has_flow(study: Study) -> bool:
    return bool(study.include) or study.describe


def _has_columns(study: Study) -> bool:
    """In any table but a guarded one, a view may put all rows into one column."""
    return study.describe


def classes_in(scope: Scope) -> int:
    """With the last, of the rows that have no outcome or group, or that the view leaves out."""
    if scope.view.classes:
        return max(scope.view.classes) + 2
    return class_count(scope.study, scope.sites) + 1


def group_count(scope: Scope, by_class: bool, everyone: bool) -> int:
    return classes_in(scope) - (not everyone) if by_class else 1


class TableCounts(Counts):
    """The classes' sizes. Then each variable's missing rows, and the rows of each of its levels.

    Numbers have instead: the rows away from their usual value, whether any is neither 0 nor 1,
    and if not the ones. A view's weights bear only on the classes' sizes.
    """

    name = "table_counts"
    when = _summarises
    opening = True

    everyone: bool

    @staticmethod
    def widths(scope: Scope) -> list[int]:
        levels = (factor.levels(scope.study.variables) for factor in summarised(scope.study))
        return [classes_in(scope), *(1 + (len(own) or 3) for own in levels)]

    def size(self, scope: Scope) -> int:
        return sum(self.widths(scope))


class LinesByClass(Counts):
    """For a category or a flag: the rows in each of these sets of its lines, by class."""

    name = "lines_by_class"
    when = _has_columns

    #: Line 0 is the missing values, and the levels follow.
    lines: list[list[int]]
    variable: int
    everyone: bool

    def size(self, scope: Scope) -> int:
        return len(self.lines) * group_count(scope, True, self.everyone)


class ClassSizes(Counts):
    """For a measurement: each class's rows with a value, and those away from its usual one."""

    name = "class_sizes"
    when = _has_columns

    variable: int
    everyone: bool

    def size(self, scope: Scope) -> int:
        return 2 * group_count(scope, True, self.everyone)


class TableSums(Exact):
    """Each group's sum, and sum of squares."""

    name = "table_sums"
    when = _summarises

    variable: int
    by_class: bool
    everyone: bool

    def size(self, scope: Scope) -> int:
        return 2 * group_count(scope, self.by_class, self.everyone)


class ValuesBelow(Counts):
    """Each group's rows below each edge."""

    name = "values_below"
    when = _summarises

    #: In units of 10 ** -decimals.
    edges: Ints
    by_class: bool
    variable: int
    decimals: int
    everyone: bool

    @classmethod
    def narrow_mode(cls, study: Study) -> Mode | None:
        return "counts"

    def size(self, scope: Scope) -> int:
        return len(self.edges) * group_count(scope, self.by_class, self.everyone)


class FlowShares(Query[Floats]):
    """Only whether each step of the flow removes no rows, fewer than `least`, or enough."""

    name = "flow_shares"
    when = _has_flow

    least: int
    everyone: bool

    def size(self, scope: Scope) -> int:
        return len(scope.study.include) + 2


class FlowCounts(Counts):
    """The rows that leave at each of these steps or later."""

    name = "flow_counts"
    when = _has_flow

    steps: list[int]
    everyone: bool

    def size(self, scope: Scope) -> int:
        return len(self.steps)


class HasNewRows(Query[bool]):
    """Whether any site holds back rows that came since its last study."""

    name = "has_new_rows"
    when = always

    def size(self, scope: Scope) -> int:
        return 1

    def decode(self, total: Floats, scope: Scope) -> bool:
        return bool(total[0])
