"""The lists of constants in a formula: c(45, 55), c('a', 'b'), 1:3 and seq(40, 80, 10)."""

import math
from decimal import Decimal

from fedlogit.common.base.limits import MAX_LEVELS
from fedlogit.common.formulas.steps import Text
from fedlogit.common.formulas.tokens import Tokens, in_quotes

Constant = float | Text


def written(value: Constant) -> str:
    if isinstance(value, Text):
        return in_quotes(value.value)
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf")


def written_list(values: tuple[Constant, ...]) -> str:
    return f"c({', '.join(map(written, values))})"


def read_constants(tokens: Tokens) -> tuple[str, tuple[Constant, ...]]:
    """As they should be shown, and their values."""
    joined = tokens.ahead(2) == ["c", "("]
    if not joined:
        text, values = _run(tokens)
        return text, tuple(values)
    tokens.expect("c", "(")
    runs = [_run(tokens)]
    while tokens.accept(","):
        runs.append(_run(tokens))
        if sum(len(values) for _, values in runs) > MAX_LEVELS:
            raise _too_long(tokens)
    tokens.expect(")")
    return f"c({', '.join(text for text, _ in runs)})", tuple(v for _, run in runs for v in run)


def _run(tokens: Tokens) -> tuple[str, list[Constant]]:
    if tokens.next.kind == "text":
        level = Text.of(tokens.take().text[1:-1])
        return written(level), [level]
    if tokens.ahead(2) == ["seq", "("]:
        tokens.expect("seq", "(")
        numbers = []
        for name, end in ("from", ","), ("to", ","), ("by", ")"):
            tokens.keyword(name)
            numbers.append(_number(tokens))
            tokens.expect(end)
        return f"seq({', '.join(map(written, numbers))})", _sequence(tokens, *numbers)
    first = _number(tokens)
    if not tokens.accept(":"):
        return written(first), [first]
    last = _number(tokens)
    return f"{written(first)}:{written(last)}", _sequence(tokens, first, last, 1.0)


def _sequence(tokens: Tokens, first: float, last: float, by: float) -> list[Constant]:
    if not (-math.inf < first <= last < math.inf and 0 < by < math.inf):
        raise tokens.error("a sequence must rise, from one finite number to another")
    # In decimals, so that seq(0, 1, 0.1) has the 0.3 that the data have.
    start, end, step = (Decimal(repr(value)) for value in (first, last, by))
    if (end - start) / step >= MAX_LEVELS:
        raise _too_long(tokens)
    return [float(start + i * step) for i in range(int((end - start) / step) + 1)]


def _number(tokens: Tokens) -> float:
    sign = -1 if tokens.accept("-", "+") == "-" else 1
    if tokens.next.kind != "number" and tokens.next.text != "Inf":
        raise tokens.error(
            "expected fixed numbers or quoted levels, as in c(45, 55) or c('a', 'b')"
        )
    return sign * float(tokens.take().text)


def _too_long(tokens: Tokens) -> Exception:
    return tokens.error(f"a list can have at most {MAX_LEVELS} values")
