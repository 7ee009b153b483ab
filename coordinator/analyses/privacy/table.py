"""Table 1 with differential privacy. A figure that is mostly noise is left out."""

import math
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import FitError
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.privacy.ranges import factor_range
from fedlogit.common.queries.description import CLASSES
from fedlogit.common.queries.privacy import PrivateHistogram, PrivateMoments
from fedlogit.common.studies.description import (
    Description,
    Group,
    LevelCount,
    Summary,
    has_classes,
    summarised,
)
from fedlogit.common.studies.results import StudyResult
from fedlogit.coordinator.analyses.description.comparing import standardised_difference
from fedlogit.coordinator.analyses.description.table import (
    class_names,
    without_model,
)
from fedlogit.coordinator.analyses.privacy.budget import Budget, Noisy
from fedlogit.coordinator.analyses.privacy.counts import CLEAR, evident, opening_counts
from fedlogit.coordinator.engine.routine import Context, Routine, both, together

_FOR_COUNTS = 0.06
#: Parts of a number's budget: two histograms that find its values, a last one, and its moments.
_SEARCH, _QUANTILES, _MOMENTS = 0.08, 0.3, 0.54
_BINS = 16
#: A figure is left out when its noise passes this part of the rows, or of the variable's SD.
_NOISIEST = 0.1


def private_table(context: Context) -> Routine[StudyResult]:
    study, budget = context.study, Budget(context)
    factors = summarised(study)
    ranges = {f: factor_range(study, context.design, f) for f in factors if not _levels(budget, f)}
    context.announce("counts")
    counts = yield from opening_counts(budget, _FOR_COUNTS)
    # A number needs more than a category does.
    parts = np.array([3.0 if factor in ranges else 1.0 for factor in factors])
    parts *= budget.left / max(parts.sum(), 1)
    if counts.n < 10 * CLEAR * counts.noise:
        rows = math.ceil(10 * CLEAR * counts.noise)
        raise FitError(
            f"the noise would swamp this table, with about {counts.n} rows. It would take about "
            f"{rows:,} rows, or {rows / max(counts.n, counts.noise):.1f} times the epsilon. The "
            f"study stopped after its counts, which took {_FOR_COUNTS:.0%} of its budget"
        )
    context.announce("quantiles")
    found = yield from together(
        _number(budget, i, factor, part, ranges[factor])
        if factor in ranges
        else _category(budget, i, factor, part)
        for i, (factor, part) in enumerate(zip(factors, parts.tolist(), strict=True))
    )
    present = [i for i in range(CLASSES) if counts.classes[i] > 0]
    noise = max([counts.noise, *(own.cells.noise for own in found)]) * math.sqrt(len(present))
    split = has_classes(study) and all(evident(n, noise) for n in counts.classes[:2])
    groups = [present, [0], [1]] if split else [present]
    lines = [[own.summary(group, noise) for group in groups] for own in found]
    sizes = zip(class_names(study), counts.classes.tolist(), strict=False) if split else ()
    description = Description(
        n=counts.n,
        variables=[own[0] for own in lines],
        by_outcome={
            name: Group(n=round(size), variables=[own[i] for own in lines])
            for i, (name, size) in enumerate(sizes, 1)
        },
        standardised_differences={
            own[0].name: standardised_difference(*own[1:]) for own in lines if split
        },
        hidden_below=math.ceil(CLEAR * noise),
    )
    if has_classes(study) and not split:
        counts.warnings.append("An outcome has too few rows for the noise, so there is one column.")
    return without_model(
        context, counts.n, description=description, warnings=counts.warnings, **counts.keys
    )


def _levels(budget: Budget, factor: Factor) -> tuple[str, ...]:
    return factor.levels(budget.context.study.variables)


