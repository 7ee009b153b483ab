"""Reading one factor of a formula."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from math import isfinite

from fedlogit.common.base.spelling import fold, quoted
from fedlogit.common.formulas.compiler import Compiler, Label, Piece
from fedlogit.common.formulas.constants import Constant, read_constants, written, written_list
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import Bands, Spline, Step, Text
from fedlogit.common.formulas.survival import SURV_USAGE, surv
from fedlogit.common.formulas.tokens import MAX_NESTING, Tokens, spell

__all__ = ["Factor", "read_factor", "read_outcome", "spline"]

MAX_KNOTS = 12


def read_factor(tokens: Tokens, depth: int = 0) -> Factor:
    if tokens.next.kind != "name":
        raise tokens.unexpected("a variable")
    if depth > MAX_NESTING:
        raise tokens.error(f"it is nested more than {MAX_NESTING} deep")
    first = tokens.take()
    if tokens.next.text != "(":
        name = first.text.strip("`")
        return Factor(name, spell(name), "column", (name,))
    if first.text == "C":
        tokens.take()
        inner = tokens.take()
        if inner.kind != "name" or not tokens.accept(")"):
            raise tokens.error(
                "C() takes one variable and nothing else; choose a reference with relevel()", first
            )
        name = inner.text.strip("`")
        return Factor(f"C({spell(name)})", f"C({spell(name)})", "C", (name,))
    if first.text in _CALLS:
        tokens.take()
        tokens.extended = True
        return _CALLS[first.text](tokens, first.text, depth + 1)
    compiler = Compiler(tokens)
    factor = _compiled(compiler, compiler.call(first, depth))
    return replace(factor, kind="offset") if first.text == "offset" else factor


def read_outcome(tokens: Tokens) -> Factor:
    outcome = read_factor(tokens)
    function = outcome.name.partition("(")[0]
    if outcome.kind == "C" and function != "C" and not outcome.order:  # factor(died)
        return read_factor(Tokens(spell(outcome.subject)))
    if outcome.kind not in ("column", "arithmetic", "cbind", "Surv"):
        raise tokens.error(f"the outcome cannot be in {function}(); use a column or a comparison")
    return outcome


def _compiled(compiler: Compiler, piece: Piece) -> Factor:
    steps, text = compiler.steps, piece.text
    if not any(isinstance(step, str) for step in steps):
        raise compiler.tokens.error(f"{quoted(text)} uses no variable")
    if piece.form == "variable":
        return Factor(str(steps[0]), text, "column", tuple(steps))
    if piece.form != "labels":
        return Factor(text, text, "arithmetic", tuple(steps))
    labels = dict(sorted({s.key: s.value for s in steps if isinstance(s, Label)}.items()))
    if len(labels) < 2 or "" in labels:
        raise compiler.tokens.error("ifelse() must give two or more levels, none of them blank")
    keys = list(labels)
    indexed: list[Step] = [float(keys.index(s.key)) if isinstance(s, Label) else s for s in steps]
    return Factor(text, text, "groups", tuple(indexed), tuple(labels.values()))


def _amount(tokens: Tokens, depth: int) -> Factor:
    compiler = Compiler(tokens)
    return _compiled(compiler, compiler.number(depth))


def _categories(tokens: Tokens, depth: int) -> Factor:
    """The first argument of factor() or relevel()."""
    word, *after = tokens.ahead(2) or [""]
    if after == ["("] and word in ("C", *_CALLS):
        inner = read_factor(tokens, depth)
    else:
        compiler = Compiler(tokens)
        inner = _compiled(compiler, compiler.expression(depth))
    if inner.is_binary and inner.kind == "arithmetic":
        labels = ("FALSE", "TRUE") if inner.is_comparison else ("0", "1")
        return replace(inner, kind="groups", labels=labels)
    if inner.kind not in ("column", "C", "groups"):
        raise tokens.error("categories come from a variable, a comparison or cut()")
    return inner if inner.labels else replace(inner, kind="C")


def _named(factor: Factor, function: str, *arguments: str) -> Factor:
    text = f"{function}({', '.join(arguments)})"
    return replace(factor, name=text, source=text)


def _factor(tokens: Tokens, function: str, depth: int) -> Factor:
    inner, more = _categories(tokens, depth), []
    if function == "factor" and tokens.accept(","):
        tokens.keyword("levels")
        text, levels = ("", ()) if "=" in tokens.ahead(2) else read_constants(tokens)
        if len(levels) < 2 or tokens.next.text == ",":
            raise tokens.error("factor() takes a variable, and two or more `levels` in their order")
        inner, more = replace(inner, order=tuple(map(_as_text, levels))), [f"levels = {text}"]
    tokens.expect(")")
    return _named(inner, function, inner.source, *more)


def _relevel(tokens: Tokens, function: str, depth: int) -> Factor:
    inner = _categories(tokens, depth)
    advice = "relevel() takes one reference, as in relevel(x, ref = 'level')"
    if not tokens.accept(",") or inner.order:
        raise tokens.error(advice)
    tokens.keyword("ref")
    text, (level, *others) = read_constants(tokens)
    if others or (isinstance(level, float) and not (level >= 1 and level.is_integer())):
        raise tokens.error(f"{advice}; as in R, a number is a level's position from 1")
    tokens.expect(")")
    ordered = replace(inner, order=(int(level) if isinstance(level, float) else level,))
    return _named(ordered, function, inner.source, f"ref = {text}")


def _cut(tokens: Tokens, function: str, depth: int) -> Factor:
    inner = _amount(tokens, depth)
    tokens.expect(",")
    tokens.keyword("breaks")
    text, given = read_constants(tokens)
    breaks = _distinct_numbers(given)
    if len(breaks) < 3:
        raise tokens.error(
            "cut() needs three or more different, fixed breaks, as in cut(age, c(0, 50, 65, Inf)); "
            "a number of bands would depend on the data"
        )
    texts, flags = [text], {"right": True, "include.lowest": False}
    labels: tuple[Constant, ...] = ()
    while tokens.accept(","):
        name = tokens.keyword("labels", *flags)
        if name == "labels":
            text, labels = read_constants(tokens)
        elif name and (text := tokens.accept("TRUE", "FALSE", "T", "F") or ""):
            flags[name] = text.startswith("T")
        else:
            raise tokens.error("cut() takes `labels`, `right = FALSE` and `include.lowest = TRUE`")
        texts.append(f"{name} = {text}")
    bands = Bands(breaks, *flags.values())
    names = tuple(_as_text(label).value for label in labels) or _band_names(bands)
    if not len(names) == len(set(map(fold, names)) - {""}) == len(breaks) - 1:
        raise tokens.error(f"cut() needs {len(breaks) - 1} different labels, one for each band")
    tokens.expect(")")
    factor = Factor("", "", "groups", (*inner.steps, bands), names)
    return _named(factor, function, inner.source, *texts)


def _band_names(bands: Bands) -> tuple[str, ...]:
    form = "({},{}]" if bands.right else "[{},{})"
    names = [form.format(*map(written, ends)) for ends in pairwise(bands.breaks)]
    if bands.closed:
        end = 0 if bands.right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return tuple(names)


def _rcs(tokens: Tokens, function: str, depth: int) -> Factor:
    inner = _amount(tokens, depth)
    given: tuple[Constant, ...] = (5.0,)  # as in rms
    if tokens.accept(","):
        tokens.keyword("parms", "knots", "nk")
        given = read_constants(tokens)[1]
    knots = _distinct_numbers(given)
    counted = len(knots) == 1 and knots[0] in range(3, 8)
    if not (counted or (3 <= len(knots) <= MAX_KNOTS and isfinite(knots[-1] - knots[0]))):
        raise tokens.error(
            f"rcs() takes a number of knots from 3 to 7, or 3 to {MAX_KNOTS} different knots, "
            "as in rcs(age, 4) or rcs(age, c(45, 55, 65))"
        )
    tokens.expect(")")
    return spline(inner, int(knots[0]) if counted else knots)


def spline(inner: Factor, knots: tuple[float, ...] | int) -> Factor:
    curve = () if isinstance(knots, int) else (Spline(knots, 0),)
    factor = Factor("", "", "rcs", (*inner.steps, *curve), knots=knots, inner=(inner,))
    text = str(knots) if isinstance(knots, int) else written_list(knots)
    return _named(factor, "rcs", inner.source, text)


def _cbind(tokens: Tokens, function: str, depth: int) -> Factor:
    events = _amount(tokens, depth)
    if not tokens.accept(","):
        raise tokens.error("cbind() takes two counts: the events, and the others")
    others = _amount(tokens, depth)
    tokens.expect(")")
    factor = Factor("", "", "cbind", (*events.steps, *others.steps), inner=(events, others))
    return _named(factor, function, events.source, others.source)


def _surv(tokens: Tokens, function: str, depth: int) -> Factor:
    parts: list[Factor] = []
    while not parts or tokens.accept(","):
        name = tokens.keyword("time", "time2", "event", "type", "origin")
        last = name == "event"
        if name and name != ("time2" if parts else "time") and not (last and parts):
            raise tokens.error(f"{SURV_USAGE}, in that order")
        if parts and tokens.ahead(2) in (["factor", "("], ["as.factor", "("], ["C", "("]):
            parts.append(read_factor(tokens, depth))
            if parts[-1].kind != "C" or parts[-1].order:
                raise tokens.error("for competing events, write Surv(time, factor(status))")
            break
        parts.append(_amount(tokens, depth))
        if last:
            break
    if len(parts) not in (2, 3):
        raise tokens.error(SURV_USAGE)
    tokens.expect(")")
    return surv(parts)


def _as_text(level: Constant) -> Text:
    return level if isinstance(level, Text) else Text.of(written(level))


def _distinct_numbers(given: tuple[Constant, ...]) -> tuple[float, ...]:
    """In order. None at all, unless each is a number and none repeats."""
    numbers = {value for value in given if isinstance(value, float)}
    return tuple(sorted(numbers)) if len(numbers) == len(given) else ()


_CALLS: dict[str, Callable[[Tokens, str, int], Factor]] = {
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "cut": _cut,
    "rcs": _rcs,
    "cbind": _cbind,
    "Surv": _surv,
}
