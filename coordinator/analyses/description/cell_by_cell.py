"""One variable of a Table 1 that has any number of columns, and hides single cells.

Numbers of rows decide what is hidden, whatever their weights. The rules of policy format 2 know
only whole lines, so a guarded study is described by `variables.Described` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlogit.common.queries.description import ClassSizes, LinesByClass
from fedlogit.common.queries.view import View
from fedlogit.common.stats.grouping import Ints
from fedlogit.common.studies.description import Summary
from fedlogit.coordinator.analyses.description.hiding import is_small
from fedlogit.coordinator.analyses.description.quantiles import Search, least_rows, rank
from fedlogit.coordinator.analyses.description.suppression import hidden_cells
from fedlogit.coordinator.analyses.description.variables import (
    QUARTILES,
    Counted,
    level_summary,
    moment_figures,
    pooled_moments,
)
from fedlogit.coordinator.engine.routine import Context, Routine, both

Figures = dict[str, Any]


@dataclass(frozen=True)
class Columns:
    """The table's columns after the overall one. The last is not shown if it is the rest."""

    #: Its view assigns each class of rows to a column.
    context: Context
    rows: Ints
    #: The rows' total weights, or their numbers again.
    sizes: Ints
    shown: int
    #: Completes "patients ...", for those of the rest.
    rest: str


