"""matplotlib figures as SVG that can stand inside a page, beside others."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree import ElementTree

from markupsafe import Markup
from matplotlib import style
from matplotlib.figure import Figure

from fedlogit.common.base.spelling import printable

BLUE, ORANGE, GREY = "#17588c", "#c2610c", "#7b8690"
_STYLE = {
    # Text stays text: it can be searched, and the browser finds glyphs for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "fedlogit",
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


@contextmanager
def drawing() -> Iterator[None]:
    """Figures made inside ignore the user's matplotlib settings, and leave them as they were."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)
        yield


def short(label: str, most: int) -> str:
    label = printable(label)
    half = most // 2
    return label if len(label) <= most else f"{label[:half]}\u2026{label[1 - half :]}"


def inline(figure: Figure, name: str, description: str) -> Markup:
    """`name` goes before every id, since matplotlib gives all its figures the same ones."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg")
    root = ElementTree.fromstring(buffer.getvalue())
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
