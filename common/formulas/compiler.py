"""Compiling arithmetic and conditions on columns.

The text comes from another institution. It is compiled to steps from a fixed list, and never
reaches Python's own parser.
"""

from typing import Literal, NamedTuple

import numpy as np

from fedlogit.common.base.spelling import quoted
from fedlogit.common.formulas.constants import read_constants
from fedlogit.common.formulas.steps import COMPARISONS, IfElse, Operation, Step, Text
from fedlogit.common.formulas.tokens import MAX_NESTING, Token, Tokens, in_quotes, spell

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _IN, _SIGN, _POWER, _ATOM = range(10)
_FUNCTIONS: dict[str, np.ufunc] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "exp": np.exp}
_EXTREMES: dict[str, np.ufunc] = {"pmin": np.minimum, "pmax": np.maximum}
_OPERATORS: dict[str, tuple[int, np.ufunc]] = {
    "|": (_OR, np.logical_or),
    "&": (_AND, np.logical_and),
    **{symbol: (_COMPARISON, function) for symbol, function in COMPARISONS.items()},
    "+": (_SUM, np.add),
    "-": (_SUM, np.subtract),
    "*": (_PRODUCT, np.multiply),
    "/": (_PRODUCT, np.divide),
    "%in%": (_IN, np.equal),
    "^": (_POWER, np.power),
    "**": (_POWER, np.power),
}
_OUTERMOST = ("C", "factor", "as.factor", "relevel", "cut", "rcs", "cbind", "Surv", "offset")
_CURVES = ("poly", "bs", "ns", "cr", "cs", "cc", "s", "te", "pspline", "pol")
_LEARNED = (
    *("scale", "center", "standardize"),
    *("rank", "mean", "median", "sd", "min", "max", "sum", "quantile"),
)
_INSTEAD = {
    "Treatment": "write relevel(x, ref = 'level')",
    **dict.fromkeys(("ln", "np.log"), "write log(x)"),
    **dict.fromkeys(("as.numeric", "as.integer"), "write I(); a comparison in it is 0 or 1"),
    "log2": "write I(log(x) / log(2))",
    "log10": "write I(log(x) / log(10))",
    "abs": "write pmax(x, -x)",
    "is.na": "a model uses complete rows, so it belongs in `include`",
    "strata": "strata() must be added on its own, as in age + strata(site)",
    "cluster": "give the column as the option `cluster`",
    "tt": "for hazard ratios that change with time, give the option `periods`",
    "Q": "put the name in back-quotes",
}
_TEXT = "quoted text can only be compared with a variable by `==`, `!=` or `%in%`"


class Piece(NamedTuple):
    text: str
    precedence: int
    #: Its value, if it is a number that uses no variable.
    constant: float | None = None
    #: "labels" is an ifelse() that gives text.
    form: Literal["number", "variable", "text", "labels"] = "number"

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class Label(Text):
    """Text that an ifelse() gives."""


