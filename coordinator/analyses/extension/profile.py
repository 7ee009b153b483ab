"""The profile of the columns that `extend` adds, and the disclosure rules that bear on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.disclosure.rules import check_pooled
from fedlogit.common.extension.columns import Columns, fixed_chain
from fedlogit.common.extension.imputation import Chain
from fedlogit.common.extension.options import job, marker_factors, markers
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.extension import (
    ExtensionTotals,
)
from fedlogit.common.stats.basis import Basis
from fedlogit.common.studies.profile import Profile, moments
from fedlogit.coordinator.engine.routine import Context, Routine


@dataclass(frozen=True)
class ExtensionProfile:
    chain: Chain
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


def extension_profile(context: Context, profile: Profile) -> Routine[ExtensionProfile]:
    """It costs an exchange only if there are columns that the opening profile did not cover."""
    chain = _chain(context, profile)
    columns, n = Columns(context.study, context.design, chain), profile.rows
    covered = {column: j for j, column in enumerate([*columns.design, (columns.outcome,)])}
    if all(column in covered for column in columns.all):
        at = [covered[column] for column in columns.all]
        zeros, ones = ([counts[j] for j in at] for counts in (profile.zeros, profile.ones))
        return ExtensionProfile(chain, columns, n, profile.mean[at], profile.sd[at], zeros, ones)

    totals = yield from context.ask(ExtensionTotals(chain=chain))
    zeros, ones = ([int(count) for count in totals[k::4]] for k in (2, 3))
    found = ExtensionProfile(
        chain, columns, n, *moments(totals[0::4], totals[1::4], n), zeros, ones
    )
    assert context.pooled is not None
    pooled = context.pooled
    # An empty cell shows no row. Its column is aliased, and is dropped.
    cells = [cell for cell in _cells(found) if cell[0]]
    count, name = min([(pooled.smallest_cell, pooled.smallest_cell_name), *cells])
    context.state.pooled = pooled.model_copy(
        update={"smallest_cell": count, "smallest_cell_name": name}
    )
    check_pooled(context.rules, context.pooled)
    return found


def _chain(context: Context, profile: Profile) -> Chain:
    study, design = context.study, context.design
    if job(study).estimator != "synthetic":
        return fixed_chain(study)
    factors = marker_factors(study)
    binary = [any(map(profile.is_binary, design.term_columns.get(f.name, ()))) for f in factors]
    interacts = any(
        len(t.factors) > 1 and set(t.factors) & set(factors) for t in design.formula.terms
    )
    reused = any(sum(name in f.variables for f in factors) > 1 for name in markers(study))
    return Chain(
        # Normal markers given binary ones agree with a logistic outcome. The reverse does not.
        order=tuple(sorted(range(len(factors)), key=lambda i: not binary[i])),
        # Beyond main effects, a regression on Y is congenial only if Y and the markers are binary.
        weighted=(interacts or reused) and not (get_family(study.family).binary and all(binary)),
    )


def _cells(found: ExtensionProfile) -> Iterator[tuple[int, str]]:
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
