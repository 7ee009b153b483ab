"""A report in no particular format. Each module of `formats` can write any such document.

All text here is plain text. A format escapes it, so nothing that a user typed becomes markup.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import count
from typing import TYPE_CHECKING, Literal, TypeAlias

from fedlogit.common.base.version import VERSION
from fedlogit.report.content import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A table or forest plot of up to this many rows is kept on one page.
SHORT = 25


@dataclass(frozen=True)
class Paragraph:
    text: str
    #: Goes before the text, in bold.
    lead: str = ""
    #: A `verbatim` paragraph is all in a user's words, and so may run from right to left.
    style: Literal["plain", "note", "methods", "verbatim"] = "plain"


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[str]


@dataclass(frozen=True)
class Facts:
    """Labels with their values."""

    lines: Sequence[tuple[str, str]]
    #: By label, a note on how to read the value.
    meanings: dict[str, str] = field(default_factory=dict)
    #: A few short values that open a report.
    headline: bool = False


@dataclass(frozen=True)
class Picture:
    #: A word for its file's name, such as `roc`.
    name: str
    #: A few words on what it is. They open the caption, and are read out by a screen reader.
    title: str
    caption: str
    #: Called only when a format needs it. A list is one figure that runs over several pages.
    draw: Callable[[], "Figure | list[Figure]"]
    #: In HTML, a macro of `figures.html.j2` and its arguments may stand in for the drawing.
    macro: tuple[str, tuple[object, ...]] | None = None
    number: int = 0

    @property
    def legend(self) -> str:
        return f"Figure {self.number}. {self.title}. {self.caption}".strip()


@dataclass(frozen=True)
class Gallery:
    """Pictures of half a page's width, which stand side by side where the format allows."""

    pictures: Sequence[Picture]


@dataclass(frozen=True)
class Contents:
    """Links to sections: each one's anchor, its title, and a few words on it."""

    entries: Sequence[tuple[str, str, str]]


@dataclass(frozen=True)
class Section:
    title: str
    #: None, and a table or list with nothing in it, are passed over.
    blocks: Sequence["Block | None"]
    style: Literal["plain", "warnings", "chapter"] = "plain"
    #: Letters, digits and hyphens, for `Contents` to link to.
    anchor: str = ""
    #: Goes into the names of the files of its tables and figures.
    name: str = ""


Block: TypeAlias = Paragraph | Bullets | Facts | Table | Picture | Gallery | Contents | Section


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    blocks: Sequence[Block]
    #: Said on every page, such as that the numbers are a rehearsal's.
    banner: str = ""

    @property
    def footer(self) -> str:
        return f"Made on {today()} by fedlogit {VERSION}."


def today() -> str:
    return datetime.now().astimezone().date().isoformat()


def sentences(*parts: object) -> str:
    """Joins those that are text, so that `condition and "A sentence."` can be given."""
    return " ".join(part for part in parts if isinstance(part, str) and part)


def document(
    title: str, subtitle: str, blocks: Iterable[Block | None], banner: str = ""
) -> Document:
    """Drops the empty blocks, and numbers the figures and the tables that have a title."""
    figures, tables = count(1), count(1)

    def numbered(picture: Picture) -> Picture:
        return replace(picture, number=next(figures))

    def tidy(given: Iterable[Block | None]) -> Iterator[Block]:
        for block in given:
            match block:
                case Section() if inner := list(tidy(block.blocks)):
                    yield replace(block, blocks=inner)
                case Picture():
                    yield numbered(block)
                case Gallery() if block.pictures:
                    yield Gallery(list(map(numbered, block.pictures)))
                case Table() if block.rows and block.title:
                    yield replace(block, title=f"Table {next(tables)}. {block.title}")
                case Table() if block.rows:
                    yield block
                case Paragraph() if block.text or block.lead:
                    yield block
                case Bullets() | Facts() if block.lines:
                    yield block
                case Contents():
                    yield block

    return Document(title, subtitle, list(tidy(blocks)), banner)


def walk(
    blocks: Iterable[Block | None], within: tuple[Section, ...] = ()
) -> Iterator[tuple[Block, tuple[Section, ...]]]:
    """Each block in reading order, with the sections that it is in. Galleries are opened."""
    for block in filter(None, blocks):
        if isinstance(block, Gallery):
            yield from walk(block.pictures, within)
            continue
        yield block, within
        if isinstance(block, Section):
            yield from walk(block.blocks, (*within, block))
