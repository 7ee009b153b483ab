"""Whether one change of a site's rows would show a patient.

The coordinator reads it as the difference between two models, so the rules on sets of rows bear on
it alone, at this site. Each function gives its reason, or "". The words stay at the site.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.disclosure.cells import cells
from fedlogit.common.stats import ep
from fedlogit.common.studies.design import study_design
from fedlogit.common.studies.study import Study
from fedlogit.common.wire.messages import Bulletin, Tally
from fedlogit.worker.disclosure.format2.minimum_rows import MinimumRows
from fedlogit.worker.disclosure.format2.products import product_sets
from fedlogit.worker.disclosure.leverage import MAX_LEVERAGE
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.disclosure.sets import Members, study_sets
from fedlogit.worker.explorer.change import Change
from fedlogit.worker.explorer.segment import Segment, columns_of, weights_on
from fedlogit.worker.sums.likelihood import linear_predictor

_NEWEST = "the half-life gives nearly all of the weight to the newest patient"


def newest_dominates(segments: Sequence[Segment], study: Study) -> str:
    """Ten rows hide nobody if nine of them have faded."""
    everyone = np.ones(sum(each.rows.n for each in segments), bool)
    return _NEWEST if _outweighs(_decay(segments, study, everyone)) else ""


def _decay(segments: Sequence[Segment], study: Study, members: Members) -> Floats:
    """The members' weights beside that of the newest of them. Empty without a half-life."""
    dates = [each.rows.dates for each in segments if each.rows.dates is not None]
    if not (study.half_life and members.any()):
        return np.empty(0)
    newest = np.concatenate(dates)[members].max()
    return np.concatenate([weights_on(newest, s.rows, study.half_life) for s in segments])[members]


def _outweighs(weights: Floats) -> bool:
    return bool(len(weights) > 1 and weights.max() > MAX_LEVERAGE * weights.sum())


def small_sets(change: Change, bulletin: Bulletin, policy: Policy) -> str:
    if not change.size:
        return ""
    study, rows = bulletin.study, _Rows(change)
    design, columns = study_design(study), columns_of(rows.segments, study)
    # A few rows would make a measurement look like a flag.
    minimum_rows = MinimumRows(
        study, columns_of([*change.staying, *rows.segments], study, sampled=True)
    )
    cover, touched = rows.cover(np.ones(rows.n, bool))
    # The information matrix of fewer rows than columns gives away the space that they span.
    wanted = max(policy.min_new_rows, minimum_rows.least_rows(), len(design.names) + 1)
    if touched and cover < wanted:
        return f"they show fewer than {wanted} patients who came or went"
    if _outweighs(rows.weights(study, rows.patients)):
        return _NEWEST
    if not (touched and policy.min_cell):
        return ""
    # Even an empty class tells: it gives the outcome of every patient in the change.
    outcome = rows.values(lambda segment: segment.rows.y)
    for value in 0, 1:
        known = any((each.rows.y == value).any() for each in (*rows.segments, *change.staying))
        if known and rows.cover(outcome == value)[0] < policy.min_cell:
            return f"they show fewer than {policy.min_cell} patients with one of the two outcomes"
        if _outweighs(rows.weights(study, outcome == value)):
            return f"{_NEWEST} among those with one of the two outcomes"
    for each in (*study_sets(study, columns, rows.n), *product_sets(study, columns)):
        if each.members is not None:
            cover, touched = rows.cover(each.members)
            if touched and cover < (least := max(policy.min_cell, minimum_rows.least_rows(each))):
                return f"they show fewer than {least} patients {each.name}"
            if _outweighs(rows.weights(study, each.members)):
                return f"{_NEWEST} among those {each.name}"
    return _dominated(rows, bulletin)


