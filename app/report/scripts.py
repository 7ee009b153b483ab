"""Text in any script: how wide it is, where it may break, and which way it runs."""

import re
import unicodedata

from fedlogit.common.base.spelling import JOINERS, printable

_MARK = "\N{LEFT-TO-RIGHT MARK}"
_LETTER = "\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc"
#: One name in Hebrew, Arabic or the like. It ends at the punctuation that we put between names.
_PHRASE = re.compile(
    rf"((?:[0-9][0-9.\-]* )?[{_LETTER}](?:[{_LETTER}{JOINERS}0-9 .'\"/%+\-]*[{_LETTER}0-9%])?)"
)


def width(text: str) -> int:
    """In the columns of a terminal, where a Japanese character takes two."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    # Terminals give a soft hyphen a column, and a joiner none.
    unseen = sum(bool(unicodedata.combining(c)) or (c in JOINERS and c != "\u00ad") for c in text)
    return len(text) + wide - unseen


def by_direction(text: str) -> list[tuple[str, bool]]:
    """The text in pieces, each with whether it runs from right to left."""
    return [(piece, bool(i % 2)) for i, piece in enumerate(_PHRASE.split(text)) if piece]


def starts_right_to_left(text: str) -> bool:
    kinds = (unicodedata.bidirectional(c) for c in text)
    return next((kind for kind in kinds if kind in ("L", "R", "AL")), "L") != "L"


def in_order(text: str) -> str:
    """Printable text whose names stay in the order in which they were written.

    Left alone, the bidirectional algorithm joins neighbouring Hebrew or Arabic names into one run,
    or turns the whole line round, and "yes vs no" is then read as "no vs yes".
    """
    return _PHRASE.sub(rf"{_MARK}\1{_MARK}", printable(text))


def wrapped(text: str, most: int) -> str:
    """A label for a figure, in lines of at most this width. None of it is left out.

    Japanese has no spaces, so a word that is too long for a line breaks between any characters.
    """
    lines = [""]
    for word in printable(text).split(" "):
        if lines[-1] and width(f"{lines[-1]} {word}") > most >= width(word):
            lines.append("")
        for character in " " * bool(lines[-1]) + word:
            if width(lines[-1] + character) > most:
                lines.append("")
            lines[-1] += character
    return "\n".join(in_order(line.strip(" ")) for line in lines)


def lines_in(label: str) -> int:
    return label.count("\n") + 1
