"""Expanding `*`, `:`, `^` and `-` with formulaic, within limits.

formulaic sees only a checked outline such as "f0 * ( f1 + f2 ) - 1", never a user's names or
functions. Its operators are applied one at a time, so that a blow-up is refused before it happens.
"""

import re
from typing import Any

from fedlogit.common.base.limits import MAX_TERMS
from fedlogit.common.errors import InputError

#: Terms copied in all: about three times what the largest sensible formulas need.
_MAX_WORK = 600_000
#: What making a term costs, beside copying one.
_PRODUCT_COST = 15
_MAX_DEGREE = 12
#: Up to 50 summands, each a factor or two crossed ones, which is far within every limit.
_PAIRS = re.compile(r"(\+ f\d+( [*:] f\d+)?( |$)){1,50}")


def too_many_terms() -> InputError:
    return InputError(f"the formula expands to more than {MAX_TERMS} terms, which is the limit")


def expand(outline: str) -> list[tuple[int, ...]]:
    """Each term as the numbers of its factors, by degree. The intercept has none."""
    return _of_pairs(outline) if _PAIRS.fullmatch(outline) else _by_formulaic(outline)


def _of_pairs(outline: str) -> list[tuple[int, ...]]:
    """The usual interactions are expanded here, so that printing their effects stays quick."""
    terms: dict[frozenset[int], tuple[int, ...]] = {frozenset(): ()}
    for summand in outline.split(" + "):
        product = tuple(dict.fromkeys(map(int, re.findall(r"\d+", summand))))
        for term in *((each,) for each in product if "*" in summand), product:
            terms.setdefault(frozenset(term), term)
    return sorted(terms.values(), key=len)


def _by_formulaic(outline: str) -> list[tuple[int, ...]]:
    # formulaic brings in pandas and scipy, which takes most of a second.
    from formulaic.parser import DefaultFormulaParser  # type: ignore[import-untyped]
    from formulaic.parser.types import ASTNode  # type: ignore[import-untyped]

    parser = DefaultFormulaParser()
    algebra = _Algebra(parser.operator_resolver.operator_table[":"][0])
    # Without recursion, as a long sum is a deep tree.
    order: list[Any] = []
    pending: list[Any] = [parser.get_ast(outline)]
    while pending:
        order.append(pending.pop())
        pending.extend(order[-1].args if isinstance(order[-1], ASTNode) else ())
    stack: list[Any] = []
    for node in reversed(order):
        if isinstance(node, ASTNode):
            count = len(node.args)
            stack[-count:] = [algebra.apply(node.operator, *stack[-count:])]
        else:
            stack.append(node.to_terms())
    terms = [tuple(int(f.expr[1:]) for f in term.factors if f.expr != "1") for term in stack[0]]
    return sorted(terms, key=len)


class _Algebra:
    def __init__(self, interaction: Any) -> None:
        self._interaction = interaction
        self._work = 0

    def apply(self, operator: Any, *sides: Any) -> Any:
        if operator.symbol in ("^", "**"):
            return self._power(sides[0], int(next(iter(sides[1])).factors[0].expr))
        product = operator.symbol in ("*", ":")
        self._work += len(sides[0]) * len(sides[1]) * _PRODUCT_COST if product else len(sides[0])
        if self._work > _MAX_WORK:
            raise InputError(f"the formula is too large to expand; the limit is {MAX_TERMS} terms")
        terms = operator.to_terms(*sides)
        # The intercept may yet be taken out.
        if len(terms) > MAX_TERMS + 1:
            raise too_many_terms()
        if product and any(len(term.factors) > _MAX_DEGREE for term in terms):
            raise InputError(f"the formula has an interaction of more than {_MAX_DEGREE} factors")
        return terms

    def _power(self, base: Any, exponent: int) -> Any:
        """formulaic would form all n^k products first."""
        terms = base
        for _ in range(min(exponent, len(base)) - 1):
            terms = self.apply(self._interaction, terms, base)
        return terms