class CellByCell:
    def __init__(self, columns: Columns, counted: Counted) -> None:
        self._columns, self._counted, self._context = columns, counted, columns.context
        self._study, rules = self._context.study, self._context.rules
        self._cell, self._least = rules.min_cell, least_rows(rules)
        self._about: dict[str, Any] = {"variable": counted.index, "everyone": False}
        self._reasons: list[str] = []

    def summaries(self) -> Routine[list[Summary]]:
        """Over all rows, and then for each column that is shown."""
        first, *others = (
            yield from self._of_levels() if self._counted.levels else self._of_numbers()
        )
        return [first.model_copy(update={"hidden": " ".join(self._reasons)}), *others]

    def _weighted(self, context: Context) -> Context:
        return context.on(View(weighted=True)) if self._study.weights else context

    def _rows_and_weights(self, query: LinesByClass | ClassSizes) -> Routine[tuple[Ints, Ints]]:
        if self._study.weights:
            weighted = self._weighted(self._context)
            return (yield from both(self._context.ask(query), weighted.ask(query)))
        rows = yield from self._context.ask(query)
        return rows, rows

    def _counts(self, rows: Ints, weights: Ints) -> list[list[int | None]]:
        """For the overall column and each that is shown, its lines' counts."""
        shown, least = self._columns.shown, self._cell
        rest = rows[:, shown:].sum(axis=1)
        hidden = hidden_cells(rows[:, :shown], least, rest)
        if is_small(rows[:, :shown], least) or is_small(rows.sum(axis=1), least):
            self._reasons.append(
                f"A count is under {least}, and is hidden with those that would give it away."
            )
        elif hidden.any():
            self._reasons.append(
                f"Subtraction would give a count under {least} among patients {self._columns.rest}."
            )
        table = np.column_stack([weights.sum(axis=1), weights[:, :shown]])
        return [
            [None if gone else n for n, gone in zip(own.tolist(), mask, strict=True)]
            for own, mask in zip(table.T, hidden.T, strict=True)
        ]

    def _of_levels(self) -> Routine[list[Summary]]:
        lines = [[i] for i in range(len(self._counted.lines))]
        totals = yield from self._rows_and_weights(LinesByClass(lines=lines, **self._about))
        columns = self._counts(*(total.reshape(len(lines), -1) for total in totals))
        return [level_summary(self._counted, self._study, *column) for column in columns]

    def _of_numbers(self) -> Routine[list[Summary]]:
        columns = self._columns
        counts, weighted = yield from self._rows_and_weights(ClassSizes(**self._about))
        rows, unusual, sizes = counts[0::2], counts[1::2], weighted[0::2]
        tables = np.array([columns.rows - rows, rows]), np.array([columns.sizes - sizes, sizes])
        gaps = [missing for missing, _ in self._counts(*tables)]
        figures: list[Figures] = [{} for _ in gaps]
        if self._can_sum(int(rows.sum()), self._counted.unusual):
            apart, whole = self._summed_apart(rows, unusual)
            found = yield from self._figures(apart, rows, sizes, whole=whole, blurred=None in gaps)
            for at, own in zip([-1, *apart], found, strict=True):
                figures[at + 1] = own
        elif rows.any():
            self._reasons.append(f"It has {self._too_few}.")
        name = self._counted.factor.subject
        return [
            Summary(name=name, missing=gap, numeric=True, **own)
            for gap, own in zip(gaps, figures, strict=True)
        ]

    @property
    def _too_few(self) -> str:
        return f"fewer than {self._least} values, or nearly all the same"

    def _can_sum(self, n: int, unusual: int) -> bool:
        return n >= self._least and not is_small(unusual, self._cell)

    def _summed_apart(self, rows: Ints, unusual: Ints) -> tuple[list[int], bool]:
        """The columns whose means are shown, and whether the overall mean is.

        Subtraction gives the mean of all the other rows together, so they too must be enough.
        """
        filled = [i for i in range(self._columns.shown) if rows[i]]
        apart = [i for i in filled if self._can_sum(rows[i], unusual[i])]

        def others_can_be_summed() -> bool:
            n, odd = (int(each.sum() - each[apart].sum()) for each in (rows, unusual))
            return not (n and apart) or self._can_sum(n, odd)

        if apart != filled:
            self._reasons.append(f"A column has {self._too_few}, or would give such a mean away.")
        elif not others_can_be_summed():
            self._reasons.append(
                f"Subtraction would give the mean of patients {self._columns.rest}, who have "
                f"{self._too_few}."
            )
            return apart, False
        while not others_can_be_summed():
            apart.remove(min(apart, key=lambda i: rows[i]))
        return apart, True

    def _figures(
        self, apart: Sequence[int], rows: Ints, sizes: Ints, *, whole: bool, blurred: bool
    ) -> Routine[list[Figures]]:
        """Overall, and for each column that is summed `apart`."""
        others = [i for i in range(len(rows)) if i not in apart and rows[i]]
        place = {old: new for new, old in enumerate(apart)}
        place |= dict.fromkeys(others if whole else (), len(apart))
        classes = tuple(place.get(each, -1) for each in self._context.view.classes or ())
        context = self._weighted(self._context.on(View(classes=classes)))
        parts = [int(sizes[i]) for i in apart] + [int(sizes[others].sum())] * bool(whole and others)
        n, about, exact = sum(parts), self._about, context.exact
        ((mean, sd),), spread = yield from both(
            pooled_moments(context, **about, sizes=[n], by_class=False),
            pooled_moments(context, **about, sizes=parts, by_class=True),
        )
        wanted = [self._ranks(int(rows.sum()), int(sizes.sum()))]
        wanted += (self._ranks(int(rows[i]), int(sizes[i])) for i in apart)
        ranks = [[*own.values()] for own in wanted]

        def search(on: Context, totals: list[int], at: list[list[float]]) -> Routine[list[Any]]:
            if not any(at):
                return at
            least = 1 if exact else self._least
            return (
                yield from Search(on, **about, mean=mean, sd=sd, sizes=totals, least=least).at(at)
            )

        if whole:
            values = yield from search(context, [n, *parts] if apart else [n], ranks)
        else:
            # The few other rows cannot move a quartile beyond the values of the columns.
            if rows[others].sum() >= self._least:
                wanted[0], ranks[0] = {}, []
            overall, (_, *own) = yield from both(
                search(self._weighted(self._context), [int(sizes.sum())], ranks[:1]),
                search(context, [n, *parts], [[], *ranks[1:]]),
            )
            values = [*overall, *own]
        if any(len(own) < len(QUARTILES) for own in wanted):
            self._reasons.append(f"A quartile needs {self._least} patients on either side of it.")
        rounding = sd if blurred and not exact else 0
        found = [
            moment_figures(*own, size, rounding)
            for own, size in zip([(mean, sd), *spread], [n, *parts], strict=True)
        ]
        found[0] = found[0] if whole else {}
        return [
            own | dict(zip(keys, quartiles, strict=True))
            for own, keys, quartiles in zip(found, wanted, values, strict=False)
        ]

    def _ranks(self, rows: int, size: int) -> dict[str, float]:
        """Bins of enough rows cannot be cut by weight, so only an exact search takes weights."""
        least = self._least
        if self._study.weights and least > 1 and not self._context.exact:
            return {}
        return {
            key: rank(p, size)
            for key, p in QUARTILES.items()
            if least <= rank(p, rows) <= rows + 1 - least
        }
