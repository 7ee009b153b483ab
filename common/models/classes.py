"""What the families share whose outcome is one of several levels."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import BEYOND_GLM, Family, Fault, Outcome, Sample, Totals
from fedlogit.common.models.binomial import Binomial
from fedlogit.common.stats.logistic import expit


class Classes(Family):
    classes = True
    refuses: ClassVar[tuple[str, ...]] = BEYOND_GLM
    ratio, ratio_key = "odds ratio", "odds_ratio"
    predictions = "probabilities"
    separated_below = Binomial.separated_below

    def coding(self, outcome: Outcome) -> Mapping[str, Literal["binary"]]:
        if outcome.kind != "column":
            raise InputError(
                f"the family {self.name} needs a column of categories as its outcome, "
                f"and not {quoted(outcome.name)}"
            )
        if outcome.has_event:
            raise InputError(
                f"the outcome {quoted(outcome.name)} has an `event`, but the family {self.name} "
                "models all its levels; take the `event` out, or use the binomial family"
            )
        return {}

    def faults(self, y: Floats) -> Iterator[Fault]:
        yield Fault(y >= len(self.levels), "has a level that is excluded", "an undeclared level")

    def outcome_size(self) -> int:
        return len(self.levels)

    def outcome_sums(self, sample: Sample, name: str, *, sandwich: bool) -> Floats:
        totals = np.bincount(sample.y.astype(np.intp), sample.weights, len(self.levels))
        return totals.astype(np.float64)

    def shares(self, totals: Totals) -> Floats:
        """Of the patients, in each level."""
        check_occupied(totals.outcome, self.levels, totals.sums)
        return np.asarray(totals.sums / totals.sums.sum())

    def predicted_names(self) -> list[str]:
        kinds = "probability", "lower", "upper"
        return [f"{kind}_{level}" for level in self.levels for kind in kinds]

    def mean(self, eta: Floats) -> Floats:
        return expit(eta)


def check_occupied(outcome: str, levels: tuple[str, ...], counts: Floats) -> None:
    if empty := [level for level, count in zip(levels, counts, strict=True) if count < 0.5]:
        raise InputError(
            f"empty level: no usable row at any site has {listed(empty)} as its outcome "
            f"{quoted(outcome)}; take it out of the study's `levels`"
        )
