"""How many rows a set needs, given the equations that its totals make.

Sums of y, y x and y x^2 over three rows give each y to someone who knows x. So a set needs more
rows than there are sums that hold any one variable.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Set
from itertools import product

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import fold
from fedlogit.common.disclosure.plain import formulas
from fedlogit.common.disclosure.shapes import shape_of
from fedlogit.common.formulas.expressions import Factor
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.sets import RowSet, sample

#: The curves that are multiplied in a column, each with its variable.
Monomial = tuple[tuple[str, str], ...]


def _most_for_a_variable(monomials: Iterable[Monomial]) -> int:
    holding = Counter(name for monomial in set(monomials) for name in dict(monomial))
    return max(holding.values(), default=0)


class Unknowns:
    def __init__(
        self, study: Study, columns: Mapping[str, Floats], earlier: Collection[Monomial] = ()
    ) -> None:
        """`earlier` are the columns of the site's other studies, whose totals add equations."""
        measured = {
            name
            for name, values in columns.items()
            if not (name in study.variables and study.variables[name].levels)
            and len(np.unique(sample(values))) > 2
        }
        terms = [
            factors
            for formula in formulas(study)
            for term in (*(t.factors for t in formula.terms), *((f,) for f in formula.offsets))
            for factors in product(*(factor.columns for factor in term))
        ]
        #: For each interaction, its variables and its measurements.
        self._interactions = [
            ({name for f in factors for name in f.variables}, _monomial(factors, measured))
            for factors in terms
            if len(factors) > 1
        ]
        self.monomials = {_monomial(factors, measured) for factors in terms} - {()}
        names = {name for monomial in self.monomials for name, _ in monomial}
        related = [each for each in earlier if not names.isdisjoint(dict(each))]
        self._here = max(_most_for_a_variable(self.monomials), 1)
        self._ever = max(_most_for_a_variable([*self.monomials, *related]), 1)

    def least_rows(self, rows: RowSet | None = None) -> int:
        """By default for a set of whole rows, over which every product of two columns is summed."""
        if rows is None or rows.stage == "rows":
            crossed = self._here
        else:
            own = (m for names, m in self._interactions if rows.variables <= names)
            crossed = _most_for_a_variable(own)
        return 1 + max((1 + crossed) * self._here, self._ever + crossed)


def _monomial(factors: Iterable[Factor], measured: Set[str]) -> Monomial:
    curves = []
    for factor in factors:
        shape = shape_of(factor)
        curve = factor.name if shape is None else shape.curve
        curves += [(fold(name), curve) for name in factor.variables if curve and name in measured]
    return tuple(sorted(curves))
