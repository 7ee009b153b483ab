"""A site's values of the columns that `common.extension_columns` lays out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.extension.columns import Column, Columns
from fedlogit.common.extension.imputation import Chain
from fedlogit.common.formulas.formula import Factor
from fedlogit.worker.extension.external import external_eta
from fedlogit.worker.queries.registry import Site


@dataclass(frozen=True)
class Observed:
    columns: Columns
    factors: dict[Factor, Floats]
    #: Columns by patients.
    x: Floats


def multiply(column: Column, factors: Mapping[Factor, Floats]) -> Floats:
    """The factors may have any shapes that broadcast."""
    result = np.ones(())
    for _, factor, level, _ in column:
        result = result * (factors[factor] if level is None else factors[factor] == level)
    return result


def observed(site: Site, chain: Chain) -> Observed:
    key = "observed", chain
    if key not in site.cache:
        external_eta(site)  # names any of the external model's terms that is undefined here
        columns, rows = Columns(site.study, site.design, chain), site.rows
        every = [*columns.all, *columns.design, (columns.outcome,)]
        used = {part.factor for column in every for part in column}
        factors = {factor: site.design.values(factor, rows.variables) for factor in used}
        x = np.array([np.broadcast_to(multiply(c, factors), rows.n) for c in columns.all])
        site.cache[key] = Observed(columns, factors, x)
    found: Observed = site.cache[key]
    return found
