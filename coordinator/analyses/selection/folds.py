"""The folds of a cross-validation, held to the rules on pooled counts.

The training sums of all folds solve for each fold's own, and in a fold's sums a cell of one row
is that row. So the rules apply within each fold, where an empty cell shows nothing.
"""

from dataclasses import dataclass

from fedlogit.common.base.limits import GUARDED_DEALS
from fedlogit.common.disclosure.cells import cells, class_cells
from fedlogit.common.disclosure.rules import Pooled
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.design import Design
from fedlogit.common.queries.selection import FoldCounts
from fedlogit.coordinator.engine.routine import Context, Routine, together

# Enough that a cell of 20 rows nearly always gets 3 into each of 5 folds in one of them.
_DEALS = 32


@dataclass(frozen=True)
class Folds:
    context: Context
    #: Which of the seeded deals of the rows.
    deal: int
    #: For each fold that has any rows, what `fold_counts` gives.
    counts: list[list[int]]
    #: The rows in each fold. A fold that is a site may have none.
    sizes: list[int]

    def cells(self, design: Design) -> list[tuple[int, str]]:
        """Every fold's occupied cells, for a design whose columns are some of the study's."""
        names, found = self.context.design.names, []
        at = [*map(names.index, design.names), len(names)]
        for rows, *counts in self.counts:
            zeros, ones = ([counts[start + j] for j in at] for start in (0, len(names) + 1))
            found += cells(self.context.study, design, rows, zeros, ones)
            found += class_cells(design, counts[2 * len(names) + 2 :])
        return [cell for cell in found if cell[0]]

    def smallest(self, design: Design) -> Pooled:
        size, name = min(self.cells(design))
        rows = min(counts[0] for counts in self.counts)
        return Pooled(
            rows=rows, terms=len(design.parameters), smallest_cell=size, smallest_cell_name=name
        )


def fold_count(context: Context) -> int:
    return context.study.count_folds(len(context.sites))


def check_folds(context: Context) -> None:
    if context.study.folds and fold_count(context) < 2:
        raise InputError("leaving out one site at a time needs at least two sites")


def assign_folds(context: Context) -> Routine[Folds]:
    """The first deal with no small cell, or else the one that rules out the least."""
    min_cell = context.rules.min_cell

    def counted(deal: int) -> Routine[Folds]:
        table = yield from context.ask(FoldCounts(deal=deal))
        return Folds(context, deal, [own for own in table if own[0]], [own[0] for own in table])

    def faults(folds: Folds) -> tuple[bool, int]:
        small = {name for size, name in folds.cells(context.design) if size < min_cell}
        outcome = f"`{context.design.formula.outcome.name}`"
        return any(outcome in name for name in small), len(small)

    first = yield from counted(0)
    if context.study.folds == "sites" or not any(faults(first)):
        return first
    deals = range(1, GUARDED_DEALS if context.guarded else _DEALS)
    others = yield from together(map(counted, deals))
    return min([first, *others], key=faults)
