"""Conditions in words: "Transferred is no" for `transferred == 0`."""

from typing import TYPE_CHECKING

from fedlogit.common.formulas.tokens import Token, Tokens

if TYPE_CHECKING:
    from fedlogit.report.wording import Wording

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
_BOUNDARIES = ("", "&", "|", "(", ")", "!")


def in_words(text: str, words: "Wording") -> str:
    """With the dictionary's labels and units. Arithmetic and brackets stay as they were written."""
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


def _phrase(tokens: list[Token], texts: list[str], i: int, words: "Wording") -> tuple[str, int]:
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


def _value(name: str, token: Token, words: "Wording", sign: str) -> str:
    code = token.text[1:-1] if token.kind == "text" else token.text
    level = words.level(name, code) if sign in ("==", "!=") else code
    if level != code or token.kind != "number":
        return level
    return words.value(name, float(code))
