"""The table of effects, with a forest plot in its rows.

A row draws its own interval, so the plot wraps long names and breaks over pages with the table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.ticker import MaxNLocator

from fedlogit.common.models.base import get_family
from fedlogit.common.studies.results import Coefficient, StudyResult
from fedlogit.report import content, inference, numbers
from fedlogit.report.terms import Terms

#: Odds ratios beyond 1/100 and 100 end in an arrow, so that the rest stay readable.
WIDEST = math.log(100)
#: The share of the column's width, in percent, that is left free on each side.
_MARGIN = 7


class Mark(NamedTuple):
    """In percent of the plot's width. An estimate beyond the axis has no point."""

    point: float | None
    low: float
    high: float
    runs_off_left: bool
    runs_off_right: bool


class Row(NamedTuple):
    heading: str
    label: str
    per: str
    value: str
    interval: str
    p: str
    mark: Mark
    #: The fit that the model is set against.
    other: Mark | None


@dataclass(frozen=True)
class Forest:
    rows: list[Row]
    ticks: list[tuple[float, str]]
    no_effect: float
    #: The axis is of ratios, and so logarithmic.
    ratios: bool

    @property
    def has_arrows(self) -> bool:
        marks = (mark for row in self.rows for mark in (row.mark, row.other) if mark)
        return any(mark.runs_off_left or mark.runs_off_right for mark in marks)


def forest(found: StudyResult, terms: Terms, beside: Sequence[Coefficient | None]) -> Forest:
    """`beside` has another fit's value for each effect, or is empty."""
    ratios = not get_family(found.family).linear
    rows = list(filter(None, (terms.fit.of(effect.weights) for effect in terms.effects)))
    low, high = limits([*rows, *filter(None, beside)], WIDEST if ratios else math.inf)

    def place(value: float) -> float:
        share = (min(max(value, low), high) - low) / (high - low)
        return round(_MARGIN + share * (100 - 2 * _MARGIN), 2)

    def mark(row: Coefficient) -> Mark:
        left, right = bounds(row)
        point = place(row.estimate) if low <= row.estimate <= high else None
        return Mark(point, place(left), place(right), bool(left < low), bool(right > high))

    cells = content.effects(found, rows, brief=True)
    others = beside or [None] * len(rows)
    return Forest(
        [
            Row(
                effect.heading,
                effect.label,
                effect.per,
                value,
                interval,
                numbers.p_value(row.p_value, brief=True) * inference.has_tests(found),
                mark(row),
                mark(other) if other else None,
            )
            for effect, row, other, value, interval in zip(
                terms.effects, rows, others, *cells, strict=True
            )
        ],
        [(place(at), text) for at, text in (ratio_ticks if ratios else even_ticks)(low, high)],
        place(0),
        ratios,
    )


def bounds(row: Coefficient) -> tuple[float, float]:
    if row.conf_low is None or row.conf_high is None:
        return row.estimate, row.estimate
    return row.conf_low, row.conf_high


def limits(rows: list[Coefficient], widest: float) -> tuple[float, float]:
    """A row that is wholly out of reach does not stretch the axis."""
    spans = [(low, high) for low, high in map(bounds, rows) if low < widest and high > -widest]
    ends = [0.0, *(min(max(end, -widest), widest) for span in spans for end in span)]
    return (min(ends), max(ends)) if any(ends) else (-1, 1)


def even_ticks(low: float, high: float, most: int = 4) -> list[tuple[float, str]]:
    even = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [(float(tick), f"{tick:z.6g}") for tick in even if low <= tick <= high]


def ratio_ticks(low: float, high: float) -> list[tuple[float, str]]:
    if high - low < math.log(5):
        ticks = [tick for tick, _ in even_ticks(math.exp(low), math.exp(high), 5)]
    else:
        steps: tuple[float, ...] = (1, 2, 5) if high - low < math.log(100) else (1,)
        steps = (1, 1.5, 2, 3, 5, 7) if high - low < math.log(12) else steps
        ticks = [step * 10.0**power for power in range(-2, 3) for step in steps]
    logs = ((math.log(tick), f"{tick:.6g}") for tick in ticks)
    return [(log, text) for log, text in logs if low - 1e-12 <= log <= high + 1e-12]
