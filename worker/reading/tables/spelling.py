"""When two spellings mean the same name, value or number."""

import json
import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import lru_cache

from fedlogit.common.base.spelling import is_ordinary

#: Folded. `None` is absent on purpose: it is a common answer to "smoking" or "medication".
MISSING = frozenset({"", "na", "n/a", "null", "nan", ".", "?", "#n/a", "<na>", "\\n"})
TRUTH_WORDS = {"yes": 1, "true": 1, "checked": 1, "no": 0, "false": 0, "unchecked": 0}
TRUTH_PAIRS = (
    ("no", "yes"),
    ("false", "true"),
    ("n", "y"),
    ("f", "t"),
    ("unchecked", "checked"),
    ("0", "1"),
)
_TRUTH = {word: meaning for pair in TRUTH_PAIRS for meaning, word in enumerate(pair)}

MINUS = "\u2212"
#: Marks that can only be grouping thousands: spaces of several widths, and apostrophes.
GAPS = " \u00a0\u202f\u2009'\u2019"
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(rf"[+-]?(\d{{1,3}}([.,{GAPS}]\d{{2,3}})+([.,]\d*)?|inf|infinity)", re.ASCII)
_ZEROS = re.compile(r"0+(?=\d)")
_UNCLEAR_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
#: Not all of NFKC, which would read 10² as 102.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def tidy(text: str) -> str:
    if text.isascii():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    return tidy(text if text.isascii() else text.translate(_FULL_WIDTH)).casefold()


def plain_number(text: str) -> str | None:
    """One spelling for each number: `1` for `1.0`, `01` and `1,0`. None for anything else."""
    text = fold(text).replace(MINUS, "-")
    if not _PLAIN.fullmatch(text) or _UNCLEAR_COMMA.fullmatch(text):
        return None
    digits = format(Decimal(text.replace(",", ".")), "f")
    if "." in digits:
        digits = digits.rstrip("0").rstrip(".")
    return "0" if digits == "-0" else digits


def looks_numeric(text: str) -> bool:
    text = fold(text).replace(MINUS, "-").removesuffix("%").rstrip()
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def key(text: str) -> str:
    """Equal for all spellings of one value."""
    return plain_number(text) or fold(text)


def leading_zeros(text: str) -> str:
    """What `key` forgets of a code such as 0389, which may not be 389."""
    zeros = _ZEROS.match(fold(text))
    return zeros[0] if zeros and plain_number(text) else ""


def truth(text: str) -> int | None:
    return _TRUTH.get(key(text))


def find_name(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is. Letter case counts only when it tells two names apart."""
    for spell in (tidy, fold):
        if found := _places(tuple(names), spell).get(spell(name)):
            return list(found)
    return []


@lru_cache(maxsize=16)
def _places(names: tuple[str, ...], spell: Callable[[str], str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(spell(name), []).append(place)
    return places


def shown(value: object) -> str:
    """A value for a message: short, and free of characters that would drive a terminal."""
    text = "".join(c if is_ordinary(c) else " " for c in str(value))
    return f"`{text[:57]}...`" if len(text) > 60 else f"`{text}`"


def toml_string(text: str) -> str:
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(c if is_ordinary(c) else f"\\U{ord(c):08x}" for c in escaped)


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_string(name)


def section(name: str) -> str:
    """A variable's heading in a study or the data settings, fit to be pasted."""
    return f"[variables.{toml_key(name)}]"


def listed(values: Sequence[object], most: int = 12) -> str:
    more = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(map(shown, values[:most])) + more