@dataclass(frozen=True)
class _Found:
    name: str
    #: By class: the rows in each cell, and last those without a value.
    cells: Noisy
    levels: tuple[str, ...] = ()
    #: Of a number: where its cells begin and end, and its moments by class.
    edges: Floats | None = None
    moments: Noisy | None = None

    def summary(self, classes: list[int], noise: float) -> Summary:
        *cells, gaps = self.cells.values.reshape(CLASSES, -1)[classes].sum(axis=0).tolist()
        missing = evident(gaps, noise)
        if self.edges is None or self.moments is None:
            shown = _level_counts(self.levels, cells, noise)
            return Summary(name=self.name, missing=missing, numeric=False, levels=shown)
        own = self.cells.noise * math.sqrt(len(classes) * len(cells))
        figures: dict[str, float | None] = {}
        if own / 2 < _NOISIEST * sum(cells):
            found = _quantiles(self.edges, np.array(cells), np.array([0.25, 0.5, 0.75]))
            figures |= zip(("q1", "median", "q3"), found.tolist(), strict=True)
        sums = self.moments.values.reshape(CLASSES, -1)[classes].sum(axis=0)
        figures |= _mean_and_sd(self.edges, sums, self.moments.noise * math.sqrt(len(classes)))
        binary = (self.edges[0], self.edges[-1]) == (0, 1) and not evident(sum(cells[1:-1]), own)
        shown = _level_counts(("0", "1"), [cells[0], cells[-1]], noise) if binary else []
        return Summary.model_validate(
            {"name": self.name, "missing": missing, "numeric": True, "levels": shown, **figures}
        )


def _level_counts(levels: tuple[str, ...], cells: list[float], noise: float) -> list[LevelCount]:
    counted = zip(levels, cells, strict=True)
    return [LevelCount(level=level, n=evident(n, noise)) for level, n in counted]


def _histogram(
    budget: Budget, variable: int, part: float, cuts: Floats, *, by_class: bool
) -> Routine[Noisy]:
    return budget.buy(PrivateHistogram(variable=variable, edges=cuts, by_class=by_class), part)


def _category(budget: Budget, variable: int, factor: Factor, part: float) -> Routine[_Found]:
    levels = _levels(budget, factor)
    cuts = np.arange(len(levels) - 1, dtype=float)
    cells = yield from _histogram(budget, variable, part, cuts, by_class=True)
    return _Found(factor.subject, cells, levels)


def _number(
    budget: Budget, variable: int, factor: Factor, part: float, ends: tuple[float, float]
) -> Routine[_Found]:
    """Each end of the range is a cell of its own, as many values may be just there."""
    low, high = ends
    under = max(float(np.nextafter(high, low)), low)
    inner = np.linspace(low, high, _BINS + 1)[1:-1]

    def edges() -> Floats:
        return np.concatenate([[low, low], np.sort(inner).clip(low, under), [under, high]])

    for _ in range(2):
        cells = yield from _histogram(
            budget, variable, part * _SEARCH, edges()[1:-1], by_class=False
        )
        # Cells that hold only noise would draw the edges away from the values.
        held = np.where(cells.values[:-1] > 2 * cells.noise, cells.values[:-1], 0)
        if held[1:-1].any():
            held[[0, -1]] = 0
            inner = _quantiles(edges(), held, np.arange(1, _BINS) / _BINS)
    middle, half = (low + high) / 2, (high - low) / 2 or 1.0
    cells, moments = yield from both(
        _histogram(budget, variable, part * _QUANTILES, edges()[1:-1], by_class=True),
        budget.buy(
            PrivateMoments(variable=variable, middle=middle, half=half),
            part * _MOMENTS,
            math.sqrt(3),
        ),
    )
    return _Found(factor.subject, cells, (), edges(), moments)


def _quantiles(edges: Floats, cells: Floats, shares: Floats) -> Floats:
    """As if the values were spread evenly within each cell."""
    below = np.maximum.accumulate(np.cumsum([0, *cells]))
    found: Floats = np.interp(shares * cells.sum(), below, edges)
    return found


def _mean_and_sd(edges: Floats, sums: Floats, noise: float) -> dict[str, float | None]:
    n, first, second = sums.tolist()
    if noise > _NOISIEST * n:
        return {}
    half, u, v = float(edges[-1] - edges[0]) / 2, first / n, second / n
    variance = (v + 1) / 2 - u * u
    in_mean = noise / n * math.hypot(1, u)
    in_variance = noise / n * math.hypot(0.5, 2 * u, v / 2 - 2 * u * u)
    mean = float(edges[0]) + half * (1 + min(max(u, -1.0), 1.0))
    sd = half * math.sqrt(variance) if in_variance < 2 * _NOISIEST * variance else None
    if in_mean**2 > _NOISIEST**2 * (max(variance, 0) + in_variance):
        return {"sd": sd}
    return {"mean": mean, "sd": sd, "noise": half * in_mean}
