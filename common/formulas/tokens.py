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
    r"|(?P<symbol>\*\*|[<>=!]=|%in%|\S)"
)
_NO_TEXT = "quoted text is not supported; give the variable `levels`, or a name back-quotes"
_ADVICE = {
    ".": "`.` (all other columns) is not supported, as sites' columns differ; list the predictors",
    "|": "the only random effect is (1 | site), added on its own",
    "&": "`&` is not supported; multiply the comparisons, as in I((a > 0) * (b > 0))",
    "/": "`/` between terms is not supported; write I(a / b) to divide, or a + a:b to nest",
    "%in%": "`%in%` is not supported; write a:b",
    "`": "a back-quoted name is empty or not closed",
    '"': _NO_TEXT,
    "'": _NO_TEXT,
    "~": "there is more than one `~`",
    "=": "unexpected `=`; the outcome is followed by `~`, and a comparison is `==`",
    ")": "unexpected `)`",
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), "a comparison belongs in I(): I(x > 0)"),
}


class Token(NamedTuple):
    kind: Literal["name", "number", "symbol", "end"]
    text: str
    start: int


def spell(name: str) -> str:
    """A variable's name as a formula must write it."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


class Tokens:
    """A cursor. A back-quoted name keeps its quotes, so it never equals a symbol."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._matches = _TOKEN.finditer(text)
        self.next = Token("end", "", 0)
        self.take()

    def take(self) -> Token:
        taken, match = self.next, next(self._matches, None)
        if match is None:
            self.next = Token("end", "", len(self._text))
        elif match["name"]:
            self.next = Token("name", match[0], match.start())
        else:
            self.next = Token("number" if match["number"] else "symbol", match[0], match.start())
        return taken

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.next.text in symbols else None

    def ahead(self, count: int) -> list[str]:
        """The next words, without taking them."""
        return [m[0] for m in islice(_TOKEN.finditer(self._text, self.next.start), count)]

    def error(self, cause: str, token: Token | None = None) -> InputError:
        start = (token or self.next).start
        excerpt = printable(" ".join(self._text[max(0, start - 25) : start + 25].split()))
        return InputError(f'bad formula at character {start + 1}, near "{excerpt}": {cause}')

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind == "end":
            return self.error(f"it ends where {wanted} should follow")
        if token.text in _ADVICE:
            return self.error(_ADVICE[token.text])
        return self.error(
            f"expected {wanted}, not {quoted(token.text)}; "
            "a name with spaces or symbols, or that starts with a digit, needs back-quotes"
        )
