"""A site's rows in the groups that each have a random intercept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.worker.sums.rows import Places, Rows


@dataclass(frozen=True)
class Groups:
    """Of rows that are in order of their group. No group is empty."""

    #: Each group's first row, and then the number of rows.
    bounds: Places

    @classmethod
    def one(cls, rows: int) -> Self:
        return cls(np.unique([0, rows]))

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def numbers(self) -> Places:
        """Each row's group."""
        return np.repeat(np.arange(self.count), np.diff(self.bounds))

    def sum(self, values: Floats) -> Floats:
        """Over the last axis, which has the rows."""
        if self.count == 1:
            return np.asarray(values.sum(axis=-1, keepdims=True))
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def products(self, columns: Floats, values: Floats) -> Floats:
        """Each group's sum of each column times each row of `values`: columns, values, groups."""
        if self.count == 1:
            return (columns @ values.T)[..., None]
        return np.stack([self.sum(values * column) for column in columns])

    def among(self, at: slice) -> tuple[slice, "Groups"]:
        """Which groups have some of the rows `at`, and the groups of those rows alone."""
        first, last = self.numbers[at.start], self.numbers[at.stop - 1] + 1
        bounds = self.bounds[first : last + 1].clip(at.start, at.stop) - at.start
        return slice(first, last), Groups(bounds)

    def spans(self, rows: int) -> list[slice]:
        """Runs of whole groups, each of about that many rows unless one group has more."""
        wanted = np.append(np.arange(0, self.bounds[-1], rows), self.bounds[-1])
        cuts = np.unique(self.bounds[np.searchsorted(self.bounds, wanted)]).tolist()
        return list(map(slice, cuts, cuts[1:]))


def by_group(rows: Rows, column: str | None) -> tuple[Rows, Groups]:
    """The rows that have any weight, in order of their id. Without a column, they are one group."""
    if rows.weights is not None and not rows.weights.all():
        rows = rows.take(rows.weights > 0)
    if column is None or not rows.n:
        return rows, Groups.one(rows.n)
    if (np.diff(rows.variables[column]) < 0).any():
        rows = rows.take(np.argsort(rows.variables[column], kind="stable"))
    changes = np.flatnonzero(np.diff(rows.variables[column])) + 1
    return rows, Groups(np.concatenate([[0], changes, [rows.n]]))
