"""A model formula in R's notation, read without evaluating any of it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

from fedlogit.common.base.limits import MAX_FORMULA_CHARS, MAX_TERMS
from fedlogit.common.base.schema import Record
from fedlogit.common.base.spelling import fold, hint, listed, quoted
from fedlogit.common.errors import InputError
from fedlogit.common.formulas.expressions import Factor, read_factor, read_outcome, spline
from fedlogit.common.formulas.levels import compared_with_text
from fedlogit.common.formulas.survival import SITE, read_strata
from fedlogit.common.formulas.term_algebra import expand, too_many_terms
from fedlogit.common.formulas.tokens import MAX_NESTING, Tokens, spell

__all__ = ["Factor", "Formula", "HasFormula", "Term", "parse", "parse_factor"]


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def source(self) -> str:
        return ":".join(factor.source for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Factor
    intercept: bool
    #: Main effects first, then interactions by their degree.
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    #: Whether it has `(1 | site)`, which is no term and reads no column.
    site_intercept: bool = False
    #: The column of ids in a random intercept such as `(1 | patient)`, which is no term either.
    group: str | None = None
    #: The columns in strata(), and whether it has `strata(site)`, which reads no column.
    strata: tuple[Factor, ...] = ()
    by_site: bool = False
    #: Whether it has notation that version 0.1.0 cannot read.
    extended: bool = field(default=False, compare=False)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Those of the terms, each once."""
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        return _variables((*self.factors, *self.offsets))

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        """The variables in C(), or compared with a level. Others are so if they have levels."""
        factors = (*self.factors, *self.outcome.inner)
        declared = _variables(factor for factor in factors if factor.kind == "C")
        # One baseline for all sites needs strata that mean the same at each.
        declared += () if self.by_site else _variables(self.strata)
        compared = (name for f in self.computed for name in compared_with_text(f.steps))
        return tuple(dict.fromkeys((*declared, *compared)))

    @property
    def competing(self) -> Factor | None:
        """The status in Surv(time, factor(status)), whose later levels are kinds of event."""
        return next((part for part in self.outcome.inner if part.kind == "C"), None)

    @cached_property
    def computed(self) -> tuple[Factor, ...]:
        """The factors that are more than a column, on either side, and the offsets."""
        outcome = self.outcome.inner if self.competing else (self.outcome,)
        factors = (*outcome, *self.factors, *self.offsets)
        return tuple(factor for factor in factors if factor.kind not in ("column", "C"))

    @cached_property
    def unplaced(self) -> tuple[Factor, ...]:
        """The splines that have only a number of knots."""
        return tuple(factor for factor in self.factors if isinstance(factor.knots, int))

    @cached_property
    def numeric(self) -> tuple[str, ...]:
        """The variables in arithmetic, on either side, or in an offset."""
        return tuple(name for name in _variables(self.computed) if name not in self.categorical)

    def term(self, name: str) -> Term:
        """The term of this name, in any spacing and any order of its factors."""
        for term in self.terms:
            if term.name == name:
                return term
        try:
            wanted = [set(term.factors) for term in parse(f"`(outcome)` ~ {name}").terms]
        except InputError:
            wanted = []
        for term in self.terms:
            if [set(term.factors)] == wanted:
                return term
        suggestion = hint(name, (term.name for term in self.terms))
        raise InputError(f"{quoted(name)} is not a term of the formula{suggestion}")

    def with_terms(self, names: Sequence[str]) -> "Formula":
        """The formula with only these terms, in its own order."""
        kept = {self.term(name) for name in names}
        return self._written([term for term in self.terms if term in kept])

    def with_knots(self, knots: Mapping[Factor, tuple[float, ...]]) -> "Formula":
        """The formula with these splines' knots placed. Its terms keep their order."""
        placed = {factor: spline(factor.inner[0], own) for factor, own in knots.items()}
        return self._written([Term(tuple(placed.get(f, f) for f in t.factors)) for t in self.terms])

    def _written(self, terms: Sequence[Term]) -> "Formula":
        parts = [term.source for term in terms]
        if not self.intercept or not parts:
            parts.insert(0, "1" if self.intercept else "0")
        parts += [offset.source for offset in self.offsets]
        parts += ["strata(site)"] * self.by_site + [f"strata({f.source})" for f in self.strata]
        parts += ["(1 | site)"] * self.site_intercept
        parts += [f"(1 | {spell(self.group)})"] if self.group else []
        return parse(f"{self.outcome.source} ~ {' + '.join(parts)}")


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    if len(text) > MAX_FORMULA_CHARS:
        raise InputError(f"the formula is longer than the limit of {MAX_FORMULA_CHARS} characters")
    tokens = Tokens(text)
    if "~" not in text or tokens.next.text == "~":
        raise tokens.error("a formula is an outcome, `~` and the predictors, as in y ~ age + sex")
    outcome = read_outcome(tokens)
    if tokens.next.text in ("+", "-", "*", "/", ":", "^"):
        raise tokens.error("there is one outcome; arithmetic on it belongs in I()")
    if not tokens.accept("~"):
        raise tokens.unexpected("`~`")
    side = _RightSide(tokens)
    factors = list(side.factors)
    if all(word in ("+", "1") or word.startswith("f") for word in side.outline):
        numbers = [(), *((number,) for number in range(len(factors)))]
    else:
        numbers = expand(" ".join(side.outline))
    if len(numbers) > MAX_TERMS:
        raise too_many_terms()
    terms = [Term(tuple(factors[number] for number in term)) for term in numbers if term]
    formula = Formula(
        text=text,
        outcome=outcome,
        intercept=() in numbers,
        terms=tuple(term for term in terms if term.factors[0].kind != "offset"),
        offsets=tuple(factor for factor in factors if factor.kind == "offset"),
        site_intercept=side.site_intercept,
        group=side.group,
        strata=tuple(factor for factor in side.strata if factor.name != SITE),
        by_site=any(factor.name == SITE for factor in side.strata),
        extended=tokens.extended or side.site_intercept or side.group is not None,
    )
    _check_names(formula)
    return formula


