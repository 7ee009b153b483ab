"""A report as Word, LaTeX and Markdown, and its figures and tables one by one."""

import csv
import html
import io
import re
import shutil
import subprocess
import zipfile
from functools import cache

import docx
import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

import fedlogit
from fedlogit.report import fonts, page, scripts, sections, svg
from fedlogit.report.content import Column, Table
from fedlogit.report.document import Bullets, Paragraph, Picture, Section, document, walk
from fedlogit.report.formats import latex, markdown, word
from support.data import cli
from support.results import edited, patients, result_of, sites

MARKUP = [
    r"\input{/etc/hostname} 50% $a_b^c$ #1 & ~x -- y",
    "[a](http://b.example) ![c](d) <img src=x> *e* `f` a|b &amp; www.g.example",
    "1. one",
    "- two",
    "[three]",
]


@cache
def small():
    variables = {"age": {"label": "Age", "unit": "years"}, "died": {"label": "Death"}}
    fit = fedlogit.fit(
        "died ~ age + sex", sites(patients(200)), variables=variables, evaluate=False
    )
    return edited(fit, iterations=[])


def with_markup():
    table = Table([Column(MARKUP[0], MARKUP, numeric=False), Column("n", list("12345"))], MARKUP[1])
    blocks = [*map(Paragraph, MARKUP), Bullets(MARKUP), table]
    return document(MARKUP[0], MARKUP[2], [Section(MARKUP[1], blocks)])


def test_a_word_file_has_the_methods_real_tables_and_captioned_figures(tmp_path):
    small().report(tmp_path / "paper.DOCX")
    file = docx.Document(tmp_path / "paper.DOCX")
    styles = {each.text: each.style.name for each in file.paragraphs}
    (legend,) = (text for text in styles if text.startswith("Figure 1. Forest plot of the odds"))
    assert styles[legend] == "Caption"
    assert styles["Table 2. Coefficients, on the log odds scale"] == "Caption"
    assert styles["For a manuscript"] == "Heading 1"
    assert any(text.startswith("We analysed 200 records from 3 sites") for text in styles)
    (effects,) = (table for table in file.tables if table.cell(0, 0).text == "Predictor")
    assert effects.cell(1, 0).text == "Age, per year"
    assert effects.cell(1, 1).text.startswith(f"{np.exp(small().params['age']):.3f} (")
    assert effects.cell(1, 0).paragraphs[0].paragraph_format.keep_with_next
    png = zipfile.ZipFile(tmp_path / "paper.DOCX").read("word/media/image1.png")
    assert Image.open(io.BytesIO(png)).width / file.inline_shapes[0].width.inches >= 299


@pytest.mark.parametrize(("ending", "kind"), [("tex", "pdf"), ("md", "png")])
def test_a_text_format_finds_its_figures_whatever_its_name(tmp_path, ending, kind):
    path = tmp_path / f"my paper 100%.{ending}"
    small().report(path)
    (figure,) = re.findall(rf"[({{]([\w/-]+\.{kind})[)}}]", path.read_text("utf-8"))
    assert kind.upper().encode() in (tmp_path / figure).read_bytes()[:8]
    assert "We analysed 200 records" in path.read_text("utf-8")


def test_markup_stays_text_in_markdown():
    source = markdown.write(with_markup(), "")[0].decode()
    shown = MarkdownIt("commonmark").enable("table").render(source)
    assert not re.search("<(a|img|em|code|ol)", shown)
    for tag in "p", "li", "td":
        texts = re.findall(rf"<{tag}(?: [^>]*)?>(.*)</{tag}>", shown)
        assert set(MARKUP) <= set(map(html.unescape, texts)), tag


def test_markup_and_control_characters_stay_text_in_word():
    file = docx.Document(io.BytesIO(word.write(with_markup(), "")[0]))
    assert [cell.text for cell in file.tables[0].columns[0].cells][1:] == MARKUP
    odd = word.write(document("a\x00\u202eb", "", []), "")[0]
    assert docx.Document(io.BytesIO(odd)).paragraphs[0].text == r"a\x00\u202eb"


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and poppler"
)
def test_the_latex_compiles_and_markup_stays_text(tmp_path):
    (tmp_path / "a.tex").write_bytes(latex.write(with_markup(), "")[0])
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    shown = subprocess.check_output(["pdftotext", "-layout", tmp_path / "a.pdf", "-"], text=True)
    for text in MARKUP:
        assert shown.replace(" ", "").count(text.replace(" ", "")) >= 2, text


