"""The opening profile: counts, sums and squares, and what follows from their pooled totals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from fedlogit.common.design import Design, study_needs
from fedlogit.common.disclosure import Pooled
from fedlogit.common.schema import Floats
from fedlogit.common.stats.basis import Basis
from fedlogit.common.study import Study

# The wide ring's rounding can leave a constant column this much variance.
_NO_VARIANCE = Fraction(1, 2**480)


def profile_size(study: Study, design: Design) -> int:
    return 3 + 4 * (len(design.names) + 1) + len(study_needs(study))


@dataclass(frozen=True)
class Profile:
    """Arrays have an entry for each design column, then one for the outcome.

    On the wire: rows, total weight and dropped rows; for each column its weighted sum and sum of
    squares and its counts of zeros and ones; then the missing values of each variable.
    """

    rows: int
    weight: float
    dropped: int
    missing: dict[str, int]
    mean: Floats
    sd: Floats
    zeros: list[int]
    ones: list[int]

    @classmethod
    def from_totals(cls, totals: Sequence[Fraction], study: Study) -> Self:
        names = [need.name for need in study_needs(study)]
        rows, weight, dropped = totals[:3]
        columns = totals[3 : -len(names)]
        means = [total / (weight or 1) for total in columns[0::4]]
        # In exact arithmetic, so a large mean cannot cancel a small variance.
        variances = [s / (weight or 1) - m * m for s, m in zip(columns[1::4], means, strict=True)]
        return cls(
            rows=int(rows),
            weight=float(weight),
            dropped=int(dropped),
            missing=dict(zip(names, map(int, totals[-len(names) :]), strict=True)),
            mean=np.array(means, float),
            sd=np.array([math.sqrt(v) if v > _NO_VARIANCE else 0.0 for v in variances]),
            zeros=[int(count) for count in columns[2::4]],
            ones=[int(count) for count in columns[3::4]],
        )

    def is_binary(self, column: int) -> bool:
        return self.zeros[column] + self.ones[column] == self.rows

    def basis(self, study: Study, design: Design) -> Basis:
        size = self.sd if design.intercept else np.hypot(self.mean, self.sd)
        size = np.where(size > 0, size, 1.0)
        centre = self.mean[:-1] * design.intercept
        centre[0] = 0
        outcome_scale = float(size[-1]) if study.family == "gaussian" else 1.0
        return Basis(centre=centre, scale=size[:-1], outcome_scale=outcome_scale)

    def pooled(self, study: Study, design: Design) -> Pooled:
        count, name = min(cells(study, design, self.rows, self.zeros, self.ones))
        return Pooled(
            rows=self.rows, terms=len(design.names), smallest_cell=count, smallest_cell_name=name
        )


def cells(
    study: Study, design: Design, rows: int, zeros: Sequence[int], ones: Sequence[int]
) -> list[tuple[int, str]]:
    """The groups of rows that the sums single out, with their sizes.

    For a 0/1 column these are its two sides. A column that is nearly always 0, or nearly always
    1, exposes the other rows just the same.
    """
    names = [*design.names, design.formula.outcome.name]
    found = []
    for j in range(design.intercept, len(names)):
        binary = zeros[j] + ones[j] == rows
        for count, other, value in (zeros[j], "1", 0), (ones[j], "0", 1):
            found.append(
                (rows - count, f"where `{names[j]}` is {other if binary else f'not {value}'}")
            )
    for term in design.formula.terms:
        columns = design.term_columns[term.name]
        variables = [name for factor in term.factors for name in factor.variables]
        declared = study.variables.get(variables[0]) if len(variables) == 1 else None
        # The reference level has no column, yet is the intercept less the other levels.
        if declared and declared.levels and len(columns) < len(declared.levels):
            count = rows - sum(ones[j] for j in columns)
            found.append((count, f"in the reference level of `{variables[0]}`"))
    return found
