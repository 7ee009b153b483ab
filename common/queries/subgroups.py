"""Counts by subgroup and arm. Each variable's model is fitted with the usual queries, on a view."""

from fedlogit.common.queries.query import Counts, Scope
from fedlogit.common.studies.study import Study
from fedlogit.common.studies.subgroups import has_events, levels_of


def _has_subgroups(study: Study) -> bool:
    return bool(study.subgroups)


def _cells(study: Study, variable: int) -> int:
    return 2 * len(levels_of(study.subgroup_factors[variable], study))


class SubgroupSizes(Counts):
    """The sites at which the variable has a value that is no level, and those at which it has
    several levels. Then, for each level and arm, the rows, and after those their weights."""

    name = "subgroup_sizes"
    when = _has_subgroups

    variable: int

    def size(self, scope: Scope) -> int:
        return 2 + 2 * _cells(scope.study, self.variable)


def _counts_events(study: Study) -> bool:
    return _has_subgroups(study) and has_events(study)


class SubgroupEvents(Counts):
    """For each level and arm. It is asked once every cell is known to have enough rows."""

    name = "subgroup_events"
    when = _counts_events

    variable: int

    def size(self, scope: Scope) -> int:
        return _cells(scope.study, self.variable)
