"""A site's counts for the flow from all rows to the rows used, where the profile has none."""

import secrets
from collections.abc import Iterator

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.guard import Check
from fedlogit.common.queries.description import FlowCounts, FlowShares, HasNewRows
from fedlogit.common.studies.row_choice import excluded
from fedlogit.worker.disclosure.counting import Counted
from fedlogit.worker.disclosure.sets import RowSet
from fedlogit.worker.queries.description import with_outcome
from fedlogit.worker.queries.registry import Site, answers, nothing, study_rows

_MOST_LEAST = 100


def _removed(site: Site, everyone: bool) -> list[int]:
    """By each condition, for a missing value, and in Table 1 for want of an outcome."""
    rows, steps = site.rows, len(site.study.include) + 1
    if rows.lost is None:
        removed = [*excluded(rows.missing, site.study), rows.dropped]
    else:
        removed = np.bincount(rows.lost[1], minlength=steps).tolist()
    return [*removed, 0 if everyone else int(np.count_nonzero(~with_outcome(site)))]


@answers(FlowShares, over=study_rows, predictor="none")
def flow_shares(site: Site, query: FlowShares) -> Floats:
    least = min(max(query.least, site.policy.min_cell), _MOST_LEAST)
    check = Check(stage="rows", kind="min_cell", rows="that a step removes")
    return Counted(check, _removed(site, query.everyone), least).shares()


def _before(site: Site, query: FlowCounts) -> Iterator[RowSet]:
    """The analyst has no say in the rows before the first step."""
    lost = np.empty((2, 0), np.int64) if site.rows.lost is None else site.rows.lost
    for step in filter(None, query.steps if site.study.include else ()):
        everybody, further = np.ones(site.rows.n, bool), lost[0, lost[1] >= step]
        yield RowSet(f"before step {step + 1} of the flow", everybody, further=further)


@answers(FlowCounts, over=_before, predictor="none")
def flow_counts(site: Site, query: FlowCounts) -> Floats:
    removed = _removed(site, query.everyone)
    return np.array([sum(removed[step:]) for step in query.steps], np.float64)


@answers(HasNewRows, over=nothing, predictor="none")
def has_new_rows(site: Site, query: HasNewRows) -> Floats:
    """It does not depend on whether the study would use the rows, which their values decide.

    The number is random, so that the total does not count the sites.
    """
    return np.array([site.cache.get("has new rows", False) * (1.0 + secrets.randbits(40))])
