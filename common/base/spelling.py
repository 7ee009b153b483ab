"""Comparing and showing names that people typed."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

#: Joiners and the soft hyphen, which are part of the spelling of Persian, Hindi and German words.
JOINERS = "\u00ad\u180e\u200c\u200d\u2060"


def is_ordinary(character: str) -> bool:
    """Whether it is text, and cannot drive a terminal or turn a line round."""
    return character.isprintable() or character in JOINERS


def fold(text: str) -> str:
    """The same for names that differ only in case, spacing or the encoding of an accent."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    # Matching is quadratic in length, and the name may come from another institution.
    folded = {fold(option)[:200]: option for option in valid}
    found = get_close_matches(fold(name)[:200], folded, n=1, cutoff=cutoff)
    return folded[found[0]] if found else None


def hint(name: str, valid: Iterable[str]) -> str:
    """A suggestion to append to a message, or nothing."""
    match = nearest(name, valid)
    return f" (did you mean {quoted(match)}?)" if match else ""


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(
        c if is_ordinary(c) or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )


def quoted(name: str) -> str:
    return f"`{printable(name if len(name) <= 120 else name[:117] + '...')}`"


def listed(names: Iterable[str], most: int = 8) -> str:
    shown = [quoted(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
