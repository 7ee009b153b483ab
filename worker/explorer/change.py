"""How a site's data differ from its rows in an EXPLORER model."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedlogit.worker.explorer.segment import Segment, matched, row_keys
from fedlogit.worker.reading.tables.source import Keys

Marks = NDArray[np.bool_]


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
        return sum(segment.rows.n for segment in self.after_rows)

    @property
    def after_rows(self) -> list[Segment]:
        return [*self.staying, *self.arriving]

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
