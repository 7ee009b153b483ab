"""The profile of the columns that `extend` adds, and the disclosure rules that bear on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedlogit.common.disclosure import check_pooled
from fedlogit.common.extension import job, marker_factors
from fedlogit.common.extension_columns import Columns
from fedlogit.common.profile import Profile
from fedlogit.common.schema import Floats
from fedlogit.common.stats.basis import Basis
from fedlogit.coordinator.routine import Context, Routine, ask_exact


@dataclass(frozen=True)
class Survey:
    order: list[int]
    columns: Columns
    rows: int
    mean: Floats
    sd: Floats
    zeros: list[int]
    ones: list[int]

    @property
    def basis(self) -> Basis:
        centre = np.concatenate([[0.0], self.mean[1:]])
        return Basis(centre=centre, scale=np.where(self.sd > 0, self.sd, 1.0))

    def is_binary(self, column: int) -> bool:
        return self.zeros[column] + self.ones[column] == self.rows


def survey(context: Context, profile: Profile) -> Routine[Survey]:
    """It costs an exchange only if there are columns that the opening profile did not cover."""
    order = _binary_first(context, profile)
    columns, n = Columns(context.study, context.design, order), profile.rows
    covered = {column: j for j, column in enumerate([*columns.design, (columns.outcome,)])}
    if all(column in covered for column in columns.all):
        at = [covered[column] for column in columns.all]
        zeros, ones = ([counts[j] for j in at] for counts in (profile.zeros, profile.ones))
        return Survey(order, columns, n, profile.mean[at], profile.sd[at], zeros, ones)

    totals = yield from ask_exact("extension_profile", 4 * len(columns.all), order=order)
    means = [total / n for total in totals[0::4]]
    variances = [max(s / n - m * m, 0) for s, m in zip(totals[1::4], means, strict=True)]
    zeros, ones = ([int(count) for count in totals[k::4]] for k in (2, 3))
    sd = np.sqrt(np.array(variances, float))
    found = Survey(order, columns, n, np.array(means, float), sd, zeros, ones)
    assert context.pooled is not None
    pooled = context.pooled
    # An empty cell shows no row. Its column is aliased, and is dropped.
    cells = [cell for cell in _cells(found) if cell[0]]
    count, name = min([(pooled.smallest_cell, pooled.smallest_cell_name), *cells])
    context.pooled = pooled.model_copy(update={"smallest_cell": count, "smallest_cell_name": name})
    check_pooled(context.rules, context.pooled)
    return found


def _binary_first(context: Context, profile: Profile) -> list[int]:
    """Normal markers given binary ones agree with a logistic outcome. The reverse does not."""
    if job(context.study).estimator != "synthetic":
        return []
    factors, columns = marker_factors(context.study), context.design.term_columns

    def continuous(i: int) -> bool:
        return not any(map(profile.is_binary, columns.get(factors[i].name, ())))

    return sorted(range(len(factors)), key=continuous)


def _cells(found: Survey) -> Iterator[tuple[int, str]]:
    """Cross-products with a column show the rows where it is not 0, if those are few."""
    columns, n = found.columns, found.rows
    for j, (column, name) in enumerate(zip(columns.all, columns.names, strict=True)):
        yield n - found.zeros[j], f"where `{name}` is not 0"
        yield n - found.ones[j], f"where `{name}` is not 1"
        if len(column) > 1 and column[-1] == columns.outcome:
            # With both of its factors beside it, a product singles out all four of their cells.
            x, y = columns.position[column[:-1]], columns.position[column[-1:]]
            neither = found.zeros[x] + found.zeros[y] - found.zeros[j]
            table = f"in a cell of `{columns.names[x]}` by `{columns.names[y]}`"
            for count in found.zeros[x] - neither, found.zeros[y] - neither, neither:
                yield count, table
