"""The words of a formula."""

import re
from itertools import islice
from typing import Literal, NamedTuple

from fedlogit.common.base.spelling import printable, quoted
from fedlogit.common.errors import InputError

MAX_NESTING = 30

#: As in R, a name may hold dots. The range is that of combining accents.
_NAME = r"\.?[^\W\d][\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"(?P<name>{_NAME}|`[^`]+`)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"""|(?P<text>'[^']*'|"[^"]*")"""
    r"|(?P<symbol>\*\*|[<>=!]=|%in%|&&|\|\||\S)"
)
_ADVICE = {
    ".": "`.` (all other columns) is not supported, as sites' columns differ; list the predictors",
    "|": "the only random effect is an intercept, as in + (1 | patient); `or` belongs in I()",
    "&": "`&` belongs in I(), as in I(a > 0 & b > 0)",
    "!": "`!` belongs in I(), as in I(!(a > 0))",
    **dict.fromkeys(("&&", "and", "AND"), "write `&` for and"),
    **dict.fromkeys(("||", "or", "OR"), "write `|` for or"),
    **dict.fromkeys(("in", "IN"), "write x %in% c('a', 'b')"),
    "/": "`/` between terms is not supported; write I(a / b) to divide, or a + a:b to nest",
    "%in%": "`%in%` belongs in I(), as in I(x %in% c(1, 2)); to nest terms, write a:b",
    "`": "a back-quoted name is empty or not closed",
    **dict.fromkeys("'\"", "a quotation is not closed"),
    "~": "there is more than one `~`",
    "=": "unexpected `=`; the outcome is followed by `~`, and a comparison is `==`",
    ")": "unexpected `)`",
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), "a comparison belongs in I(): I(x > 0)"),
}


class Token(NamedTuple):
    kind: Literal["name", "number", "text", "symbol", "end"]
    text: str
    start: int


def spell(name: str) -> str:
    """A variable's name as a formula must write it."""
    return name if re.fullmatch(_NAME, name) and name not in ("TRUE", "FALSE") else f"`{name}`"


def in_quotes(level: str) -> str:
    return f'"{level}"' if "'" in level else f"'{level}'"


class Tokens:
    """A cursor. A back-quoted name keeps its quotes, so it never equals a symbol."""

    def __init__(self, text: str, what: str = "formula") -> None:
        self._text, self._what = text, what
        #: Whether the text has used notation that version 0.1.0 cannot read.
        self.extended = False
        self._matches = _TOKEN.finditer(text)
        self.next = Token("end", "", 0)
        self.take()

    def take(self) -> Token:
        taken, match = self.next, next(self._matches, None)
        if match is None:
            self.next = Token("end", "", len(self._text))
        elif match["name"]:
            self.next = Token("name", match[0], match.start())
        elif match["text"]:
            self.next = Token("text", match[0], match.start())
        else:
            self.next = Token("number" if match["number"] else "symbol", match[0], match.start())
        return taken

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.next.text in symbols else None

    def expect(self, *words: str) -> None:
        for word in words:
            if not self.accept(word):
                raise self.unexpected(f"`{word}`")

    def keyword(self, *names: str) -> str | None:
        """Takes an argument's name and its `=`, if one of these comes next."""
        if self.next.text not in names or self.ahead(2)[1:] != ["="]:
            return None
        name, _ = self.take().text, self.take()
        return name

    def ahead(self, count: int) -> list[str]:
        """The next words, without taking them."""
        return [m[0] for m in islice(_TOKEN.finditer(self._text, self.next.start), count)]

    def error(self, cause: str, token: Token | None = None) -> InputError:
        start = (token or self.next).start
        excerpt = printable(" ".join(self._text[max(0, start - 25) : start + 25].split()))
        return InputError(f'bad {self._what} at character {start + 1}, near "{excerpt}": {cause}')

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind == "end":
            return self.error(f"it ends where {wanted} should follow")
        if token.kind == "text":
            return self.error(f"expected {wanted}, not quoted text; a name takes back-quotes")
        if token.text == "=" and self._what != "formula":
            return self.error("a comparison is `==`")
        if token.text in _ADVICE:
            return self.error(_ADVICE[token.text])
        return self.error(
            f"expected {wanted}, not {quoted(token.text)}; "
            "a name with spaces or symbols, or that starts with a digit, needs back-quotes"
        )


def split_list(text: str) -> list[str]:
    """At the commas that are outside parentheses."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]
