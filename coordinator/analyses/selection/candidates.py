"""The models that forward selection can reach, each known by its set of terms."""

from collections.abc import Collection

from fedlogit.common.formulas.design import Design
from fedlogit.common.formulas.formula import Term
from fedlogit.coordinator.engine.routine import Context

Terms = frozenset[str]


def within(term: Term, other: Term) -> bool:
    return set(term.factors) <= set(other.factors)


class Candidates:
    def __init__(self, context: Context) -> None:
        self._context, self._formula = context, context.design.formula
        self._designs: dict[Terms, Design] = {}
        terms = self._formula.terms
        self._lower = {
            term.name: {other.name for other in terms if other is not term and within(other, term)}
            for term in terms
        }

    def design(self, terms: Collection[str]) -> Design:
        if (key := frozenset(terms)) not in self._designs:
            study, formula = self._context.study, self._formula.with_terms(list(terms))
            self._designs[key] = Design(formula, study.variables, study.family)
        return self._designs[key]

    def in_study(self, terms: Collection[str]) -> bool:
        """False for `b` alone of `0 + a + b`, where it would take over the intercept from `a`."""
        return set(self.design(terms).names) <= set(self._context.design.names)

    def after(self, chosen: Collection[str], skipped: Collection[str]) -> dict[str, Terms]:
        """By the term that it adds. An interaction waits for the formula's lower-order terms."""
        return {
            name: frozenset((*chosen, name))
            for name, lower in self._lower.items()
            if name not in chosen and name not in skipped and lower.issubset(chosen)
        }
