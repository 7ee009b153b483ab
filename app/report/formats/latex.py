"""A document as LaTeX, with its figures as PDF files. It needs only the standard packages."""

import re
from collections.abc import Iterator, Sequence

from fedlogit.common.base.spelling import printable
from fedlogit.report import fonts, svg
from fedlogit.report.content import Column, Table
from fedlogit.report.document import (
    SHORT,
    Bullets,
    Contents,
    Document,
    Facts,
    Paragraph,
    Picture,
    Section,
    walk,
)
from fedlogit.report.formats import layout
from fedlogit.report.scripts import by_direction

_SPELLED = {
    **{sign: f"\\{sign}" for sign in "#$%&{}"},
    # In braces, these cannot be read as an option of the command before, or join as a ligature.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "_": r"\_\allowbreak{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    "\N{NO-BREAK SPACE}": "~",
    "\N{GREATER-THAN OR EQUAL TO}": r"\ensuremath{\geq}",
    "\N{LESS-THAN OR EQUAL TO}": r"\ensuremath{\leq}",
}
#: Beyond ASCII, what pdfLaTeX can set: most Latin letters, and common punctuation.
_LATIN = re.compile(
    "[\n -~\xa1-\xff\u0100-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e"
    "\u2013\u2014\u2018\u2019\u201c\u201d\u2020\u2026\u20ac]"
)
_ANY_ENGINE = r"""\documentclass[a4paper,10pt]{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\usepackage{lmodern}\else\usepackage{fontspec}\fi"""
_LUALATEX = r"""% !TeX program = lualatex
% Some labels are in a script that pdfLaTeX cannot set. The fonts may be changed for any others.
\documentclass[a4paper,10pt]{article}
\usepackage{iftex}\RequireLuaTeX
\usepackage[english,bidi=basic]{babel}
\usepackage{fontspec}
\directlua{luaotfload.add_fallback("others", {FONTS})}
\setmainfont{Latin Modern Roman}[RawFeature={fallback=others}]
\newfontfamily\hebrewfont{DejaVu Sans}[Script=Hebrew,Renderer=HarfBuzz,Scale=0.9]
\newfontfamily\arabicfont{DejaVu Sans}[Script=Arabic,Renderer=HarfBuzz,Scale=0.9]
\newcommand{\rtl}[1]{\mbox{\textdir TRT #1}}"""
_PREAMBLE = r"""\usepackage[margin=22mm]{geometry}
\usepackage{array,booktabs,graphicx,longtable}
\usepackage[hidelinks,bookmarks=false]{hyperref}
\setlength{\parindent}{0pt}\setlength{\parskip}{5pt}\setlength{\tabcolsep}{4pt}
\setlength{\emergencystretch}{3em}\raggedbottom
\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{\dimexpr#1\linewidth-2\tabcolsep}}
\newcolumntype{R}[1]{>{\raggedleft\arraybackslash}p{\dimexpr#1\linewidth-2\tabcolsep}}"""
_HEADINGS = ("section", "subsection", "subsubsection")
#: These have no spaces at which a line could break.
_UNBROKEN = re.compile(r"[^\s]{25,}|[\u2e80-\ud7af]+")


def escaped(text: str) -> str:
    return "".join(
        _right_to_left(piece) if turned else _spelled(piece)
        for piece, turned in by_direction(printable(text))
    )


def _spelled(text: str) -> str:
    # Being printable, the text has no control character of its own.
    text = _UNBROKEN.sub(lambda word: "\0".join(word[0]), text)
    text = "".join(_SPELLED.get(character, character) for character in text)
    return re.sub(r"([-,'])(?=\1)", r"\1\\kern0pt{}", text).replace("\0", r"\allowbreak{}")


def _right_to_left(text: str) -> str:
    font = r"\hebrewfont" if re.search("[\u0590-\u05ff]", text) else r"\arabicfont"
    # A box cannot break, so a long phrase is set in several.
    parts = re.findall(r"\S.{0,30}(?= |$)|\S+", text)
    return " ".join(rf"\rtl{{{font} {_spelled(part)}}}" for part in parts)


