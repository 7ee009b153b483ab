"""Which of the rows that were read are in a study, and at which step each other one leaves."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedlogit.common.base.schema import Floats
from fedlogit.common.formulas.conditions import narrowing
from fedlogit.common.studies.design import study_needs
from fedlogit.common.studies.study import Study

Members = NDArray[np.bool_]

#: No variable can have a back-quote in its name.
_EXCLUDED = "`excluded "


@dataclass(frozen=True)
class Chosen:
    kept: Members
    #: The rows that each condition removes, and then the incomplete ones.
    leaving: list[Members]
    #: The included rows that lack each variable, and under names of our own the excluded rows.
    losses: dict[str, int]

    @property
    def dropped(self) -> int:
        return int(np.count_nonzero(self.leaving[-1]))

    def lost(self, places: Floats) -> NDArray[np.int64]:
        """The place of each row that is left out, and under it the step."""
        steps, rows = np.nonzero(self.leaving)
        return np.array([places[rows], steps], np.int64)


def select(columns: Mapping[str, Floats], n: int, study: Study) -> Chosen:
    """A row with a weight of 0 stands for nobody, and so is in no step."""
    included, leaving = np.ones(n, bool), []
    if study.include and study.weights:
        included = columns[study.weights] != 0
    for met in narrowing(study.conditions, study.variables, columns):
        leaving.append(included & ~met)
        included = included & met
    losses = {f"{_EXCLUDED}{i}": int(rows.sum()) for i, rows in enumerate(leaving)}
    needed = {need.name: columns[need.name] for need in study_needs(study) if not need.optional}
    # One sum rules out a gap faster than a test of every value.
    gaps = {name: np.isnan(v) & included for name, v in needed.items() if np.isnan(v.sum())}
    incomplete = np.logical_or.reduce([np.zeros(n, bool), *gaps.values()])
    kept = included & ~incomplete
    if study.weights:
        kept &= columns[study.weights] > 0
    losses |= {name: int(gap.sum()) for name, gap in gaps.items()}
    return Chosen(kept, [*leaving, incomplete], losses)


def excluded(losses: Mapping[str, int], study: Study) -> list[int]:
    """The rows that each condition removed."""
    return [losses.get(f"{_EXCLUDED}{i}", 0) for i in range(len(study.include))]


def gaps_only(losses: Mapping[str, int]) -> dict[str, int]:
    return {name: count for name, count in losses.items() if not name.startswith(_EXCLUDED)}
