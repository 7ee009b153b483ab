"""Rows that are not patients."""

import json
import sqlite3

import numpy as np
import polars as pl
import pytest
import xlsxwriter

import fedlogit
from fedlogit.worker.reading.cleaning.columns import Column
from fedlogit.worker.reading.cleaning.non_data_rows import find_non_data_rows
from fedlogit.worker.reading.formats import text_stream
from fedlogit.worker.reading.sources import open_dataset
from support.exports import (
    CLEAN,
    FORMULA,
    WRITERS,
    assert_clean,
    at_site,
    fault,
    lines,
    noted,
    patients,
    saved,
    workbook,
)

NAMES = ["id", *CLEAN.columns]
ROWS = [[1001 + i, *row] for i, row in enumerate(CLEAN.rows())]
CODED = [[f"P{row[0]}", *row[1:]] for row in ROWS]
LABELS = ["Record", "Died in hospital", "Age in years", "Dose (mg/m2)", "Ward at entry"]


def summary(label, rows=ROWS, of=sum, ward=""):
    return [label, *(round(float(of([row[i] for row in rows])), 2) for i in (1, 2, 3)), ward]


def grouped(label, above=False, of=sum):
    groups = [ROWS[at : at + 30] for at in range(0, 120, 30)]
    pairs = [([summary(label, group, of)], group) for group in groups]
    return [row for line, group in pairs for row in (line + group if above else group + line)]


BODIES = {
    "total": [*ROWS, summary("Total")],
    "total in Welsh": [*ROWS, summary("Cyfanswm")],
    "total beneath coded ids": [*CODED, summary("รวม")],
    "total without a label": [*ROWS, summary("")],
    "total that adds the ids": [*ROWS, summary(sum(row[0] for row in ROWS))],
    "total with its label in another column": [*ROWS, summary("", ward="Pob ward")],
    "total with a count": [*ROWS, [], summary("All patients (n = 120)")],
    "total of one column": [*ROWS, ["Cyfanswm", "", summary("")[2], "", ""]],
    "total that is out of date": [*ROWS, summary("Summe", ROWS[:100])],
    "total at the top": [summary("Cyfanswm"), *ROWS],
    "mean": [*ROWS, summary("Cymedr", of=np.mean)],
    "mean without a label": [*ROWS, summary("", of=np.mean)],
    "several summaries": [*ROWS, summary("Swm"), summary("SD", of=np.std), summary("U", of=max)],
    "subtotals": [*grouped("Is-gyfanswm"), summary("Cyfanswm")],
    "subtotals without labels": grouped(""),
    "subtotals above": grouped("Grŵp", above=True),
    "means of groups": grouped("Cymedr", of=np.mean),
    "rule": [["--", "-", "---", "----", "----"], *ROWS, ["_____"] * 5],
    "labels": [LABELS, *ROWS],
    "units": [["", "", "years", "mg", ""], *ROWS],
    "units and dashes": [["-", "-", "-", "$", ""], *ROWS],
    "no units": [["", "-", "", "-", "-"], *ROWS],
    "joined exports": [LABELS, *ROWS[:70], NAMES, LABELS, *ROWS[70:]],
    "page headers": [*ROWS[:50], ["Page 1 of 2", "", "", "", ""], NAMES, *ROWS[50:]],
    "footer": [*CODED, [], ["Exported on 2 May 2024, 10:15", "", "", "", ""]],
    "footer with a number": [*ROWS, ["Patients:", 120, "", "", ""]],
    "short footers": [*ROWS, ["120 rows selected."], ["Source: registry", " ward 7"]],
    "short total": [*ROWS, ["Total", 60]],
}


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("body", BODIES)
@pytest.mark.long
def test_they_are_left_out_with_a_word(tmp_path, body, form):
    rows = [NAMES, *BODIES[body]]
    text = form == "csv"
    file = saved(tmp_path, lines(rows)) if text else workbook(tmp_path / "a.xlsx", data=rows)
    assert_clean(file)
    assert "left out as not patients" in noted(file)


def test_the_warning_gives_each_row_and_reason(tmp_path):
    file = saved(tmp_path, lines([NAMES, LABELS, *ROWS, summary("Total")]))
    assert "row 2 (a second header, of labels); row 123 (a total or other summary)" in noted(file)


def test_a_total_without_any_id_and_with_decimal_commas(tmp_path):
    rows = [row[1:] for row in (NAMES, *ROWS, summary(""))]
    assert_clean(saved(tmp_path, lines(rows, ";").replace(".", ",")))


def test_a_total_in_typed_formats(tmp_path):
    frame = pl.DataFrame([*CODED, summary("Cyfanswm")], NAMES, orient="row")
    with sqlite3.connect(tmp_path / "a.db") as database:
        database.execute(f"create table t ({', '.join(NAMES)})")
        database.executemany("insert into t values (?, ?, ?, ?, ?)", frame.rows())
    for suffix, write in WRITERS.items():
        write(frame, tmp_path / f"a.{suffix}")
    saved(tmp_path, json.dumps(frame.to_dicts()), "a.json")
    for data in frame, *tmp_path.iterdir():
        assert_clean(data)
    assert_clean(None, sql={"url": f"sqlite:///{tmp_path}/a.db", "query": "select * from t"})