def write(document: Document, folder: str) -> tuple[bytes, dict[str, bytes]]:
    """The text, and the files that it expects in `folder`."""
    parts = [rf"{{\LARGE\bfseries {escaped(document.title)}\par}}", escaped(document.subtitle)]
    files: dict[str, bytes] = {}
    for block, within in walk(document.blocks):
        match block:
            case Section():
                heading = rf"\{_HEADINGS[min(len(within), 2)]}*{{{escaped(block.title)}}}"
                anchor = rf"\phantomsection\label{{{block.anchor}}}" * bool(block.anchor)
                parts.append(r"\clearpage" * (block.style == "chapter") + anchor + heading)
            case Paragraph():
                text = rf"\textbf{{{escaped(block.lead)}}} " * bool(block.lead)
                text += escaped(block.text)
                parts.append(_note(text) if block.style == "note" else text)
            case Bullets():
                parts.append(_list([escaped(line) for line in block.lines]))
            case Contents():
                parts += (
                    rf"\hyperref[{to}]{{\textbf{{{escaped(title)}}}}}: {escaped(about)}"
                    rf"\dotfill\pageref{{{to}}}"
                    for to, title, about in block.entries
                )
            case Facts():
                parts.append("\n".join(_table(layout.as_table(block), [0.24, 0.76])))
            case Table():
                parts.append("\n".join(_table(block, layout.shares(block.filled))))
            case Picture():
                pages = svg.rendered(block, "pdf", document.banner)
                names = layout.figure_names(block, within, len(pages), "pdf")
                files |= dict(zip(names, pages, strict=True))
                for name, legend in zip(names, layout.legends(block, len(pages)), strict=True):
                    parts.append(_figure(f"{folder}/{name}", legend))
    body = "\n\n".join([*parts, _note(escaped(document.footer))])
    banner = rf"\pagestyle{{myheadings}}\markright{{{escaped(document.banner)}}}"
    lines = [_engine(body), _PREAMBLE, banner * bool(document.banner), r"\begin{document}", body]
    return "\n".join([*filter(None, lines), "\\end{document}\n"]).encode(), files


def _engine(body: str) -> str:
    if not (others := _LATIN.sub("", body)):
        return _ANY_ENGINE
    families = [fonts.DEFAULT, *fonts.fallback(others).families]
    names = (re.sub(r"[^\w -]", "", family) for family in families)
    return _LUALATEX.replace("FONTS", ", ".join(f'"{name}:mode=harf;"' for name in names))


def _note(text: str) -> str:
    return rf"{{\footnotesize {text}\par}}"


def _list(items: Sequence[str]) -> str:
    return "\n".join([r"\begin{itemize}", *(rf"\item {item}" for item in items), r"\end{itemize}"])


def _figure(path: str, legend: str) -> str:
    """It does not float, as a report has more figures than text for them to float past."""
    size = r"\ifdim\width>\linewidth\linewidth\else\width\fi"
    picture = rf"\resizebox{{{size}}}{{!}}{{\includegraphics{{{path}}}}}"
    lines = r"\begin{minipage}{\linewidth}", rf"\centerline{{{picture}}}", _note(escaped(legend))
    return "\n".join([*lines, r"\end{minipage}\medskip"])


def _table(table: Table, shares: Sequence[float]) -> Iterator[str]:
    def cell(text: str) -> str:
        text, indented = layout.unindented(text)
        return r"\hspace*{1em}" * indented + escaped(text)

    def kind(column: Column, share: float) -> str:
        return f"{'R' if column.numeric else 'L'}{{{share - 0.0005:.3f}}}"

    columns = table.filled
    kinds = "".join(map(kind, columns, shares))
    headings = " & ".join(rf"\textbf{{{escaped(column.heading)}}}" for column in columns)
    head = r"\toprule" + rf" {headings} \\ \midrule" * any(column.heading for column in columns)
    short = len(table.rows) <= SHORT
    yield r"\smallskip\begin{minipage}{\linewidth}\small" if short else r"{\small"
    title = rf"\textbf{{{escaped(table.title)}}}"
    if short:
        yield from [title + r"\par\smallskip"] * bool(table.title)
        yield rf"\begin{{tabular}}{{{kinds}}}{head}"
    else:
        yield rf"\begin{{longtable}}{{{kinds}}}"
        yield rf"\multicolumn{{{len(columns)}}}{{L{{0.99}}}}{{{title}}} \\ {head}\endfirsthead"
        yield rf"{head}\endhead"
    yield from (" & ".join(map(cell, row)) + r" \\" for row in table.rows)
    yield r"\bottomrule\end{tabular}\par\smallskip" if short else r"\bottomrule\end{longtable}"
    yield from [_note(escaped(table.note))] * bool(table.note)
    yield r"\end{minipage}\medskip" if short else "}"
