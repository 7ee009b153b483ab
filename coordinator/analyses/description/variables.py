"""One variable of Table 1. Counts come first, and decide which sums may be asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlogit.common.formulas.factor import Factor
from fedlogit.common.queries.description import ClassSizes, LinesByClass, TableCounts, TableSums
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.description import LevelCount, Summary, summarised
from fedlogit.common.studies.profile import moments
from fedlogit.common.studies.study import Study
from fedlogit.coordinator.analyses.description.hiding import hidden_lines, is_small
from fedlogit.coordinator.analyses.description.quantiles import Search, least_rows, rank
from fedlogit.coordinator.engine.routine import Context, Routine, both

QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


@dataclass(frozen=True)
class Counted:
    """What the first exchange says of a variable."""

    index: int
    factor: Factor
    #: The missing rows, and then those of each level, or all the others.
    lines: Ints
    #: Of a category, or of a column of zeros and ones.
    levels: Sequence[str]
    #: Of numbers: the rows that do not have their site's commonest value.
    unusual: int = 0


def counts_first(
    context: Context, *, everyone: bool, rows: int | None = None
) -> Routine[tuple[Ints, list[Counted]]]:
    """The sizes of the classes, the last being that without an outcome, and each variable's.

    Where the sizes are weighted, `rows` says how many rows they have.
    """
    factors = summarised(context.study)
    levels = [factor.levels(context.study.variables) for factor in factors]
    total = yield from context.ask(TableCounts(everyone=everyone))
    sizes, *parts = np.split(total, np.cumsum(TableCounts.widths(context))[:-1])
    n, found = rows or int(sizes[: len(sizes) - (not everyone)].sum()), []
    for i, (factor, own, counts) in enumerate(zip(factors, levels, parts, strict=True)):
        if own:
            found.append(Counted(i, factor, counts, own))
            continue
        missing, unusual, others, ones = counts.tolist()
        if others or missing == n:
            found.append(Counted(i, factor, np.array([missing, n - missing]), (), unusual))
        else:
            found.append(Counted(i, factor, np.array([missing, n - missing - ones, ones]), "01"))
    return sizes, found


def pooled_moments(
    context: Context, variable: int, sizes: Sequence[int], *, by_class: bool, everyone: bool
) -> Routine[list[tuple[float, float]]]:
    """Each group's mean, and its SD with the divisor n."""
    query = TableSums(variable=variable, by_class=by_class, everyone=everyone)
    totals = yield from context.ask(query)
    pairs = (moments([totals[2 * i]], [totals[2 * i + 1]], n) for i, n in enumerate(sizes))
    return [(float(mean[0]), float(sd[0])) for mean, sd in pairs]