class HasFormula(Record):
    """A record with a `formula` field. Its text is parsed here once, and nowhere else."""

    if TYPE_CHECKING:  # each record declares it, since the order of fields is part of the wire
        formula: str

    @property
    def parsed(self) -> Formula:
        """Raises InputError, so a site can refuse a study that it cannot read."""
        known: Formula | None = self.__dict__.get("_parsed")
        if known is None or known.text != self.formula:  # a copy may have another formula
            known = self.__dict__["_parsed"] = parse(self.formula)
        return known


def parse_factor(text: str) -> Factor:
    tokens = Tokens(text)
    factor = read_factor(tokens)
    if tokens.next.kind != "end":
        raise tokens.unexpected("the end")
    return factor


def _variables(factors: Iterable[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))


def _check_names(formula: Formula) -> None:
    if formula.outcome.kind == "Surv":
        used = {*map(fold, (*formula.predictors, *_variables(formula.strata)))}
        for part in formula.outcome.inner[-2:]:
            if {*map(fold, part.variables)} <= used:
                raise InputError(f"{quoted(part.name)} is in the outcome and among the predictors")
    elif formula.strata or formula.by_site:
        raise InputError("strata() needs Surv(time, status) as the outcome")
    # Columns are matched ignoring case. A change from baseline may be adjusted for the baseline.
    if {*map(fold, formula.outcome.variables)} <= {*map(fold, formula.predictors)}:
        raise InputError(f"the outcome {quoted(formula.outcome.name)} is among the predictors")
    for named in (formula.terms, formula.factors):
        if twice := [name for name, n in Counter(item.name for item in named).items() if n > 1]:
            raise InputError(f"two terms would be named {listed(twice)}; rename the column")


