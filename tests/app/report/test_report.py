"""The HTML report, as a browser shows it, and the `report` command."""

import base64
import csv
import json
import math
from contextlib import closing
from functools import cache

import pytest

from fedlogit.report import page
from support.browser import Browser
from support.data import cli
from support.results import KINDS, SCRIPT, TYPED, edited, result_of

#: The width, in CSS pixels, that an A4 page leaves between its margins.
A4 = 680


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as running:
        yield running.start()


@pytest.fixture(scope="module")
def report_of(tmp_path_factory):
    @cache
    def write(kind):
        path = tmp_path_factory.mktemp(kind) / "report.html"
        result_of(kind).report(path)
        return path

    return write


def words(result):
    """The page's source with single spaces. Plots are slow, and are left out."""
    plain = edited(result, iterations=[], evaluation=None)
    return " ".join(page.page(plain._result).split())


def forest_rows(browser):
    cells = "[...e.cells].filter(c => c.className != 'plot').map(c => c.textContent.trim())"
    return {label: rest for label, *rest in browser.each(".forest tbody tr", cells)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_a_report_stands_alone_and_fits_a_page_and_a_phone(browser, report_of, kind):
    path = report_of(kind)
    assert browser.open(path) == [path.as_uri()]
    assert browser.each("script, img, link, iframe, object, image, a") == []
    text = browser.value("document.body.innerText")
    assert f"{result_of(kind).n:,} used" in text
    assert not {"None", "nan", "inf"} & set(text.split())
    ids = browser.each("[id]", "e.id")
    assert len(ids) == len(set(ids))
    for width, media in (A4, "print"), (375, "screen"), (1200, "screen"):
        browser.resize(width, media)
        assert browser.value("document.documentElement.scrollWidth") <= width, media


@pytest.mark.parametrize(
    ("kind", "plots", "says"),
    [
        ("glore", ["Forest", "ROC", "Calibration", "The deviance"], "analysed together"),
        ("gaussian", ["Forest"], "difference in the mean of pressure"),
        ("firth", ["Forest", "ROC", "Calibration", "The deviance"], "Firth's correction"),
        ("explorer", ["Forest", "ROC", "Calibration", "The coefficients"], "credible interval"),
        ("select", ["Forest", "ROC", "Calibration", "The held-out"], "intervals are too narrow"),
        ("validation", ["Forest", "ROC", "Calibration"], "were not fitted to these records"),
        ("synthetic", ["Forest", "ROC", "Calibration"], "What the external model adds"),
    ],
)
def test_each_kind_has_its_plots_and_its_explanation(browser, report_of, kind, plots, says):
    browser.open(report_of(kind))
    drawn = browser.each("svg[role=img]", "e.getBBox().width > 100 ? e.ariaLabel : ''")
    assert [name for name in plots if not any(label.startswith(name) for label in drawn)] == []
    text = browser.value("document.body.innerText")
    assert says in text
    assert result_of(kind).shared
    assert all(line in text for line in result_of(kind).shared)


def test_the_odds_ratios_are_the_models_in_a_clinicians_words(browser, report_of):
    browser.open(report_of("glore"))
    rows = forest_rows(browser)
    # From statsmodels.
    assert rows["III"] == ["3.11", "1.99 to 4.87", "<0.001"]
    assert rows["where sex is female"] == ["1.050", "1.023 to 1.078", "<0.001"]
    assert list(rows)[:4] == [
        "age, per unit",
        "where sex is female",
        "where sex is male",
        "sex: male vs female",
    ]
    assert list(rows)[-4:] == ["stage, compared with I", "II", "III", "marker, per doubling"]


def test_the_forest_plot_draws_each_interval_where_its_axis_says(browser, report_of):
    browser.resize(1200, "screen")
    browser.open(report_of("select"))
    box = "(b => [b.left, (b.left + b.right) / 2, b.right])(e.getBoundingClientRect())"
    ticks = dict(browser.each(".forest text", f"[e.textContent, {box}[1]]"))
    unit = (ticks["2"] - ticks["1"]) / math.log(2)
    drawn = zip(browser.each(".fit rect", box), browser.each(".fit line", box), strict=True)
    for row, (point, line) in zip(result_of("select").coefficients[1:], drawn, strict=True):
        expected = [ticks["1"] + unit * x for x in (row.conf_low, row.estimate, row.conf_high)]
        assert [line[0], point[1], line[2]] == pytest.approx(expected, abs=1.5)


def test_extreme_odds_ratios_stay_readable_and_leave_the_axis_to_the_rest(browser, report_of):
    browser.open(report_of("wide"))
    rows = forest_rows(browser)
    platelets = math.exp(1e5 * result_of("wide").params["platelets"])
    assert rows["platelets, per 100,000 units"][0] == f"{platelets:.2f}"
    assert (rows["huge, per unit"][0], rows["vanishing, per unit"][0]) == (">1,000", "<0.001")
    arrows = browser.each(".fit line", "['start', 'end'].map(x => e.hasAttribute('marker-' + x))")
    assert arrows[-3:] == [[False, False], [False, True], [True, False]]
    assert all(0.5 <= float(tick) <= 2 for tick in browser.each(".forest text"))


def test_a_report_prints_on_a_few_pages(browser, report_of):
    browser.resize(A4, "print")
    browser.open(report_of("glore"))
    pdf = base64.b64decode(browser.call("Page.printToPDF")["data"])
    assert 2 <= pdf.count(b"/Type /Page\n") <= 6


def test_names_stay_text(browser, report_of, tmp_path):
    notebook = tmp_path / "notebook.html"
    notebook.write_text("<meta charset=utf-8>" + result_of("awkward")._repr_html_(), "utf-8")
    for path in notebook, report_of("awkward"):
        assert browser.open(path) == [path.as_uri()]
        assert browser.each("script, img") == []
        assert browser.value("document.title") != "ran"
        cells = browser.each("td, th")
        assert {SCRIPT, f"{SCRIPT}[T.{SCRIPT}]", "\\u202esouth", "年齢"} <= set(cells)
        assert f"{SCRIPT} lost \\x1b[31mrows." in browser.value("document.body.innerText")
    assert "$x^$" in browser.each("figure text")


def test_the_browser_would_notice_a_name_that_was_not_escaped(browser, tmp_path, monkeypatch):
    careless = page._environment().overlay(autoescape=False, cache_size=0)
    monkeypatch.setattr(page, "_environment", lambda: careless)
    path = tmp_path / "notebook.html"
    path.write_text(result_of("awkward")._repr_html_(), "utf-8")
    assert (tmp_path / "x").as_uri() in browser.open(path)
    assert browser.value("document.title") == "ran"


def test_doubts_about_the_fit_come_first():
    glore, explorer = result_of("glore"), result_of("explorer")
    unsettled = explorer.to_dict()["posterior"] | {"settled": False, "history": []}
    for result, doubt in [
        (edited(glore, converged=False), "did not converge"),
        (edited(explorer, posterior=unsettled), "has not settled"),
        (edited(glore, warnings=["Few events."]), "Few events."),
    ]:
        assert doubt in words(result).partition("The model and its data")[0]
    assert "<h2>Warnings" not in words(glore)


def test_the_report_promises_no_more_privacy_than_there_was():
    glore, chosen = result_of("glore"), result_of("select")
    masked = "only as a total over several sites"
    assert masked in words(glore)
    assert masked not in words(edited(glore, sites=["a"]))
    assert "each can subtract its own part" in words(edited(glore, sites=["a", "b"]))
    by_site = edited(chosen, selection=chosen.to_dict()["selection"] | {"folds": "sites"})
    assert masked not in words(by_site)
    detail = glore.to_dict()["evaluation"] | {"shared_predictions": True}
    shared = page.page(edited(glore, evaluation=detail)._result)
    assert "predicted risk left the sites" in shared
    assert "record left a site" not in shared


def test_the_command_writes_the_report_and_a_table_for_a_spreadsheet(tmp_path, report_of):
    model, html, table = (tmp_path / name for name in ("model.json", "r.html", "t.csv"))
    result_of("awkward").save(model)
    done = cli("report", model, "--output", html, "--csv", table)
    assert (done.returncode, done.stdout) == (0, "")
    assert html.read_bytes() == report_of("awkward").read_bytes()
    text = table.read_text("utf-8")
    assert text.startswith("\ufeffterm,estimate,")
    estimates = {row[0]: row[1] for row in csv.reader(text.splitlines())}
    assert float(estimates["'=cost"]) == result_of("awkward").params["=cost"]


def test_the_command_spares_the_model_and_explains_a_typed_one(tmp_path):
    model = tmp_path / "model.json"
    model.write_text(json.dumps(TYPED))
    for flags, message in (["--output", model], "different files"), ([], "fedlogit validate"):
        done = cli("report", model, *flags)
        assert done.returncode == 2
        assert message in done.stderr
    assert json.loads(model.read_text()) == TYPED
