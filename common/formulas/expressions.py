"""A formula's factors: a column, or arithmetic on columns.

The text comes from another institution. It is compiled to steps from a fixed list, and never
reaches Python's own parser.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.tokens import MAX_NESTING, Token, Tokens, spell

_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "exp": np.exp}
_OPERATORS: dict[str, tuple[int, np.ufunc]] = {
    **{symbol: (_COMPARISON, function) for symbol, function in _COMPARISONS.items()},
    "+": (_SUM, np.add),
    "-": (_SUM, np.subtract),
    "*": (_PRODUCT, np.multiply),
    "/": (_PRODUCT, np.divide),
    "^": (_POWER, np.power),
    "**": (_POWER, np.power),
}
_LEARNED = {
    *("scale", "center", "standardize", "poly", "bs", "ns", "cr", "cs", "cc", "rcs", "s", "te"),
    *("cut", "rank", "mean", "median", "sd", "min", "max", "sum", "quantile"),
}
_INSTEAD = {
    **dict.fromkeys(("factor", "as.factor"), "write C(x)"),
    **dict.fromkeys(("relevel", "Treatment"), "list the reference first in the variable's levels"),
    **dict.fromkeys(("ln", "np.log"), "write log(x)"),
    "log2": "write I(log(x) / log(2))",
    "log10": "write I(log(x) / log(10))",
    "cbind": "use one row for each outcome, with a column of `weights`",
    "Q": "put the name in back-quotes",
}

#: In postfix order: a variable's name, a number, or a function of the values before it.
Step = str | float | np.ufunc


class NotFiniteError(ArithmeticError):
    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class Factor:
    """Factors are equal when they differ only in spelling, as I(x^2) and I(x ** 2.0) do."""

    #: As formulaic names it.
    name: str = field(compare=False)
    #: Text that parses back to this factor.
    source: str = field(compare=False)
    kind: Literal["column", "C", "arithmetic", "offset"]
    steps: tuple[Step, ...]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @property
    def is_comparison(self) -> bool:
        return self.steps[-1] in _COMPARISONS.values()

    def evaluate(self, column: Callable[[str], Floats]) -> Floats:
        """The values, which may be the column itself. Raises NotFiniteError."""
        stack: list[Floats] = []
        for step in self.steps:
            if isinstance(step, np.ufunc):
                with np.errstate(all="ignore"):
                    result = np.asarray(step(*stack[-step.nin :]), dtype=np.float64)
                stack[-step.nin :] = [result]
            else:
                stack.append(column(step) if isinstance(step, str) else np.array(step))
            # At every step, as a comparison would turn log(-1) into a plausible 0.
            require_finite(stack[-1])
        return stack[0]

    def describe(self, columns: Mapping[str, Floats], row: int) -> str:
        return ", ".join(f"{quoted(name)} is {columns[name][row]:g}" for name in self.variables)


def require_finite(values: Floats) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        raise NotFiniteError(int(finite.argmin()))


def read_factor(tokens: Tokens) -> Factor:
    if tokens.next.kind != "name":
        raise tokens.unexpected("a variable")
    first = tokens.take()
    if tokens.next.text != "(":
        name = first.text.strip("`")
        return Factor(name, spell(name), "column", (name,))
    if first.text == "C":
        tokens.take()
        inner = tokens.take()
        if inner.kind != "name" or not tokens.accept(")"):
            raise tokens.error(
                "C() takes one variable and nothing else; its first level is the reference", first
            )
        name = inner.text.strip("`")
        return Factor(f"C({spell(name)})", f"C({spell(name)})", "C", (name,))
    compiler = _Compiler(tokens)
    text, _, constant = compiler.call(first, depth=0)
    if constant is not None:
        raise tokens.error(f"{quoted(text)} uses no variable", first)
    kind: Literal["offset", "arithmetic"] = "offset" if first.text == "offset" else "arithmetic"
    return Factor(text, text, kind, tuple(compiler.steps))


class _Piece(NamedTuple):
    text: str
    precedence: int
    #: Its value, if it uses no variable.
    constant: float | None

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class _Compiler:
    """Precedence climbing, with R's precedence: -x^2 is -(x^2), and a^b^c is a^(b^c)."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.steps: list[Step] = []

    def call(self, function: Token, depth: int) -> _Piece:
        name = function.text
        if name not in (*_FUNCTIONS, "I") and (name != "offset" or depth):
            raise self.tokens.error(_refusal(name), function)
        self.tokens.take()
        inner = self._expression(_COMPARISON, depth + 1)
        if self.tokens.next.text == ",":
            raise self.tokens.error(f"{name}() takes one argument")
        self._close()
        constant = self._apply(_FUNCTIONS[name], inner) if name in _FUNCTIONS else inner.constant
        return _Piece(f"{name}({inner.text})", _ATOM, constant)

    def _expression(self, lowest: int, depth: int) -> _Piece:
        if depth > MAX_NESTING:
            raise self.tokens.error(f"it is nested more than {MAX_NESTING} deep")
        left, compared = self._operand(depth), False
        while (symbol := self.tokens.next.text) in _OPERATORS:
            precedence, function = _OPERATORS[symbol]
            if precedence < lowest:
                break
            if compared:
                raise self.tokens.error("comparisons cannot be chained; write (a < x) * (x < b)")
            self.tokens.take()
            compared = precedence == _COMPARISON
            on_left = precedence + (precedence in (_POWER, _COMPARISON))
            on_right = precedence + (precedence != _POWER)
            right = self._expression(on_right, depth + 1)
            text = f"{left.within(on_left)} {symbol} {right.within(on_right)}"
            left = _Piece(text, precedence, self._apply(function, left, right))
        return left

    def _operand(self, depth: int) -> _Piece:
        tokens = self.tokens
        if sign := tokens.accept("-", "+"):
            inner = self._expression(_SIGN, depth + 1)
            constant = self._apply(np.negative, inner) if sign == "-" else inner.constant
            return _Piece(sign + inner.within(_SIGN), _SIGN, constant)
        if tokens.accept("("):
            inner = self._expression(_COMPARISON, depth + 1)
            self._close()
            return inner
        if tokens.next.kind == "number":
            digits = tokens.take().text
            value = self._finite(float(digits))
            self.steps.append(value)
            return _Piece(
                digits.lstrip("0") or "0" if digits.isdigit() else repr(value), _ATOM, value
            )
        if tokens.next.kind != "name":
            raise tokens.unexpected("a variable or a number")
        token = tokens.take()
        if tokens.next.text == "(":
            return self.call(token, depth)
        name = token.text.strip("`")
        self.steps.append(name)
        return _Piece(spell(name), _ATOM, None)

    def _close(self) -> None:
        if not self.tokens.accept(")"):
            raise self.tokens.unexpected("`)`")

    def _apply(self, function: np.ufunc, *operands: _Piece) -> float | None:
        self.steps.append(function)
        constants = [operand.constant for operand in operands]
        if None in constants:
            return None
        with np.errstate(all="ignore"):
            return self._finite(float(function(*constants)))

    def _finite(self, value: float) -> float:
        if not np.isfinite(value):
            raise self.tokens.error("a constant is infinite or undefined")
        return value


def _refusal(function: str) -> str:
    call = quoted(f"{function}()")
    if function in _LEARNED:
        return (
            f"{call} learns from the data, so each site would build a different column; "
            "use fixed numbers, as in I((age - 60) / 10) or age + I(age^2)"
        )
    if function in ("C", "offset"):
        return f"{call} cannot stand inside another function"
    instead = _INSTEAD.get(function, "the functions are C, I, log, log1p, sqrt, exp and offset")
    return f"{call} is not supported; {instead}"