class _RightSide:
    """Checks the grammar, and numbers the factors.

    It refuses the forms on which R and formulaic disagree, or that both ignore in silence.
    """

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self.factors: dict[Factor, int] = {}
        self.outline: list[str] = []
        self.strata: dict[Factor, None] = {}
        self.site_intercept = False
        self.group: str | None = None
        sign = self._sign() or "+"
        while sign:
            self._summand(sign)
            sign = self._sign()
        if tokens.next.kind != "end":
            raise tokens.unexpected("`+`")

    def _sign(self) -> str:
        signs = ""
        while sign := self._tokens.accept("+", "-"):
            signs += sign
        if signs.count("-") > 1:
            raise self._tokens.error("two `-` in a row")
        return "-" if "-" in signs else signs[:1]

    def _summand(self, sign: str) -> None:
        tokens, first = self._tokens, self._tokens.next
        if number := tokens.accept("0", "1"):
            self.outline += ["+" if (sign == "+") == (number == "1") else "-", "1"]
            if tokens.next.kind == "name" or tokens.next.text in ("*", ":", "^", "**"):
                raise tokens.error(_NUMBER, first)
            return
        if tokens.ahead(3) == ["(", "1", "|"]:
            self._random_intercept(sign)
            return
        if tokens.ahead(2) == ["strata", "("]:
            self.strata |= dict.fromkeys(read_strata(tokens))
            if sign != "+" or tokens.next.text in ("*", ":", "^", "**"):
                raise tokens.error("strata() must be added on its own", first)
            return
        self.outline.append(sign)
        start = len(self.outline)
        used = self._product(depth=0)
        alone = sign == "+" and len(self.outline) == start + 1
        if not alone and any(factor.kind == "offset" for factor in used):
            raise tokens.error("offset() must be added on its own, outside parentheses", first)

    def _random_intercept(self, sign: str) -> None:
        tokens, first = self._tokens, self._tokens.next
        *_, column, closing = (tokens.take() for _ in range(5))
        alone = sign == "+" and tokens.next.text not in ("*", ":", "^", "**")
        if column.kind != "name" or closing.text != ")" or not alone:
            raise tokens.error(_RANDOM, first)
        name = column.text.strip("`")
        if name == "site":
            self.site_intercept = True
        elif self.group in (None, name):
            self.group = name
        else:
            raise tokens.error("a model can have a random intercept for only one column", first)

    def _product(self, depth: int) -> list[Factor]:
        used = self._power(depth)
        while symbol := self._tokens.accept("*", ":"):
            self.outline.append(symbol)
            used += self._power(depth)
        return used

    def _power(self, depth: int) -> list[Factor]:
        tokens, used = self._tokens, self._group(depth)
        if tokens.accept("^", "**"):
            if len(set(used)) == 1:
                raise tokens.error("outside I(), x^2 means x itself; write I(x^2) for a power")
            exponent = tokens.next.text
            if not (tokens.next.kind == "number" and exponent.isdigit() and float(exponent)):
                raise tokens.error("the order of interactions after `^` is a whole number from 1")
            tokens.take()
            self.outline += ["^", str(int(min(float(exponent), MAX_TERMS)))]
        return used

    def _group(self, depth: int) -> list[Factor]:
        tokens = self._tokens
        if depth > MAX_NESTING:
            raise tokens.error(f"it is nested more than {MAX_NESTING} deep")
        if tokens.next.kind == "number":
            raise tokens.error(_RANDOM if "|" in tokens.ahead(4) else _NUMBER)
        if not tokens.accept("("):
            factor = read_factor(tokens)
            if factor.kind in ("cbind", "Surv"):
                raise tokens.error(f"{factor.kind}() can only be the outcome")
            self.outline.append(f"f{self.factors.setdefault(factor, len(self.factors))}")
            return [factor]
        self.outline.append("(")
        used = self._product(depth + 1)
        while sign := self._sign():
            self.outline.append(sign)
            used += self._product(depth + 1)
        if not tokens.accept(")"):
            raise tokens.unexpected("`)`")
        self.outline.append(")")
        return used


_NUMBER = (
    "a number is not a term, except 0 or 1 outside parentheses; arithmetic belongs in I(), "
    "and a name that starts with a digit needs back-quotes"
)
_RANDOM = (
    "the only random effect is an intercept, added on its own: (1 | patient) for the groups that "
    "one column gives within each site, or (1 | site) for the sites of the study"
)