def test_a_formula_that_sums_its_column_needs_no_label_and_no_result(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate([NAMES, *ROWS, ["", "=SUM(B2:B121)", "=MEDIAN(C2:C121)", 3]]):
            sheet.write_row(i, 0, row)
    assert_clean(tmp_path / "a.xlsx")
    assert "row 122" in noted(tmp_path / "a.xlsx")


PSQL = [" | ".join(f"{cell:>8}" for cell in row) for row in (NAMES, *ROWS)]
RULE = "+".join(["-" * 10] * 5)
CLIENTS = {
    "psql": [PSQL[0], RULE, *PSQL[1:], "(120 rows)", ""],
    "psql in German": [PSQL[0], RULE, *PSQL[1:], "(120 Zeilen)"],
    "mysql": [
        RULE,
        f"| {PSQL[0]} |",
        RULE,
        *(f"| {r} |" for r in PSQL[1:]),
        RULE,
        "120 rows in set",
    ],
    "sqlcmd": [
        *(line.replace("|", "") for line in (PSQL[0], RULE.replace("+", " "), *PSQL[1:])),
        *("", "(120 rows affected)", "", "Completion time: 2024-05-02T10:15:00"),
    ],
}


@pytest.mark.parametrize("client", CLIENTS)
def test_a_database_client_s_output(tmp_path, client):
    assert_clean(saved(tmp_path, "\n".join(CLIENTS[client]) + "\n"))


@pytest.mark.parametrize("end", ["1121", "1121,1,5", "P11"])
def test_a_row_that_is_cut_short_is_no_footer(tmp_path, end):
    file = saved(tmp_path, lines([NAMES, *ROWS]) + end)
    assert fault(file, "y ~ age").kind == "a row with the wrong number of fields"


def test_an_unclear_row_stops_the_reading_until_the_site_decides(tmp_path):
    file = saved(tmp_path, lines([NAMES, *ROWS, ["Canolrif", 1, 55, 5.1, "cardiac"]]))
    error = fault(file, "y ~ age")
    assert "row 122" in str(error)
    assert "`summary_rows" in str(error)
    assert_clean(file, summary_rows="drop")
    assert at_site(file, "y ~ age", summary_rows="keep").n == 121


@pytest.mark.parametrize(
    "ending",
    [["Cyfanswm", "sum"], ["", "sum"], ["Cymedr", "mean"]],
    ids=["total", "unlabelled", "mean"],
)
@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_far_beyond_the_first_rows(tmp_path, monkeypatch, form, ending):
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", 100_000)
    rows = [[f"P{i}", *row] for i, row in enumerate(patients(15_000).rows())]
    rows.append(summary(ending[0], rows, getattr(np, ending[1])))
    data = pl.DataFrame(rows, NAMES, orient="row", infer_schema_length=None)
    if form != "frame":
        getattr(data, f"write_{form}")(data := tmp_path / "a")
    found = at_site(data, "y ~ age")
    assert (found.n, found.dropped) == (15_000, 0)


def test_a_header_far_down_in_joined_exports(tmp_path):
    text = lines([CLEAN.columns, *patients(15_000).rows()])
    assert at_site(saved(tmp_path, text.encode("utf-8-sig") * 2), "y ~ age").n == 30_000


def test_a_clean_file_is_read_once(tmp_path, monkeypatch):
    file = saved(tmp_path, patients(15_000).with_row_index().write_csv())
    passes, blocks = [], text_stream.TextStream.blocks
    monkeypatch.setattr(
        text_stream.TextStream, "blocks", lambda *given: passes.append(given[1:]) or blocks(*given)
    )
    with open_dataset(file).table(file.name, []) as table:
        assert sum(len(chunk.rows) for chunk in table.chunks([2])) == 15_000
    assert passes.count(()) == 1


def test_the_same_rows_come_whatever_columns_are_asked_for(tmp_path):
    dataset = open_dataset(saved(tmp_path, lines([NAMES, *BODIES["mean"]])))
    with dataset.table("site.csv", []) as table:
        for index in range(5):
            assert [row for c in table.chunks([index]) for row in c.rows] == list(range(2, 122))


@pytest.mark.filterwarnings("ignore:.*left out as not patients")
def test_predictions_stay_beside_their_patients(tmp_path):
    model = fedlogit.fit(FORMULA, sites={"a": CLEAN})
    risks = model.predict(CLEAN)["probability"].to_list()
    rows = [LABELS, *ROWS[:60], summary("Swm", ROWS[:60]), *ROWS[60:], summary("Total")]
    expected = [*risks[:60], None, *risks[60:]]
    for file in saved(tmp_path, lines([NAMES, *rows])), workbook(tmp_path / "a", a=[NAMES, *rows]):
        assert model.predict(file)["probability"].to_list() == pytest.approx(expected)
    frame = pl.DataFrame([*CODED, summary("Total")], NAMES, orient="row")
    assert model.predict(frame)["probability"].to_list() == pytest.approx([*risks, None])


def test_patients_are_never_taken_for_anything_else():
    """Small tables with gaps, skew, signs, counts, imputed means and a `Total` gastrectomy."""
    random = np.random.default_rng(1)
    for _ in range(300):
        n = int(random.choice([4, 8, 15, 40, 200]))
        imputed = random.normal(25, 4, n)
        imputed[-1] = imputed[:-1].mean()
        choices = [
            random.integers(0, 2, n),
            random.poisson(0.4, n),
            random.normal(0, 1, n).round(1),
            random.lognormal(3, 1.5, n).round(2),
            np.where(random.random(n) < 0.2, np.nan, random.integers(20, 90, n)),
            random.choice(["Total", "Subtotal", "none"], n),
            random.choice(["12", "7.5", "<0.5", "3", "unknown"], n),
            np.arange(n) + 1,
            imputed,
        ]
        picked = random.choice(len(choices), random.integers(3, 7), replace=False)
        columns = [Column(pl.Series(choices[i])) for i in picked]
        found = find_non_data_rows([f"c{i}" for i in picked], columns)
        assert not found.sure and not found.doubtful, (picked, n, found)
