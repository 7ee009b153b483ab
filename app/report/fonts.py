"""The fonts of this machine that have the characters which matplotlib's own font lacks."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

DEFAULT = "DejaVu Sans"


class Fallback(NamedTuple):
    families: list[str]
    #: The characters that no font has.
    lacking: str


def fallback(characters: Iterable[str]) -> Fallback:
    known = _default_characters()
    wanted = {c for c in characters if c.isprintable() and ord(c) not in known}
    families = []
    while wanted:
        covered = [({c for c in wanted if font.get_char_index(ord(c))}, font) for font in _fonts()]
        found, font = max(covered, key=lambda pair: len(pair[0]), default=(set(), None))
        if not (found and font):
            break
        _register(str(font.fname))
        families.append(font.family_name)
        wanted -= found
    return Fallback(families, "".join(sorted(wanted)))


@cache
def _default_characters() -> frozenset[int]:
    return frozenset(FT2Font(font_manager.findfont(DEFAULT)).get_charmap())


@cache
def _fonts() -> list[FT2Font]:
    """Upright fonts, those without serifs first. matplotlib's own list may predate a font."""
    fonts = []
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError):
            fonts.append(FT2Font(path))
    usable = (f for f in fonts if f.scalable and "lastresort" not in f.postscript_name.lower())
    plain = ("Regular", "Book", "Normal", "W3")
    return sorted(usable, key=lambda f: (f.style_name not in plain, "Sans" not in f.family_name))


@cache
def _register(path: str) -> None:
    font_manager.fontManager.addfont(path)
