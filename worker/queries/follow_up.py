"""A site's times, with each row's kind of event and its group."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.errors import InputError
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.follow_up import group_factors
from fedlogit.worker.queries.registry import Site


@dataclass(frozen=True)
class FollowUp:
    times: Floats
    #: 0 for the censored, and then each kind of event.
    kind: Ints
    group: Ints
    #: The view's. The rules count rows, whatever their weights.
    weights: Floats

    def take(self, rows: NDArray[np.bool_]) -> "FollowUp":
        return FollowUp(*(values[rows] for values in vars(self).values()))


def follow_up(site: Site, *, grouped: bool) -> FollowUp:
    """Unless it is `grouped`, there is one group and one kind of event."""
    rows, status = site.rows, site.study.parsed.competing
    assert rows.outcome is not None
    kind = rows.variables[status.variables[0]] if grouped and status else rows.y
    group = np.zeros(rows.n, np.int64)
    for factor, levels in group_factors(site.study).items() if grouped else ():
        values = site.design.values(factor, rows.variables, None)
        if site.study.effect:  # its arms may be coded as 1 and 2
            values = values % 2
        if not np.isin(values, range(len(levels))).all():
            raise InputError(f"{quoted(factor.name)} does not split the patients into groups")
        group = group * len(levels) + values.astype(np.int64)
    weights = np.ones(rows.n) if rows.weights is None else rows.weights
    if rows.case_weights is not None:
        weights = weights * rows.case_weights
    return FollowUp(rows.outcome[1], kind.astype(np.int64), group, weights)
