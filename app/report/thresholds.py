"""How far a figure at a threshold of risk can be from the truth, when it is by whole deciles."""

import math
from typing import NamedTuple

from fedlogit.common.studies.results import CalibrationGroup, Decision, Evaluation

WHOLE_DECILES = "Whole deciles are treated: those whose mean risk reaches the threshold."
_NOBODY = CalibrationGroup(n=0, predicted=0, observed=0)


class Bounds(NamedTuple):
    """The least and the most that each can be, over the patients one by one."""

    sensitivity: tuple[float, float]
    specificity: tuple[float, float]
    net_benefit: tuple[float, float]


def bounds(detail: Evaluation, point: Decision) -> Bounds:
    """The threshold lies within the last decile that is not treated, or the first that is."""
    groups, odds = detail.calibration, point.threshold / (1 - point.threshold)
    # The same allowance for rounding error as where the deciles were chosen.
    below = [each for each in groups if each.predicted < point.threshold - 1e-10]
    (missed, spared), (found, alarms) = (
        (each.n * each.observed, each.n * (1 - each.observed))
        for each in ([_NOBODY, *below][-1], [*groups, _NOBODY][len(below)])
    )
    n, events = sum(each.n for each in groups), sum(each.n * each.observed for each in groups)
    others = n - events
    return Bounds(
        (max(point.sensitivity - found / events, 0), min(point.sensitivity + missed / events, 1)),
        (max(point.specificity - spared / others, 0), min(point.specificity + alarms / others, 1)),
        (
            point.net_benefit - max(found, odds * spared) / n,
            point.net_benefit + max(missed, odds * alarms) / n,
        ),
    )


def shown(detail: Evaluation, point: Decision, measure: str) -> str:
    """Any bounds are rounded outwards, so that they stay certain."""
    digits = 4 if measure == "net_benefit" else 3
    value = f"{getattr(point, measure):z.{digits}f}"
    if point.exact or not detail.calibration:
        return value
    low, high = (round(end * 10**digits, 6) for end in getattr(bounds(detail, point), measure))
    low, high = math.floor(low) / 10**digits, math.ceil(high) / 10**digits
    return f"{value} ({low:z.{digits}f} to {high:z.{digits}f})"
