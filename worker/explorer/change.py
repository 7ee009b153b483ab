"""What one change of a site's rows would show, as the difference between two models.

The coordinator reads that difference, so the rules on cells bear on it alone, at this site.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed
from fedlogit.common.formulas.design import Design
from fedlogit.worker.disclosure.policy import Policy
from fedlogit.worker.explorer.segment import Keys, Segment, matched, row_keys

Marks = NDArray[np.bool_]
Labels = NDArray[np.intp]

#: The largest share that one row may have of a column's spread within a change.
_MAX_SHARE = 0.98


@dataclass(frozen=True)
class Change:
    """A corrected row both leaves and arrives."""

    arriving: list[Segment]
    leaving: list[Segment]
    #: The rows of the model that it leaves alone.
    staying: list[Segment]

    @property
    def before(self) -> int:
        return sum(segment.rows.n for segment in (*self.leaving, *self.staying))

    @property
    def after(self) -> int:
        return sum(segment.rows.n for segment in (*self.arriving, *self.staying))

    @cached_property
    def moved(self) -> tuple[Marks, Marks]:
        """The arriving and the leaving rows that differ within single precision.

        Otherwise an export with fewer digits would release a lone new patient.
        """
        new, old = (self._keys(side, np.float32) for side in (self.arriving, self.leaving))
        return ~matched(new, old), ~matched(old, new)

    @cached_property
    def patients(self) -> tuple[Marks, Marks] | None:
        """The arriving and the leaving rows that are no corrections. None if nothing tells."""
        if not (self.arriving and self.leaving):
            return self.moved
        if any(segment.ids is None for segment in (*self.arriving, *self.leaving)):
            return None
        new, old = (
            np.concatenate([segment.ids for segment in side if segment.ids is not None])
            for side in (self.arriving, self.leaving)
        )
        came, went = ~np.isin(new, old), ~np.isin(old, new)
        if 2 * min(came.sum(), went.sum()) > self.before:  # the export has numbered them afresh
            return None
        return came & self.moved[0], went & self.moved[1]

    @property
    def counts(self) -> tuple[int, int, int]:
        """New, corrected and removed. Without ids, as many as can be are taken for corrections."""
        arriving, leaving = (int(marks.sum()) for marks in self.moved)
        if self.patients is None:
            both = min(arriving, leaving)
            return arriving - both, both, leaving - both
        new, removed = (int(marks.sum()) for marks in self.patients)
        return new, arriving - new, removed

    @property
    def size(self) -> int:
        return max(int(marks.sum()) for marks in self.moved)

    def split(self) -> "tuple[Change, Change] | None":
        """Its new patients, and all the rest. None if nothing tells them apart."""
        if not self.leaving:
            return self, Change([], [], self.staying)
        if self.patients is None or not self.arriving:
            return None
        ends = np.cumsum([segment.rows.n for segment in self.arriving])
        pairs = list(zip(self.arriving, np.split(self.patients[0], ends[:-1]), strict=True))
        new = [segment.take(mark) for segment, mark in pairs if mark.any()]
        others = [segment.take(~mark) for segment, mark in pairs if not mark.all()]
        return Change(new, [], self.staying), Change(others, self.leaving, self.staying)

    @cached_property
    def digests(self) -> tuple[str, str]:
        """Of its arriving and its leaving rows, so that a decision fits no other change."""
        new, old = (np.sort(self._keys(side, np.float64)) for side in (self.arriving, self.leaving))
        return hashlib.sha256(new.data).hexdigest()[:16], hashlib.sha256(old.data).hexdigest()[:16]

    @staticmethod
    def _keys(segments: list[Segment], precision: type) -> Keys:
        keys = (row_keys(segment.rows, precision) for segment in segments)
        return np.concatenate([np.empty(0, np.uint64), *keys])


def least_rows(policy: Policy, design: Design) -> int:
    """With as many columns on one variable as rows in a set, their sums can be solved."""
    holding = Counter(
        name
        for parts in design.parts
        for name in {v for part in parts if part.level is None for v in part.factor.variables}
    )
    return max(policy.min_cell, 1 + max(holding.values(), default=0)) if policy.min_cell else 0


def objection(change: Change, design: Design, policy: Policy) -> str:
    """Why the change may not be shown; empty if it may. The words stay at the site."""
    if not change.size:
        return ""
    rows, least = _Rows(change), least_rows(policy, design)
    # The information matrix of fewer rows than columns gives away the space that they span.
    wanted = max(policy.min_new_rows, least, len(design.names) + 1)
    cover, touched = rows.cover(np.zeros(rows.n, np.intp))
    if touched[0] and cover[0] < wanted:
        return f"they show fewer than {wanted} patients who came or went"
    outcome = rows.values(lambda segment: segment.rows.y).astype(np.intp)
    # Even an empty class tells: it gives the outcome of every patient in the change.
    known = [any((s.rows.y == y).any() for s in rows.segments + change.staying) for y in (0, 1)]
    if touched[0] and (rows.cover(outcome, 2)[0] < least)[known].any():
        return f"they show fewer than {least} patients with one of the two outcomes"
    for where, labels, exempt in _cells(rows, design):
        cover, touched = rows.cover(labels)
        if ((cover < least) & touched)[exempt:].any():
            return f"they show fewer than {least} patients {where}"
    for name, values in _columns(rows, design) if least else ():
        if rows.largest_share(values) > _MAX_SHARE:
            return f"one patient has nearly all of their spread in `{name}`"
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
        self._moved = np.concatenate([*change.moved, rest])
        self._identified = change.patients is not None
        self._patients = np.concatenate([*(change.patients or change.moved), rest])
        self._arrives, self._leaves = side == 0, side == 1
        self._origins = np.unique(self.values(lambda s: s.origins), return_inverse=True)[1]

    def values(self, of: Callable[[Segment], NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate([of(segment) for segment in self.segments])

    def cover(self, labels: Labels, cells: int = 0) -> tuple[Labels, Marks]:
        """For each cell: the patients who hide each other in it, and whether it shows any row."""
        cells = cells or int(labels.max()) + 1

        def count(marks: Marks) -> Labels:
            return np.bincount(labels[marks], minlength=cells)

        def by_origin(marks: Marks) -> Labels:
            shape = int(self._origins.max()) + 1, cells
            places = self._origins[marks] * cells + labels[marks]
            return np.bincount(places, minlength=shape[0] * cells).reshape(shape)

        goes = self._patients & self._leaves
        new, gone = count(self._patients & self._arrives), count(goes)
        # The totals of earlier changes are known, so nine of ten leaving show the tenth.
        hidden = np.minimum(by_origin(goes), by_origin(~goes & ~self._arrives)).sum(axis=0)
        if self._identified:
            corrected = count(self._moved & ~self._patients)
        else:
            corrected = np.minimum(new, gone)
            new, hidden = new - corrected, np.maximum(hidden - corrected, 0)
        return new + hidden, new + hidden + corrected > 0

    def usual(self, values: Floats) -> float:
        return float(np.quantile(values[self._moved], 0.5, method="lower"))

    def largest_share(self, values: Floats) -> float:
        spread = np.square(values[self._patients] - self.usual(values))
        return float(spread.max() / spread.sum()) if np.count_nonzero(spread) > 1 else 0.0


def _columns(rows: _Rows, design: Design) -> Iterator[tuple[str, Floats]]:
    for j, name in enumerate(design.names):
        yield name, rows.values(partial(_column, j))
    for name in "offset", "weights":
        if getattr(rows.segments[0].rows, name) is not None:
            yield name, rows.values(attrgetter(f"rows.{name}"))


def _column(j: int, segment: Segment) -> Floats:
    return segment.rows.x[j]


def _cells(rows: _Rows, design: Design) -> Iterator[tuple[str, Labels, int]]:
    """Ways to divide the rows, each with how many of its first cells may be of any size."""
    sides: dict[int, Marks] = {}
    for j, (name, values) in enumerate(_columns(rows, design)):
        away = values != rows.usual(values)
        others = values[away]
        if j < len(design.parts) and (others == others[:1]).all():
            sides[j] = away
        else:
            yield f"away from the usual value of `{name}`", away.astype(np.intp), 1
    # Crossing the two-valued columns of a term's variables gives its levels, the gaps between
    # its thresholds, and the cells of their products.
    held = [frozenset(v for part in parts for v in part.factor.variables) for parts in design.parts]
    for variables in filter(None, dict.fromkeys(held)):
        labels = np.zeros(rows.n, np.intp)
        for j in (j for j in sides if held[j] and held[j] <= variables):
            labels = 2 * labels + sides[j]
            labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        yield f"in a cell of {listed(sorted(variables))}", labels, 0
