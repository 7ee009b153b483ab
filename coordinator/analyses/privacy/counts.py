"""The noisy counts that every private study opens with, and what every private result says."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.privacy.studies import fault_names, privacy_of
from fedlogit.common.queries.privacy import PrivateFaults, PrivateFlow
from fedlogit.common.studies.description import has_classes
from fedlogit.common.studies.results import Dropped
from fedlogit.coordinator.analyses.description.flow import flow_steps
from fedlogit.coordinator.analyses.privacy.budget import Budget, Noisy
from fedlogit.coordinator.engine.routine import Routine, both

#: Standard deviations of noise. A count under this many cannot be told from 0.
CLEAR = 3.5

_SHARED = (
    "Masked sums of clipped rows, to which each site added noise. Every figure comes from those, "
    "the counts too."
)


@dataclass(frozen=True)
class Counts:
    #: The rows in each class of the outcome.
    classes: Floats
    noise: float
    #: The result's keys that follow from the counts.
    keys: dict[str, Any]
    warnings: list[str]

    @property
    def n(self) -> int:
        return round(float(self.classes.sum()))


def evident(count: float, noise: float) -> int | None:
    return round(count) if count >= max(CLEAR * noise, 0.5) else None


def opening_counts(budget: Budget, part: float) -> Routine[Counts]:
    study = budget.context.study
    required, ranged = fault_names(study)
    steps = len(study.include) + 1
    flow, faults = yield from both(
        budget.buy(PrivateFlow(), part * 2 / 3),
        budget.buy(PrivateFaults(), part / 3),
    )
    removed, classes = np.maximum(flow.values[:steps], 0), np.maximum(flow.values[steps:], 0)
    if not (has_classes(study) and evident(classes[2], flow.noise)):
        classes[1 if study.describe and not has_classes(study) else 2 :] = 0
    dropped = evident(removed[-1], flow.noise)
    removed[-1] = dropped or 0
    remaining = [round(classes.sum() + removed[step:].sum()) for step in range(steps + 1)]
    gaps = _evident(required, faults)
    outside = _evident(ranged, Noisy(faults.values[len(required) :], faults.noise))
    keys = {
        "privacy": privacy_of(study),
        "flow": flow_steps(study, remaining, [dropped is not None]),
        "dropped": Dropped(
            rows=dropped or 0, by_variable=gaps, below=math.ceil(CLEAR * flow.noise)
        ),
        "shared": [_SHARED],
    }
    warnings = [
        f"About {rows} rows have {quoted(name)} outside its range, and were given the nearer end."
        for name, rows in outside.items()
    ]
    if dropped and dropped > classes.sum():
        warnings.append(
            "Most rows were left out, for values that are missing or that could not be read. "
            "Check the levels and the missing-value codes with the sites."
        )
    return Counts(classes, flow.noise, keys, warnings)


def _evident(names: list[str], counts: Noisy) -> dict[str, int | None]:
    found = zip(names, counts.values.tolist(), strict=False)
    return {name: rows for name, count in found if (rows := evident(count, counts.noise))}
