"""Writing a result's report, its figures and its tables to files."""

import hashlib
import re
import warnings
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from fedlogit.common.base.spelling import printable, quoted
from fedlogit.common.base.typed_files import PathLike
from fedlogit.common.errors import InputError
from fedlogit.report.content import INDENT, Table
from fedlogit.report.document import Document, Picture, walk
from fedlogit.report.formats import layout
from fedlogit.results.files import write_csv, write_whole

if TYPE_CHECKING:
    import polars as pl

#: By a file's ending, the module of `fedlogit.report.formats` that writes it.
_FORMATS = {".docx": "word", ".tex": "latex", ".md": "markdown"}
FIGURE_FORMATS = ("svg", "pdf", "png")


class Reportable:
    """What every kind of result can be written as."""

    __slots__ = ()

    def _document(self) -> Document:
        raise NotImplementedError

    def report(self, path: PathLike) -> None:
        """Write a report: .html, .docx, .tex or .md, by the file's ending.

        The figures of `paper.tex` or `paper.md` go into the folder `paper-figures` beside it.
        """
        from fedlogit.report.page import html

        target = Path(path).expanduser()
        ending = target.suffix.lower()
        if ending in _FORMATS:
            writer = import_module(f"fedlogit.report.formats.{_FORMATS[ending]}")
            folder = _figure_folder(target.stem)
            text, figures = writer.write(self._document(), folder)
            write_whole(path, text)
            for name, content in figures.items():
                write_whole(_folder(target.with_name(folder)) / name, content)
            return
        write_whole(path, html(self._document()))
        if ending not in (".html", ".htm"):
            warnings.warn(
                f"{quoted(target.name)} was written as HTML; for another format, end its name in "
                ".docx, .tex or .md",
                stacklevel=2,
            )

    def save_figures(self, folder: PathLike, format: str = "png") -> list[Path]:
        """Write each figure of the report to a file of its own, as svg, pdf or png."""
        from fedlogit.report import svg

        if format not in FIGURE_FORMATS:
            raise InputError(f"figures can be saved as svg, pdf or png, not {quoted(str(format))}")
        document, written = self._document(), []
        for block, within in walk(document.blocks):
            if isinstance(block, Picture):
                pages = svg.rendered(block, format, document.banner)
                names = layout.figure_names(block, within, len(pages), format)
                for name, content in zip(names, pages, strict=True):
                    written.append(_folder(folder) / name)
                    write_whole(written[-1], content)
        if not written:
            warnings.warn("this result has no figures, so none was saved", stacklevel=2)
        return written

    def save_tables(self, folder: PathLike) -> list[Path]:
        """Write each numbered table of the report as CSV, with the digits that it shows."""
        document = self._document()
        written: list[Path] = []
        for block, within in walk(document.blocks):
            if isinstance(block, Table) and block.title:
                about = "-".join(re.findall(r"[a-z0-9]+", block.title.lower())[2:9])[:60]
                kind = "rehearsal-table" if document.banner else "table"
                stem = layout.file_stem(kind, len(written) + 1, within, about)
                written.append(_folder(folder) / f"{stem}.csv")
                write_csv(written[-1], as_frame(block))
        return written


def as_frame(table: Table) -> "pl.DataFrame":
    """Rows and columns that can be sorted: each has a name that says by itself what it is."""
    import polars as pl

    columns: dict[str, list[str]] = {}
    last = ""
    for column in table.filled:
        name = column.heading.replace("\xa0", " ") or ("Note" if columns else "Term")
        repeated = [other.heading for other in table.filled].count(column.heading) > 1
        name, last = (f"{last}: {name}", last) if repeated and last else (name, name)
        while name in columns:
            name += "'"
        columns[name] = list(column.cells)
    heading, labels = "", next(iter(columns.values()), [])
    for i, label in enumerate(labels):
        if label.startswith(INDENT):
            labels[i] = f"{heading}: {label.removeprefix(INDENT)}"
        else:
            heading = label.removesuffix(", mean (SD)").removesuffix(", n (%)")
    return pl.DataFrame({name: [cell or None for cell in cells] for name, cells in columns.items()})


def _figure_folder(stem: str) -> str:
    """Its name goes into LaTeX and into links. A digest keeps two such names apart."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", stem).strip("-")
    digest = hashlib.sha256(stem.encode(errors="replace")).hexdigest()[:6] * (plain != stem)
    return "-".join(filter(None, (plain, digest, "figures")))


def _folder(path: PathLike) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        where = printable(str(path))
        raise InputError(f"cannot make the folder {where}: {error.strerror}") from None
    return folder
