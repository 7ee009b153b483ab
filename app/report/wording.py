"""Variables, levels and conditions as the dictionary names them."""

from collections.abc import Mapping
from dataclasses import dataclass

from fedlogit.common.base.spelling import fold
from fedlogit.common.formulas.dictionary import Variable
from fedlogit.common.formulas.factor import Factor
from fedlogit.common.formulas.steps import Bands
from fedlogit.common.formulas.tokens import Token, Tokens

_TIMES = ("years", "months", "weeks", "days", "hours", "minutes", "seconds")
_SIGNS = {
    "==": "is",
    "!=": "is not",
    ">=": "\N{GREATER-THAN OR EQUAL TO}",
    "<=": "\N{LESS-THAN OR EQUAL TO}",
    "&": "and",
    "|": "or",
    "!": "not",
    "%in%": "is one of",
}
_COMPARISONS = ("==", "!=", ">=", "<=", "<", ">", "%in%")
#: R, Python and a comparison each spell these in their own way, and a paper uses none of them.
_LOGICAL = {"false": "no", "true": "yes"}
_BOUNDARIES = ("", "&", "|", "(", ")", "!")


def amount(value: float) -> str:
    """A year has no comma."""
    return f"{value:z,.10g}" if abs(value) >= 10_000 else f"{value:z.10g}"


def is_yes_or_no(level: str) -> bool:
    """As a column's heading, such a level means nothing without its variable's name."""
    return fold(level) in _LOGICAL.values()


@dataclass(frozen=True)
class Wording:
    variables: Mapping[str, Variable]

    def label(self, name: str) -> str:
        return self._entry(name).label or name

    def with_unit(self, name: str) -> str:
        unit = self._entry(name).unit
        return f"{self.label(name)} ({unit})" if unit else self.label(name)

    def level(self, name: str, level: str) -> str:
        return self._entry(name).labels.get(level, _LOGICAL.get(fold(level), level))

    def value(self, name: str, value: float) -> str:
        return f"{amount(value)} {self._entry(name).unit or ''}".rstrip()

    def per(self, name: str, step: float) -> str:
        unit = self._entry(name).unit or "units"
        if step != 1:
            return f"per {step:,.10g} {unit}"
        return f"per {unit[:-1] if unit in (*_TIMES, 'units') else unit}"

    def factor(self, factor: Factor) -> str:
        """The bands of cut(age, ...) are those of `age`. Arithmetic stays as it was written."""
        if factor.kind == "rcs":
            return self.factor(factor.inner[0])
        name, *rest = factor.steps
        if isinstance(name, str) and all(isinstance(step, Bands) for step in rest):
            return self.with_unit(name)
        if factor.is_comparison and factor.name.startswith("I("):
            return f"({in_words(factor.name[2:-1], self)})"
        return factor.name[1:] if factor.name.startswith("I(") else factor.name

    def _entry(self, name: str) -> Variable:
        return self.variables.get(name) or Variable()


def in_words(text: str, words: Wording) -> str:
    """Such as "Transferred is no" for `transferred == 0`. Arithmetic stays as it was written."""
    cursor, tokens = Tokens(text), list[Token]()
    while cursor.next.kind != "end":
        tokens.append(cursor.take())
    texts = [*(token.text for token in tokens), "", "", "", ""]
    said, i = "", 0
    while i < len(tokens):
        start = i
        phrase, i = _phrase(tokens, texts, i, words)
        before = texts[start - 1]
        is_sign = before == "-" and texts[start - 2] in (*_BOUNDARIES, *_COMPARISONS, ",")
        is_call = phrase == "(" and start > 0 and tokens[start - 1].kind == "name"
        joined = before in ("", "(", "^") or phrase in (")", ",", "^") or is_sign or is_call
        said += " " * (not joined) + phrase
    return said


def _phrase(tokens: list[Token], texts: list[str], i: int, words: Wording) -> tuple[str, int]:
    """The words for what starts at this token, and the place of the token after it."""
    negated = texts[i] == "!"
    call, bracket, name, close = texts[i + negated : i + negated + 4]
    if (call, bracket, close) == ("is.na", "(", ")"):
        state = "known" if negated else "missing"
        return f"{words.label(name.strip('`'))} is {state}", i + negated + 4
    token = tokens[i]
    if token.kind != "name" or texts[i + 1] == "(":
        return _SIGNS.get(token.text, token.text), i + 1
    name, sign = token.text.strip("`"), texts[i + 1]
    # A unit or a level's label suits only a value that is compared with the variable itself.
    if texts[i - 1] in _BOUNDARIES and sign in _COMPARISONS:
        opening = f"{words.label(name)} {_SIGNS.get(sign, sign)}"
        if sign == "%in%" and texts[i + 2 : i + 4] == ["c", "("]:
            end = texts.index(")", i)
            if set(texts[i + 5 : end : 2]) <= {","}:
                values = (_value(name, each, words, "==") for each in tokens[i + 4 : end : 2])
                return f"{opening} {', '.join(values)}", end + 1
        elif tokens[i + 2].kind in ("number", "text") and texts[i + 3] in _BOUNDARIES:
            return f"{opening} {_value(name, tokens[i + 2], words, sign)}", i + 3
    return words.label(name), i + 1


def _value(name: str, token: Token, words: Wording, sign: str) -> str:
    code = token.text[1:-1] if token.kind == "text" else token.text
    level = words.level(name, code) if sign in ("==", "!=") else code
    if level != code or token.kind != "number":
        return level
    return words.value(name, float(code))