class Described:
    """Gives a summary over all rows, and one for each of the `classes`, whose sizes these are."""

    def __init__(self, context: Context, counted: Counted, classes: Ints, everyone: bool) -> None:
        self._context = context
        self._study, self._counted, self._classes = context.study, counted, classes
        self._cell, self._least = context.rules.min_cell, least_rows(context.rules)
        self._about: dict[str, Any] = {"variable": counted.index, "everyone": everyone}
        self._hidden = hidden_lines(counted.lines[:, None], self._cell)
        self._name = counted.factor.subject
        # A range can be set to leave out one chosen patient.
        analyst_controlled = self._study.drops_by_range(counted.factor) and 0 in self._hidden
        self._by_class = len(classes) > 0 and not analyst_controlled

    def summaries(self) -> Routine[list[Summary]]:
        return self._of_levels() if self._counted.levels else self._of_numbers()

    def _of_levels(self) -> Routine[list[Summary]]:
        lines, hidden = self._counted.lines, self._hidden
        columns = [[None if i in hidden else n for i, n in enumerate(lines.tolist())]]
        columns += [[None if n else 0 for n in lines.tolist()] for _ in self._classes]
        alone = [i for i in range(len(lines)) if i not in hidden]
        if self._by_class and lines[alone].any():
            asked = [*([i] for i in alone), *([sorted(hidden)] if hidden else ())]
            total = yield from self._context.ask(LinesByClass(lines=asked, **self._about))
            table = total.reshape(len(asked), -1)
            for at in set(range(len(alone))) - hidden_lines(
                table, self._cell, range(len(alone), len(asked))
            ):
                for column, count in zip(columns[1:], table[at].tolist(), strict=True):
                    column[alone[at]] = count
        return [level_summary(self._counted, self._study, *column) for column in columns]

    def _of_numbers(self) -> Routine[list[Summary]]:
        missing, n = self._counted.lines.tolist()
        gaps = [None if self._hidden else missing, *(None if missing else 0 for _ in self._classes)]
        figures: list[dict[str, Any]] = [{} for _ in gaps]
        if self._can_sum(n, self._counted.unusual):
            overall = pooled_moments(self._context, **self._about, sizes=[n], by_class=False)
            ((mean, sd),), (sizes, unusual) = yield from both(overall, self._class_sizes())
            table = np.array([self._classes[: len(sizes)] - sizes, sizes], np.int64)
            if sizes and not (self._hidden or hidden_lines(table, self._cell)):
                gaps[1:] = table[0].tolist()
            # The rest would give away any one class that was left out.
            if not all(
                not size or self._can_sum(size, u) for size, u in zip(sizes, unusual, strict=True)
            ):
                sizes = []
            found = yield from self._figures(mean, sd, [n, *sizes], blurred=None in gaps)
            figures[: len(found)] = found
        return [
            Summary(name=self._name, missing=gap, numeric=True, **own)
            for gap, own in zip(gaps, figures, strict=True)
        ]

    def _can_sum(self, n: int, unusual: int) -> bool:
        return n >= self._least and not is_small(unusual, self._cell)

    def _class_sizes(self) -> Routine[tuple[list[int], list[int]]]:
        if not self._by_class:
            return [], []
        total = yield from self._context.ask(ClassSizes(**self._about))
        return total[0::2].tolist(), total[1::2].tolist()

    def _figures(
        self, mean: float, sd: float, sizes: list[int], *, blurred: bool
    ) -> Routine[list[dict[str, Any]]]:
        def classes() -> Routine[list[tuple[float, float]]]:
            if len(sizes) < 2:
                return []
            asking = pooled_moments(self._context, **self._about, sizes=sizes[1:], by_class=True)
            return (yield from asking)

        least = self._least
        ranks = [
            {k: r for k, p in QUARTILES.items() if least <= (r := rank(p, n)) <= n + 1 - least}
            for n in sizes[:3]  # the rows without an outcome are not shown
        ]
        search = Search(
            self._context,
            **self._about,
            mean=mean,
            sd=sd,
            sizes=sizes,
            least=1 if self._context.exact else least,
        )
        quantiles, spread = yield from both(search.at([[*r.values()] for r in ranks]), classes())
        found: list[dict[str, Any]] = []
        for n, own, values, (centre, scale) in zip(
            sizes, ranks, quantiles, [(mean, sd), *spread], strict=False
        ):
            figures = moment_figures(centre, scale, n, sd * (blurred and not self._context.exact))
            found.append(figures | dict(zip(own, values, strict=True)))
        return found


def _sample_sd(sd: float, n: int) -> float | None:
    return sd * math.sqrt(n / (n - 1)) if n > 1 else None


def level_summary(
    counted: Counted, study: Study, missing: int | None, *counts: int | None
) -> Summary:
    factor, variables = counted.factor, study.variables
    numeric = not factor.levels(variables)
    order = (0, 1) if numeric else factor.level_order(variables)
    figures: dict[str, Any] = {}
    if numeric and counts[0] is not None and counts[1] is not None and any(counts):
        zeros, n = counts[0], counts[0] + counts[1]
        figures = {"mean": counts[1] / n, "sd": _sample_sd(math.sqrt(zeros * counts[1]) / n, n)}
        figures |= {k: min(max(rank(p, n) - zeros, 0), 1) for k, p in QUARTILES.items()}
    levels = [LevelCount(level=counted.levels[i], n=counts[i]) for i in order]
    return Summary(name=factor.subject, missing=missing, numeric=numeric, levels=levels, **figures)


def moment_figures(mean: float, sd: float, n: int, rounding: float) -> dict[str, Any]:
    """All their digits would give a hidden `n` away. `rounding` is then the overall SD, or 0."""
    figures = {"mean": mean, "sd": _sample_sd(sd, n)} if n else {}
    if not (rounding and n):
        return figures
    digits = -math.ceil(math.log10(rounding * max(3 / n, 1e-3)))
    return {key: value and round(value, digits) for key, value in figures.items()}