def _dominated(rows: "_Rows", bulletin: Bulletin) -> str:
    """The check of leverage, within the change."""

    def dominates(shares: Floats) -> bool:
        return bool(np.count_nonzero(shares) > 1 and shares.max() > MAX_LEVERAGE * shares.sum())

    copies = rows.values(lambda s: np.ones(s.rows.n) if s.rows.weights is None else s.rows.weights)
    copies = copies[rows.patients]
    if bulletin.study.half_life:
        copies = rows.weights(bulletin.study, rows.patients)
    for j, name in enumerate(study_design(bulletin.study).names):
        values = np.concatenate([each.rows.x[j] for each in rows.segments])[rows.patients]
        if dominates(copies * (values - np.median(values)) ** 2):
            return f"one patient has nearly all of their spread in {quoted(name)}"
    if (basis := bulletin.basis) and bulletin.posterior:
        beta = ep.Moments.of(bulletin.posterior.natural).mean
        eta = np.abs(rows.values(lambda s: linear_predictor(s.rows, basis, beta))[rows.patients])
        weights = copies * np.exp(eta.min() - eta) / (1 + np.exp(-eta)) ** 2
        if weights.max() > MAX_LEVERAGE * weights.sum():
            return "the model gives nearly all of their weight to one patient"
    return ""


def small_remainder(leaving: Sequence[Segment], tally: Tally, study: Study, least: int) -> str:
    """Taking rows out of a total shows the total of those that are left, at all sites."""
    design, zeros, ones = study_design(study), np.array(tally.zeros), np.array(tally.ones)
    binary, rows = zeros + ones == tally.rows, tally.rows - sum(s.rows.n for s in leaving)
    for each in leaving:
        for counts, value in (zeros, 0), (ones, 1):
            counts -= binary * [np.sum(column == value) for column in (*each.rows.x, each.rows.y)]
    for count, name in cells(study, design, rows, zeros.tolist(), ones.tolist()):
        if 0 < count < least:
            return f"they leave fewer than {least} rows {name} at all sites together"
    return ""


class _Rows:
    """A change's rows in one line: arriving, leaving, and those that came with the leaving."""

    def __init__(self, change: Change) -> None:
        origins = np.concatenate([[], *(segment.origins for segment in change.leaving)])
        companions = [
            segment.take(mark)
            for segment in change.staying
            if (mark := np.isin(segment.origins, origins)).any()
        ]
        sides = change.arriving, change.leaving, companions
        self.segments = [segment for side in sides for segment in side]
        side = np.repeat(range(3), [sum(s.rows.n for s in each) for each in sides])
        self.n, rest = len(side), np.zeros((side == 2).sum(), bool)
        self.patients = np.concatenate([*(change.patients or change.moved), rest])
        self._identified = change.patients is not None
        self._corrected = np.concatenate([*change.moved, rest]) & ~self.patients
        self._new, self._gone = self.patients & (side == 0), self.patients & (side == 1)
        self._stays = ~self._gone & (side > 0)
        self._origins = np.unique(self.values(lambda s: s.origins), return_inverse=True)[1]

    def values(self, of: Callable[[Segment], NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate([of(segment) for segment in self.segments])

    def weights(self, study: Study, members: Members) -> Floats:
        """Under a half-life, those of the members who came or went."""
        return _decay(self.segments, study, members & self.patients)

    def cover(self, members: Members) -> tuple[int, bool]:
        """The patients of a set who hide each other, and whether the change shows any of it."""
        gone, stay = (
            np.bincount(self._origins, members & marks) for marks in (self._gone, self._stays)
        )
        # The totals of earlier changes are known, so nine of ten leaving show the tenth.
        hidden, new = int(np.minimum(gone, stay).sum()), int((members & self._new).sum())
        corrected = int((members & self._corrected).sum())
        if not self._identified:
            corrected = min(new, int(gone.sum()))
            new, hidden = new - corrected, max(hidden - corrected, 0)
        if new + hidden + corrected:
            return new + hidden, True
        return int(gone.sum()), bool(gone.any())  # all that came together leave together