def test_latex_asks_for_another_engine_only_for_another_script():
    latin, hebrew = (latex.write(document(t, "", []), "")[0] for t in ("Größe ≥ 2", "כן"))
    assert (b"RequireLuaTeX" in latin, b"RequireLuaTeX" in hebrew) == (False, True)


def test_another_ending_gets_html_and_a_warning(tmp_path, recwarn):
    table = fedlogit.describe("died ~ age", sites(patients(90)))
    table.report(tmp_path / "table.htm")
    assert not [each for each in recwarn if "HTML" in str(each.message)]
    table.save(tmp_path / "table.json")
    done = cli("report", tmp_path / "table.json", "--output", tmp_path / "table.pdf")
    assert done.returncode == 0
    assert "warning: `table.pdf` was written as HTML" in done.stderr
    assert (tmp_path / "table.pdf").read_text("utf-8").startswith("<!DOCTYPE html>")


def test_figures_and_tables_are_saved_one_by_one(tmp_path):
    (figure,) = small().save_figures(tmp_path / "figures", "svg")
    assert figure.name == "figure-01-forest.svg"
    assert "Age, per year" in figure.read_text("utf-8")
    with pytest.raises(fedlogit.InputError, match="svg, pdf or png"):
        small().save_figures(tmp_path, "gif")
    variables = {"age": {"label": "=1+1"}}
    table = fedlogit.describe("died ~ age + marker", sites(patients(90)), variables=variables)
    (saved,) = table.save_tables(tmp_path / "tables")
    labels = [row[0] for row in csv.reader(saved.read_text("utf-8").splitlines())]
    assert labels[2:] == [
        "'=1+1, mean (SD)",
        "'=1+1: median (IQR)",
        "marker, mean (SD)",
        "marker: median (IQR)",
    ]


def test_only_a_long_table_or_forest_plot_may_be_split_between_pages():
    short, long = (Table([Column("n", ["1"] * rows)]) for rows in (25, 26))
    source = page.html(document("", "", [short, long]))
    assert re.findall('class="(listing.*?)"', source) == ["listing together", "listing"]
    source = latex.write(document("", "", [short, long]), "")[0].decode()
    assert re.findall(r"begin\{(\w*ta\w+)\}", source) == ["tabular", "longtable"]
    assert '<figure class="long"' not in page.page(small()._result)


def pictures(result):
    blocks = walk(sections.report(result._result).blocks)
    return {block.name: block for block, _ in blocks if isinstance(block, Picture)}


def test_a_long_forest_plot_goes_on_over_pages_and_loses_no_row():
    pages = pictures(result_of("wide"))["forest"].draw()
    assert len(pages) > 1 and all(each.get_figheight() < 9 for each in pages)
    texts = {text.get_text() for each in pages for text in each.findobj(Text)}
    assert {f"lab_{i}, per unit" for i in range(33)} <= texts


def test_a_long_label_is_wrapped_and_keeps_its_level():
    label = "入院時の年齢と救急外来で記録された重症度の分類" * 2 + ": III vs I"
    lines = scripts.wrapped(label, 26).split("\n")
    assert max(map(scripts.width, lines)) <= 26
    assert "".join(lines).replace(" ", "") == label.replace(" ", "")


def ink(text):
    """Which columns of pixels the text covers, from its left edge."""

    def draw():
        figure = Figure((2, 0.2))
        figure.text(0.02, 0.3, text)
        return figure

    (png,) = svg.rendered(Picture("", "", "", draw), "png")
    columns = (np.asarray(Image.open(io.BytesIO(png)).convert("L")) < 128).any(axis=0)
    return np.trim_zeros(columns)


@pytest.mark.parametrize(("yes", "no"), [("מעשנת", "ו"), ("مصاب", "لا")])  # noqa: RUF001
def test_yes_is_drawn_to_the_left_of_no(yes, no):
    def starts_with_yes(text):
        alone = ink(yes)
        return (ink(text)[: len(alone)] == alone).mean() > 0.93

    assert not starts_with_yes(f"{yes} vs {no}")
    assert starts_with_yes(scripts.wrapped(f"{yes} vs {no}", 40))


def test_a_script_without_a_font_is_warned_of(monkeypatch):
    monkeypatch.setattr(fonts, "_fonts", list)
    with pytest.warns(UserWarning, match="no font on this machine has '年'"):
        ink("年")
