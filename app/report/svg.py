"""Drawing a picture with matplotlib: as a file's bytes, or as SVG that stands inside a page."""

import io
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

from markupsafe import Markup
from matplotlib import rc_context, style
from matplotlib.figure import Figure
from matplotlib.text import Text

from fedlogit.common.base.spelling import printable
from fedlogit.report import fonts
from fedlogit.report.document import Picture

BLUE, ORANGE, GREY = "#17588c", "#c2610c", "#7b8690"
#: Dots for each inch of a PNG, as journals ask.
DPI = 300
_STYLE: dict[Any, Any] = {
    # Text stays text: it can be searched, and the browser finds glyphs for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "fedlogit",
    # Journals refuse the Type 3 fonts that are matplotlib's default.
    "pdf.fonttype": 42,
    # A `$` in a name is a dollar sign.
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#56616b",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
# matplotlib's settings are global, and the console draws in several threads.
_drawing = threading.Lock()


@contextmanager
def _styled() -> Iterator[None]:
    """Figures made inside ignore the user's matplotlib settings, and leave them as they were."""
    with _drawing, style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        # A font for another script often has no bold, which matplotlib would log.
        log = logging.getLogger("matplotlib.font_manager")
        level = log.level
        log.setLevel(logging.ERROR)
        try:
            yield
        finally:
            log.setLevel(level)


def rendered(picture: Picture, kind: str, banner: str = "") -> list[bytes]:
    """A file of this kind (svg, pdf or png) for each of its pages, with any banner on it."""
    with _styled():
        figures = _pages(picture)
        texts = (text.get_text() for figure in figures for text in figure.findobj(Text))
        families, lacking = fonts.fallback("".join(texts))
        # Only Type 3 can embed every kind of font that a machine may have.
        other: dict[Any, Any] = {"font.family": ["sans-serif", *families], "pdf.fonttype": 3}
        with rc_context(other if families or lacking else {}):
            files = [_saved(f, kind, banner) for f in (_pages(picture) if families else figures)]
    if lacking and kind != "svg":
        warnings.warn(
            f"no font on this machine has {lacking[:5]!r}, so the figures show boxes there; "
            "install one that does, such as a Noto font",
            stacklevel=1,
        )
    return files


def _pages(picture: Picture) -> list[Figure]:
    drawn = picture.draw()
    return drawn if isinstance(drawn, list) else [drawn]


def _saved(figure: Figure, kind: str, banner: str) -> bytes:
    if banner:
        figure.text(0.5, 0.5, banner, color=ORANGE, alpha=0.35, size=12, ha="center", va="center")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=DPI, metadata=_UNDATED.get(kind))
    return buffer.getvalue()


def inline(picture: Picture) -> Markup:
    """A prefix goes before every id, since matplotlib gives all its figures the same ones."""
    return Markup("").join(
        _embedded(svg, f"{picture.name}{picture.number}-{i}", printable(picture.title))
        for i, svg in enumerate(rendered(picture, "svg"))
    )


def _embedded(svg: bytes, name: str, description: str) -> Markup:
    root = ElementTree.fromstring(svg)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        attributes, element.attrib = element.attrib, {}
        for key, value in attributes.items():
            key = key.rpartition("}")[2]
            if key == "id":
                value = f"{name}-{value}"
            elif key in ("href", "clip-path"):
                value = value.replace("#", f"#{name}-")
            element.set(key, value)
    # Its style sheet would apply to the whole page.
    for parent in root.findall(".//metadata/..") + root.findall(".//style/.."):
        parent[:] = [child for child in parent if child.tag not in ("metadata", "style")]
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": description}
    return Markup(ElementTree.tostring(root, encoding="unicode"))