class Compiler:
    """Precedence climbing, with R's precedence: -x^2 is -(x^2), and a^b^c is a^(b^c)."""

    def __init__(self, tokens: Tokens, *, gaps: bool = False) -> None:
        """With `gaps`, the columns will have their missing values."""
        self.tokens, self._gaps = tokens, gaps
        self.steps: list[Step] = []

    def call(self, function: Token, depth: int) -> Piece:
        name, tokens = function.text, self.tokens
        known = (*_FUNCTIONS, *_EXTREMES, "I", "ifelse", *["is.na"] * self._gaps)
        if name not in known and (name != "offset" or depth):
            raise tokens.error(_refusal(name), function)
        tokens.take()
        if name == "ifelse":
            return self._ifelse(depth + 1)
        inner = self.number(depth + 1)
        if name in _EXTREMES:
            return self._extreme(name, inner, depth + 1)
        if tokens.next.text == ",":
            raise tokens.error(f"{name}() takes one argument")
        tokens.expect(")")
        operation = {**_FUNCTIONS, "is.na": np.isnan}.get(name)
        constant = self._apply(operation, inner) if operation else inner.constant
        return Piece(f"{name}({inner.text})", _ATOM, constant)

    def number(self, depth: int, lowest: int = _OR) -> Piece:
        piece = self.expression(depth, lowest)
        if piece.form in ("text", "labels"):
            raise self.tokens.error(_TEXT)
        return piece

    def expression(self, depth: int, lowest: int = _OR) -> Piece:
        tokens = self.tokens
        if depth > MAX_NESTING:
            raise tokens.error(f"it is nested more than {MAX_NESTING} deep")
        left, compared = self._operand(depth), False
        while (symbol := tokens.next.text) in _OPERATORS:
            precedence, function = _OPERATORS[symbol]
            if precedence < lowest:
                break
            if compared and precedence == _COMPARISON:
                raise tokens.error("comparisons cannot be chained; write a < x & x < b")
            tokens.take()
            tokens.extended |= precedence in (_OR, _AND, _IN)
            compared = precedence == _COMPARISON
            if precedence == _IN:
                left = self._among(left)
                continue
            on_left = precedence + (precedence in (_POWER, _COMPARISON))
            on_right = precedence + (precedence != _POWER)
            right = self.expression(depth + 1, on_right)
            self._check_text(function, left, right)
            text = f"{left.within(on_left)} {symbol} {right.within(on_right)}"
            left = Piece(text, precedence, self._apply(function, left, right))
        return left

    def _check_text(self, function: np.ufunc, left: Piece, right: Piece) -> None:
        forms = {left.form, right.form}
        if forms & {"text", "labels"}:
            if forms != {"text", "variable"} or function not in (np.equal, np.not_equal):
                raise self.tokens.error(_TEXT)
            if left.form == "text":
                self.steps[-2:] = self.steps[-1], self.steps[-2]

    def _among(self, left: Piece) -> Piece:
        """As x == a | x == b."""
        if left.form != "variable":
            raise self.tokens.error("`%in%` needs a variable on its left")
        name, (text, values) = self.steps.pop(), read_constants(self.tokens)
        for number, value in enumerate(values):
            if value in (np.inf, -np.inf):
                raise self.tokens.error("a constant is infinite or undefined")
            self.steps += [name, value, np.equal, *[np.logical_or] * bool(number)]
        return Piece(f"{left.text} %in% {text}", _IN)

    def _ifelse(self, depth: int) -> Piece:
        self.tokens.extended = True
        pieces = [self.number(depth)]
        for _ in range(2):
            if not self.tokens.accept(","):
                raise self.tokens.error("ifelse() takes a test and two values")
            pieces.append(self.expression(depth))
            if pieces[-1].form == "text" and isinstance(text := self.steps[-1], Text):
                self.steps[-1] = Label(text.key, text.value)
        self.tokens.expect(")")
        worded = [piece.form in ("text", "labels") for piece in pieces[1:]]
        if worded[0] != worded[1]:
            raise self.tokens.error("the values of ifelse() must both be numbers, or both text")
        constant = self._apply(IfElse(), *pieces)
        call = f"ifelse({', '.join(piece.text for piece in pieces)})"
        return Piece(call, _ATOM, constant, "labels" if worded[0] else "number")

    def _extreme(self, name: str, piece: Piece, depth: int) -> Piece:
        self.tokens.extended = True
        texts = [piece.text]
        while self.tokens.accept(","):
            other = self.number(depth)
            texts.append(other.text)
            piece = Piece("", _ATOM, self._apply(_EXTREMES[name], piece, other))
        if len(texts) < 2:
            raise self.tokens.error(f"{name}() takes two or more values, as in {name}(age, 80)")
        self.tokens.expect(")")
        return Piece(f"{name}({', '.join(texts)})", _ATOM, piece.constant)

    def _operand(self, depth: int) -> Piece:
        tokens = self.tokens
        if sign := tokens.accept("-", "+", "!"):
            precedence = _NOT if sign == "!" else _SIGN
            tokens.extended |= sign == "!"
            # Written out, `!` gains parentheses, which must not make it too deep to read again.
            inner = self.number(depth + (sign != "!" or tokens.next.text != "("), precedence)
            function = {"-": np.negative, "!": np.logical_not}.get(sign)
            constant = self._apply(function, inner) if function else inner.constant
            # Few people know that ! binds more loosely than a comparison.
            return Piece(sign + inner.within(_SIGN), precedence, constant)
        if tokens.accept("("):
            inner = self.expression(depth + 1)
            tokens.expect(")")
            return inner
        if tokens.next.kind == "number":
            digits = tokens.take().text
            value = self._finite(float(digits))
            self.steps.append(value)
            text = digits.lstrip("0") or "0" if digits.isdigit() else repr(value)
            return Piece(text, _ATOM, value)
        if tokens.next.kind == "text":
            tokens.extended = True
            self.steps.append(level := Text.of(tokens.take().text[1:-1]))
            return Piece(in_quotes(level.value), _ATOM, None, "text")
        if flag := tokens.accept("TRUE", "FALSE"):
            tokens.extended = True
            self.steps.append(float(flag == "TRUE"))
            return Piece(flag, _ATOM, float(flag == "TRUE"))
        if tokens.next.kind != "name":
            raise tokens.unexpected("a variable or a number")
        token = tokens.take()
        if tokens.next.text == "(":
            return self.call(token, depth)
        name = token.text.strip("`")
        self.steps.append(name)
        return Piece(spell(name), _ATOM, None, "variable")

    def _apply(self, function: Operation, *operands: Piece) -> float | None:
        self.steps.append(function)
        constants = [operand.constant for operand in operands]
        if None in constants:
            return None
        with np.errstate(all="ignore"):
            return self._finite(float(function(*map(np.array, constants))))

    def _finite(self, value: float) -> float:
        if not np.isfinite(value):
            raise self.tokens.error("a constant is infinite or undefined")
        return value


def _refusal(function: str) -> str:
    call = quoted(f"{function}()")
    learns = f"{call} learns from the data, so each site would build a different column; "
    if function in _CURVES:
        return learns + "for a curve write rcs(age, 4), or rcs(age, c(45, 55, 65)) with its knots"
    if function in _LEARNED:
        return learns + "use fixed numbers, as in I((age - 60) / 10) or pmin(age, 80)"
    if function in _OUTERMOST:
        return f"{call} cannot stand inside another function, or in a condition"
    instead = _INSTEAD.get(
        function,
        "the functions are C, factor, relevel, cut, rcs, I, ifelse, pmin, pmax, log, log1p, sqrt, "
        "exp and offset",
    )
    return f"{call} is not supported; {instead}"
