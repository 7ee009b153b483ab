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
from fedlogit.common.models.base import get_family
from fedlogit.common.studies.study import Study
from fedlogit.worker.disclosure.sets import RowSet, sample

#: The curves that are multiplied in a column, each with its variable.
Monomial = tuple[tuple[str, str], ...]

#: No variable has this name. In a remembered monomial it marks the column whose sets that was
#: summed over, or with the same blank the rows that a study's conditions chose.
_OVER = ""
_WEIGHT = "weight"

#: Bits: of a sum, and of a value that a person could know.
_SUM_BITS, _KNOWN_BITS = 50, 16
_POWERS = {"itself": 1, "square": 2}


def measurements(study: Study, columns: Mapping[str, Floats]) -> set[str]:
    return {
        name
        for name, values in columns.items()
        if not (name in study.variables and study.variables[name].levels)
        and len(np.unique(sample(values))) > 2
    }


def _most_for_a_variable(monomials: Iterable[Monomial]) -> int:
    holding = Counter(
        name for each in set(monomials) for name, curve in dict(each).items() if curve != _WEIGHT
    )
    return max(holding.values(), default=0)


class MinimumRows:
    def __init__(
        self, study: Study, columns: Mapping[str, Floats], earlier: Collection[Monomial] = ()
    ) -> None:
        """`earlier` are the columns of the site's other studies, whose totals add equations."""
        measured = measurements(study, columns)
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
        own = {_monomial(each, measured) for each in (*terms, [study.parsed.outcome])} - {()}
        if study.weights:  # each column of weights makes other sums of the same values
            own = {(*each, (fold(study.weights), _WEIGHT)) for each in own}
        names = {name for monomial in own for name, _ in monomial}
        related = [m for m in earlier if m[0][0] != _OVER and not names.isdisjoint(dict(m))]
        self._here = max(_most_for_a_variable(own), 1)
        self._ever = max(_most_for_a_variable([*own, *related]), 1)
        self._own, self._sandwich = own, study.sandwich
        crossed = {
            ((_OVER, fold(name)), *monomial)
            for variables, monomial in self._interactions
            for name in variables
            if monomial
        }
        self._bits = {fold(name): _bits(sample(columns[name])) for name in measured}
        self._outcome_bits = get_family(study.family).outcome_bits
        dropping = any(v.out_of_range == "missing" for v in study.variables.values())
        self._conditioned = bool(study.include or dropping) and not study.summarises
        if study.include or dropping:
            crossed |= {((_OVER, _OVER), *monomial) for monomial in own}
        self.to_remember = own | crossed
        self._own_partners = _by_column(crossed)
        #: By a column: all that the values in its sets were ever multiplied by.
        self._partners = _by_column([*crossed, *earlier])

    def least_rows(self, rows: RowSet | None = None) -> int:
        """By default for a set of whole rows, over which every product of two columns is summed."""
        if rows is None or rows.stage == "rows":
            crossed, partners = self._here, self._own | self._partners.get(_OVER, set())
            spelled = self._own if self._conditioned else set()
        else:
            own = (m for names, m in self._interactions if rows.variables <= names)
            crossed = _most_for_a_variable(own)
            partners = _common(self._partners, rows.variables)
            chosen = rows.stage == "cuts" or rows.position is not None
            spelled = _common(self._own_partners, rows.variables) if chosen else set()
            if self._sandwich and rows.stage == "cuts":  # its squared residuals meet every column
                partners, spelled = partners | self._own, spelled | self._own
        equations = max((1 + crossed) * self._here, self._ever + crossed, 1 + len(partners))
        return 1 + max(equations, self._spelled_out(spelled))

    def _spelled_out(self, partners: Iterable[Monomial]) -> int:
        """The rows whose outcomes fit in the digits of their sums with one known column.

        A sum of y log(id) is one equation, but trying every outcome solves it for many rows.
        """
        by_variable: Counter[str] = Counter()
        for monomial in partners:
            for name, curve in monomial:
                if name in self._bits and curve != _WEIGHT:
                    irrational = curve.startswith(("log", "root"))
                    bits = self._bits[name] * _POWERS.get(curve, 3)
                    by_variable[name] += _SUM_BITS if irrational else bits
        return min(max(by_variable.values(), default=0), _SUM_BITS) // self._outcome_bits


def _by_column(marked: Iterable[Monomial]) -> dict[str, set[Monomial]]:
    partners: dict[str, set[Monomial]] = {}
    for (mark, name), *monomial in marked:
        if mark == _OVER:
            partners.setdefault(name, set()).add(tuple(monomial))
    return partners


def _common(partners: Mapping[str, set[Monomial]], names: Iterable[str]) -> set[Monomial]:
    of_each = [partners.get(fold(name), set()) for name in names]
    return set.intersection(*of_each) if of_each else set()


def _bits(values: Floats) -> int:
    for decimals in range(4):
        if np.array_equal(values.round(decimals), values):
            return min(int(np.ptp(values) * 10**decimals).bit_length(), _KNOWN_BITS)
    return _KNOWN_BITS


def _monomial(factors: Iterable[Factor], measured: Set[str]) -> Monomial:
    curves = []
    for factor in factors:
        shape = shape_of(factor)
        curve = factor.name if shape is None else shape.curve
        curves += [(fold(name), curve) for name in factor.variables if curve and name in measured]
    return tuple(sorted(curves))
