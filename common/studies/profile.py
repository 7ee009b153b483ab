"""The opening profile: counts, sums and squares, and what follows from their pooled totals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.survival import unknown_status
from fedlogit.common.models.base import get_family
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.design import study_design, study_needs
from fedlogit.common.studies.study import Study

# The wide ring's rounding can leave a constant column this much variance.
_NO_VARIANCE = 2.0**-480


def profile_size(study: Study, design: Design) -> int:
    ends = _flow_size(study) + len(design.family.levels)
    return 3 + 4 * (len(design.names) + 1) + len(study_needs(study)) + ends


def _flow_size(study: Study) -> int:
    return len(study.include) + bool(study.include)


def moments(
    sums: Sequence[Fraction], squares: Sequence[Fraction], weight: int
) -> tuple[Floats, Floats]:
    """Means and SDs, in exact arithmetic, so that a large mean cannot cancel a small variance."""
    n, means, sds = weight or 1, [], []
    for first, second in zip(sums, squares, strict=True):
        (a, b), (c, d) = first.as_integer_ratio(), second.as_integer_ratio()
        variance = (c * b * b * n - a * a * d) / (d * b * b * n * n)
        means.append(a / (b * n))
        sds.append(math.sqrt(variance) if variance > _NO_VARIANCE else 0.0)
    return np.array(means), np.array(sds)


def products(design: Design) -> list[int]:
    """Columns whose sums wait for the pooled rules: `age:rare` could be one patient's age."""
    return [
        j
        for j, parts in enumerate(design.parts)
        if len({name for part in parts for name in part.factor.variables}) > 1
        and any(part.level is None for part in parts)
    ]


def product_sums(design: Design) -> list[int]:
    """Their places on the wire."""
    return [3 + 4 * j + k for j in products(design) for k in (0, 1)]


@dataclass(frozen=True)
class Profile:
    """Arrays have an entry for each design column, then one for the outcome.

    On the wire: rows, total weight and dropped rows; for each column its weighted sum and sum of
    squares and its counts of zeros and ones; then the missing values of each variable. In a guarded
    study those two counts are noise, and read as 0, unless the column has no other value.

    A study with conditions ends with the rows that each excludes, and then the unitemised rows.
    Last of all come the rows in each level of the outcome, for a family that models each.
    """

    rows: int
    weight: float
    dropped: int
    missing: dict[str, int]
    mean: Floats
    sd: Floats
    zeros: list[int]
    ones: list[int]
    excluded: tuple[int, ...] = ()
    #: A guarded study with conditions gives all its excluded and dropped rows as this one count.
    unitemised: int = 0
    classes: tuple[int, ...] = ()
    #: The status in Surv() that is an event. The outcome's entries are for 0 and 1 in any case.
    event: int = 1

    @classmethod
    def from_totals(cls, totals: Sequence[Fraction], study: Study) -> Self:
        names = [need.name for need in study_needs(study)]
        end = len(totals) - len(study_design(study).family.levels)
        totals, classes = totals[:end], tuple(map(int, totals[end:]))
        end -= _flow_size(study)
        totals, flow = totals[:end], tuple(map(int, totals[end:]))
        rows, weight, dropped = totals[:3]
        columns = totals[3 : -len(names)]
        mean, sd = moments(columns[0::4], columns[1::4], int(weight))
        profile = cls(
            rows=int(rows),
            weight=float(weight),
            dropped=int(dropped),
            missing=dict(zip(names, map(int, totals[-len(names) :]), strict=True)),
            mean=mean,
            sd=sd,
            zeros=[int(count) if count <= rows else 0 for count in columns[2::4]],
            ones=[int(count) if count <= rows else 0 for count in columns[3::4]],
            excluded=flow[:-1],
            unitemised=sum(flow[-1:]),
            classes=classes,
        )
        return profile._with_status(study) if study.parsed.outcome.kind == "Surv" else profile

    def _with_status(self, study: Study) -> Self:
        """As in R, a status with any 2 is 1 for censored and 2 for an event."""
        if self.is_binary(-1):
            return self
        if self.zeros[-1]:
            raise InputError(unknown_status(study.parsed.outcome))
        censored = self.ones[-1]
        return replace(
            self, event=2, mean=np.append(self.mean[:-1], self.mean[-1] - 1),
            zeros=[*self.zeros[:-1], censored], ones=[*self.ones[:-1], self.rows - censored],
        )  # fmt: skip

    def is_binary(self, column: int) -> bool:
        return self.zeros[column] + self.ones[column] == self.rows

    def basis(self, study: Study, design: Design) -> Basis:
        size = self.sd if design.intercept else np.hypot(self.mean, self.sd)
        size = np.where(size > 0, size, 1.0)
        centre = self.mean[:-1] * design.intercept
        centre[0] = 0
        outcome_scale = float(size[-1]) if get_family(study.family).linear else 1.0
        return Basis(centre=centre, scale=size[:-1], outcome_scale=outcome_scale, event=self.event)
