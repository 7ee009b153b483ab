"""Which categorical factors of a term drop their reference level.

A term's cells split into one piece for each subset of its categorical factors. The term takes the
pieces that no earlier term took, so the design has full rank and spans every cell. Pieces are
joined in the order that formulaic joins them, which gives its column names.
"""

from collections.abc import Collection, Container, Iterator
from itertools import chain, product

from fedlogit.common.formulas.formula import Factor, Formula, Term

#: A factor's number in the formula, and whether its reference level is dropped.
_Piece = frozenset[tuple[int, bool]]
#: The factors whose products form a run of columns, and whether each drops its reference level.
Block = list[tuple[Factor, bool]]


def blocks(formula: Formula, categorical: Container[Factor]) -> Iterator[tuple[Term, list[Block]]]:
    number = {factor: i for i, factor in enumerate(formula.factors)}
    taken: set[_Piece] = {frozenset()} if formula.intercept else set()
    for term in formula.terms:
        choices = [
            ([(number[f], True)], []) if f in categorical else ([(number[f], False)],)
            for f in term.factors
        ]
        pieces = [frozenset(p for part in choice for p in part) for choice in product(*choices)]
        fresh = [piece for piece in pieces if piece not in taken]
        taken.update(fresh)
        yield (
            term,
            [
                [(f, drops[number[f]]) for f in term.factors if number[f] in drops]
                for drops in map(dict, _join(fresh))
            ],
        )


def unlike_r(formula: Formula, categorical: Collection[Factor]) -> list[Term]:
    """The terms that span more in R, where a comparison is a factor with two levels."""
    logical = {factor for factor in formula.factors if factor.is_comparison}

    def spanned(term: Term, optional: Container[Factor]) -> set[frozenset[Factor]]:
        choices = (((f,), ()) if f in optional else ((f,),) for f in term.factors)
        return {frozenset(chain(*choice)) for choice in product(*choices)}

    ours: set[frozenset[Factor]] = {frozenset()} if formula.intercept else set()
    for term in formula.terms if logical else ():
        ours |= spanned(term, categorical)
    theirs = {*logical, *categorical}
    touched = (term for term in formula.terms if logical.intersection(term.factors))
    return [term for term in touched if not spanned(term, theirs) <= ours]


def _join(pieces: list[_Piece]) -> list[_Piece]:
    """X beside X:(a without its reference) is X:(all of a)."""
    joined: list[_Piece] = []
    for piece in sorted(pieces, key=len):
        lacking = {piece - {(i, True)}: i for i, drops in piece if drops}
        smaller = next((other for other in joined if other in lacking), None)
        if smaller is None:
            joined.append(piece)
        else:
            joined.remove(smaller)
            joined = _join([*joined, smaller | {(lacking[smaller], False)}])
    return joined
